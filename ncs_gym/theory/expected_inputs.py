"""The inputs to be expected from the packets already sent."""

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.loop.task import Task
from ncs_gym.networks.packets import Packets
from ncs_gym.theory.age import late_probabilities, stationary_weights
from ncs_gym.theory.augmented import model_size, pending_positions


def expected_inputs(task: Task, weights: Array | None = None) -> Array:
    """The gain from [ψ, the last input, 1] to [x, c, 1].

    c holds the expected action for the steps k … k + S − 2 if no packet from step k on arrives.
    `weights` are the `stationary_weights`, by default with independent delays. What they leave
    falls on the default input or, if the actuator holds, on the last input, which only then has
    columns.
    """
    packets = task.packets
    n, m = task.plant.B.shape
    if weights is None:
        late = late_probabilities(task.network.delay_law, packets.reach)
        weights = stationary_weights(late, packets)
    on_pending = _weights_on_pending(weights, packets)
    rest = 1 - on_pending.sum(axis=1)

    gain = np.zeros((n + len(on_pending) * m + 1, model_size(task) + 1))
    gain[:n, :n] = np.eye(n)
    gain[-1, -1] = 1.0
    if packets.holds:
        gain[n:-1, n:-1] = np.kron(np.column_stack([on_pending, rest]), np.eye(m))
    else:
        gain[n:-1, n:-1] = np.kron(on_pending, np.eye(m))
        gain[n:-1, -1] = np.kron(rest, task.default_action)
    return gain


def _weights_on_pending(weights: Array, packets: Packets) -> Array:
    """[j, i]: the chance that input i of η acts at step k + j."""
    positions = pending_positions(packets)
    on_pending = np.zeros((packets.length - 1, len(positions)))
    for (row, step), weight in np.ndenumerate(weights):
        sent_ago = row + 1
        entry = int(packets.entry(sent_ago + step))
        on_pending[step, positions[sent_ago, entry]] += weight
    return on_pending
