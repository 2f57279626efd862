"""Shortens the observation to what matters of the inputs already sent."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.theory import expected_inputs as theory
from ncs_gym.wrappers.transform import Transform
from ncs_gym.wrappers.transformed_env import plain_task, transformed


def expected_inputs(env: Any) -> Any:
    """Shorten the observation: show the input expected at each coming step, not every input sent.

    Args:
        env: One of ncs-gym's envs, single or vector.

    Returns:
        The wrapped env.

    Raises:
        InputError: If the env is not one of ncs-gym's, an argument is out of range, or a wrapper
            beneath has changed what this one needs.

    Examples:
        >>> env = gym.make("NetworkedPendulum-v0")
        >>> ncs_gym.wrappers.expected_inputs(env).observation_space.shape
        (14,)
    """
    task = plain_task(env, "expected_inputs")
    gain = theory.expected_inputs(task)[:-1]
    matrix, offset = gain[:, : task.augmented_size], gain[:, -1]
    if task.packets.holds and task.pending_size:
        # The last input is not observed, so the oldest one that is stands for it.
        matrix[:, -task.inputs :] += gain[:, task.augmented_size : -1]
    if task.acknowledge:
        matrix = np.pad(matrix, ((0, 1), (0, 1)))
        matrix[-1, -1], offset = 1.0, np.append(offset, 0.0)
    return transformed(env, AffineObservation(matrix, offset), "expected_inputs", {})


@dataclass(frozen=True)
class AffineObservation(Transform):
    matrix: Array
    offset: Array

    def observation(self, inner: Array, steps: Array) -> Array:
        return (inner @ self.matrix.T + self.offset).astype(np.float32)
