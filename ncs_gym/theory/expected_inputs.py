"""The inputs to be expected from the packets already sent."""

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.loop.task import Task
from ncs_gym.theory.age import late_probabilities, stationary_weights
from ncs_gym.theory.augmented import model_size, pending_places


def expected_inputs(task: Task, weights: Array | None = None) -> Array:
    """The gain from [ψ, the last input, 1] to [x, c, 1].

    c holds the expected action for the steps k … k + S − 2 if no packet from step k on arrives.
    `weights` are the `stationary_weights`, by default with independent delays. What they leave
    falls on the default input or, if the actuator holds, on the last input, which only then has
    columns.
    """
    packets, n, m = task.packets, task.states, task.inputs
    if weights is None:
        late = late_probabilities(task.network.delay_law, packets.reach)
        weights = stationary_weights(late, packets)
    places, steps = pending_places(packets), packets.length - 1
    by_step = np.zeros((steps, len(places)))
    for (older, step), weight in np.ndenumerate(weights):
        by_step[step, places[older + 1, int(packets.entry(older + 1 + step))]] += weight
    rest = 1 - by_step.sum(axis=1)
    gain = np.zeros((n + steps * m + 1, model_size(task) + 1))
    gain[:n, :n], gain[-1, -1] = np.eye(n), 1.0
    if packets.holds:
        gain[n:-1, n:-1] = np.kron(np.column_stack([by_step, rest]), np.eye(m))
    else:
        gain[n:-1, n:-1] = np.kron(by_step, np.eye(m))
        gain[n:-1, -1] = np.kron(rest, task.default_action)
    return gain
