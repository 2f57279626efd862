"""VCI: prediction through virtual control inputs."""

from typing import Any

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.controllers.base import BatchPolicy, Memory, feedback_model
from ncs_gym.controllers.linear import LinearPolicy
from ncs_gym.system.task import Task
from ncs_gym.theory import LinearLaw
from ncs_gym.theory.age import late_probabilities, stationary_weights
from ncs_gym.theory.expected_inputs import expected_inputs


def predict_through_expected_inputs(task: Task, gain: Any, late: Array) -> tuple[Array, Array]:
    """The packet, and the inputs then expected, as gains on [x, c, 1] (see `expected_inputs`).

    Entry j is passed over with the chance late[j], and then c[j] is expected.
    """
    A, B, K = feedback_model(task, gain)
    n, m = B.shape
    basis = np.eye(n + task.packet_size - m + 1)
    older = np.vstack([basis[n:-1], np.outer(task.default_action, basis[-1])])
    state, packet, expected = basis[:n], [], []
    for too_late, otherwise in zip(late, np.split(older, len(late)), strict=True):
        packet.append(-K @ state)
        expected.append((1 - too_late) * packet[-1] + too_late * otherwise)
        state = A @ state + B @ expected[-1]
    return np.vstack(packet), np.vstack(expected)


class VirtualControlInputs(LinearPolicy):
    """u(k+j) = −K x̂(j), where x̂ follows the expected applied input under the stationary age law."""

    def __init__(self, task: Task, *, gain: Any = None) -> None:
        self._late = self._hazards(task)
        self._packet, self._expected = predict_through_expected_inputs(task, gain, self._late)
        affine = self._packet @ expected_inputs(task, stationary_weights(self._late))
        super().__init__(task, affine[:, :-1], affine[:, -1])

    @staticmethod
    def _hazards(task: Task) -> Array:
        return late_probabilities(task.network.delay_law, task.sequence_length)

    @property
    def law(self) -> LinearLaw:
        # η matters only through c, and c updates itself: S − 1 numbers an input are memory enough.
        plan = self.task.first_actions(self.task.sequence_length - 1)
        start = self._expect(plan, np.eye(self.task.states + 1)[-1])
        return LinearLaw(self._packet, self._expected[self.task.inputs :], start)

    def _expect(self, plan: Array, one: Array) -> Array:
        """c, when every earlier packet holds `plan`: unless all are too late, that is what acts."""
        all_late = np.repeat(np.cumprod(self._late[:0:-1])[::-1], self.task.inputs)[:, None]
        default = np.resize(self.task.default_action, len(plan))
        return (1 - all_late) * plan + all_late * np.outer(default, one)


class RecursiveVci(BatchPolicy):
    """The same packets from x alone, with c as memory. η, of size S², would slow long runs."""

    def __init__(self, vci: VirtualControlInputs) -> None:
        self._vci, self.observation_size = vci, vci.task.states
        self._late = np.repeat(vci._late, vci.task.inputs)[:, None]

    def _first_memory(self, observations: Array) -> Memory:
        task, ones = self._vci.task, np.ones(observations.shape[1])
        plan = task.first_actions(task.sequence_length - 1) @ np.vstack([observations, ones])
        return (self._vci._expect(plan.clip(-1, 1), ones),)

    def _act(self, observations: Array, memory: Memory) -> tuple[Array, Memory]:
        task, gain, ones = self._vci.task, self._vci._packet, np.ones(observations.shape[1])
        packets = (gain @ np.vstack([observations, *memory, ones])).clip(-1, 1)
        older = np.vstack([*memory, np.outer(task.default_action, ones)])
        return packets, ((packets + self._late * (older - packets))[task.inputs :],)
