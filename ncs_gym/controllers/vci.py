"""VCI: prediction through virtual control inputs."""

from typing import Any

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.controllers.base import Controller, Memory, feedback_model
from ncs_gym.controllers.linear import LinearPolicy
from ncs_gym.loop.task import Task
from ncs_gym.theory import LinearLaw
from ncs_gym.theory.age import late_probabilities, stationary_weights
from ncs_gym.theory.expected_inputs import expected_inputs
from ncs_gym.theory.laws import Buffer
from ncs_gym.theory.true_age import age_hazards


class RecursiveVci(Controller):
    """u(k+j) = −K x̂(j), where x̂ follows the expected applied input under the stationary age law.

    It reads x alone, and keeps as its memory c, the expected `Buffer`. The new packet's entry j is
    passed over with the chance `hazards[j]`, and then c[j] is expected.
    """

    def __init__(self, task: Task, gain: Any, hazards: Array) -> None:
        super().__init__(task)
        (A, B, K), n, m = feedback_model(task, gain), task.states, task.inputs
        self.hazards, self._buffer = hazards, Buffer(task)
        self._late = np.repeat(hazards, m)[:, None]
        basis = np.eye(n + self._buffer.size + 1)
        state, packet, older = basis[:n], [], self._buffer.kept(basis[n:-1], basis[-1])
        for step, late in enumerate(hazards[: task.sequence_length]):
            packet.append(-K @ state)
            state = A @ state + B @ ((1 - late) * packet[-1] + late * older[step * m :][:m])
        self._packet = np.vstack(packet)
        start = self._expect(self._buffer.first(), np.eye(n + 1)[-1])
        self._law = LinearLaw(self._packet, self._following(self._packet, older), start)

    @property
    def law(self) -> LinearLaw:
        return self._law

    def gain_on(self, expected: Array) -> Array:
        """The packet as a gain on whatever `expected_inputs` takes."""
        columns = np.append(np.arange(len(expected) - 1), -1)  # later steps bear on no entry
        return self._packet[:, columns] @ expected

    def _expect(self, plan: Array, one: Array) -> Array:
        """c, when every earlier packet holds `plan`: unless all are too late, that is what acts."""
        if not self.task.warm_start:
            return plan
        all_late = np.repeat(np.cumprod(self.hazards[:0:-1])[::-1], self.task.inputs)[:, None]
        default = np.resize(self.task.default_action, len(plan))
        return (1 - all_late) * plan + all_late * np.outer(default, one)

    def _following(self, packets: Array, older: Array) -> Array:
        padded = self._buffer.padded(packets)
        return self._buffer.shifted(padded + self._late * (older - padded))

    def _first_memory(self, observations: Array) -> Memory:
        ones = np.ones(observations.shape[1])
        plan = self._buffer.first() @ np.vstack([observations[: self.task.states], ones])
        return (self._expect(plan.clip(-1, 1), ones),)

    def from_states(self, states: Array, memory: Memory | None) -> tuple[Array, Memory]:
        """`predict` for columns of x alone. η grows with S², and would take most of the time."""
        x = states.astype(np.float32).astype(np.float64)
        packets, memory = self._act(x, memory or self._first_memory(x))
        return packets.T.astype(np.float32), memory

    def _act(self, observations: Array, memory: Memory) -> tuple[Array, Memory]:
        state, ones = observations[: self.task.states], np.ones(observations.shape[1])
        packets = (self._packet @ np.vstack([state, *memory, ones])).clip(-1, 1)
        return packets, (self._following(packets, self._buffer.kept(memory[0], ones)),)


class VirtualControlInputs(LinearPolicy):
    """The same without memory: c follows from η, unless the actuator holds."""

    def __init__(self, recursive: RecursiveVci) -> None:
        self.recursive, task = recursive, recursive.task
        weights = stationary_weights(recursive.hazards, task.packets)
        affine = recursive.gain_on(expected_inputs(task, weights))
        super().__init__(task, affine[:, :-1], affine[:, -1])

    @property
    def law(self) -> LinearLaw:
        return self.recursive.law


def vci_for(task: Task, gain: Any, hazards: Array) -> Controller:
    recursive = RecursiveVci(task, gain, hazards)
    return recursive if task.packets.holds else VirtualControlInputs(recursive)


def vci(task: Task, *, gain: Any = None) -> Controller:
    """The paper's controller, for independent delays."""
    return vci_for(task, gain, late_probabilities(task.network.delay_law, task.packets.reach))


def vci_markov(task: Task, *, gain: Any = None) -> Controller:
    """The paper's weights α[m:] / Σα[m:], with α the network's true law of the age."""
    return vci_for(task, gain, age_hazards(task.network, task.packets.reach))
