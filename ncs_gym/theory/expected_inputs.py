"""The inputs to be expected from the packets already sent."""

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.system.actuator import pending_layout
from ncs_gym.system.task import Task
from ncs_gym.theory.age import (
    late_probabilities,
    stationary_weights,
)


def expected_inputs(task: Task, weights: Array | None = None) -> Array:
    """The gain from [ψ, 1] to [x, c, 1].

    c holds the expected action for the steps k … k + S − 2 if no packet from step k on arrives.
    `weights` is the chance that each input in η then acts; by default, with independent delays.
    """
    S, n, m = task.sequence_length, task.states, task.inputs
    if weights is None:
        weights = stationary_weights(late_probabilities(task.network.delay_law, S))
    by_step = weights * (pending_layout(S)[1] == np.arange(S - 1)[:, None])
    gain = np.zeros((n + (S - 1) * m + 1, task.augmented_size + 1))
    gain[:n, :n] = np.eye(n)
    gain[n:-1, n:-1] = np.kron(by_step, np.eye(m))
    gain[n:-1, -1] = np.kron(1 - by_step.sum(axis=1), task.default_action)
    gain[-1, -1] = 1.0
    return gain
