"""VCI: prediction through virtual control inputs."""

from typing import Any

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.controllers.base import feedback_model
from ncs_gym.controllers.linear import LinearPolicy
from ncs_gym.system.task import Task
from ncs_gym.theory import LinearLaw
from ncs_gym.theory.age import late_probabilities
from ncs_gym.theory.expected_inputs import expected_inputs


def predict_through_expected_inputs(task: Task, gain: Any) -> tuple[Array, Array]:
    """The packet, and the inputs then expected, as gains on [x, c, 1] (see `expected_inputs`).

    Entry j acts if this packet's delay is at most j; otherwise c[j] is expected. This is the
    weighting α[j:] / Σα[j:], in a form that has no 0/0 where an age is impossible.
    """
    A, B, K = feedback_model(task, gain)
    n, m = B.shape
    basis = np.eye(n + task.packet_size - m + 1)
    older = np.vstack([basis[n:-1], np.outer(task.default_action, basis[-1])])
    late = late_probabilities(task.network.delay_law, task.sequence_length)
    state, packet, expected = basis[:n], [], []
    for too_late, otherwise in zip(late, np.split(older, len(late)), strict=True):
        packet.append(-K @ state)
        expected.append((1 - too_late) * packet[-1] + too_late * otherwise)
        state = A @ state + B @ expected[-1]
    return np.vstack(packet), np.vstack(expected)


class VirtualControlInputs(LinearPolicy):
    """u(k+j) = −K x̂(j), where x̂ follows the expected applied input under the stationary age law."""

    def __init__(self, task: Task, *, gain: Any = None) -> None:
        self._packet, self._expected = predict_through_expected_inputs(task, gain)
        affine = self._packet @ expected_inputs(task)
        super().__init__(task, affine[:, :-1], affine[:, -1])

    @property
    def law(self) -> LinearLaw:
        # η matters only through c, and c updates itself: S − 1 numbers an input are memory enough.
        start = self.task.first_actions(self.task.sequence_length - 1)
        return LinearLaw(self._packet, self._expected[self.task.inputs :], start)
