"""VCI: prediction through virtual control inputs.

`vci` and `vci_markov` differ only in the law of the age that they assume. Each gives a
`VirtualControlInputs`, which is a fixed gain on the observation, or, if the actuator holds, the
`RecursiveVci` that such a gain is derived from.

The symbols are the paper's: x is the state, η holds the inputs already sent that may still act,
and α[i] is the chance that the packet in the buffer is i steps old.
"""

import numpy as np
from numpy.typing import ArrayLike

from ncs_gym.checks import Array
from ncs_gym.controllers.base import Controller, Memory, feedback_model
from ncs_gym.controllers.linear import LinearPolicy
from ncs_gym.controllers.target import Target
from ncs_gym.loop.task import Task
from ncs_gym.theory import LinearLaw
from ncs_gym.theory.age import late_probabilities, stationary_weights
from ncs_gym.theory.expected_inputs import expected_inputs
from ncs_gym.theory.laws import Buffer
from ncs_gym.theory.true_age import age_hazards


def vci(task: Task, *, gain: ArrayLike | None = None) -> Controller:
    """The paper's controller, for independent delays."""
    hazards = late_probabilities(task.network.delay_law, task.packets.reach)
    return _vci_with_hazards(task, gain, hazards)


def vci_markov(task: Task, *, gain: ArrayLike | None = None) -> Controller:
    """VCI with the paper's weights α[m:] / Σα[m:], where α is the network's true law of the age."""
    hazards = age_hazards(task.network, task.packets.reach)
    return _vci_with_hazards(task, gain, hazards)


def _vci_with_hazards(task: Task, gain: ArrayLike | None, hazards: Array) -> Controller:
    recursive = RecursiveVci(task, gain, hazards)
    return recursive if task.packets.holds else VirtualControlInputs(recursive)


class RecursiveVci(Controller):
    """u(k+j) = −K x̂(j), where x̂ follows the expected applied input under the stationary age law.

    It reads x alone, and keeps as its memory c, the expected `Buffer`. The new packet's entry j is
    passed over with the chance `hazards[j]`, and then c[j] is expected.
    """

    def __init__(self, task: Task, gain: ArrayLike | None, hazards: Array) -> None:
        super().__init__(task)
        A, B, K = feedback_model(task, gain)
        n, m = B.shape
        self.hazards = hazards
        self._buffer = Buffer(task)
        self._hazard_by_row = np.repeat(hazards, m)[:, None]

        # Each quantity is written as the matrix that gives it from [x, c, 1].
        basis = np.eye(n + self._buffer.size + 1)
        state = basis[:n]
        older = self._buffer.kept(b=basis[n:-1], one=basis[-1])
        entries = []
        for step, hazard in enumerate(hazards[: task.sequence_length]):
            entry = -K @ state
            expected_input = (1 - hazard) * entry + hazard * older[step * m : (step + 1) * m]
            state = A @ state + B @ expected_input
            entries.append(entry)
        self._packet_gain = np.vstack(entries)

        self._law = LinearLaw(
            gain=self._packet_gain,
            update=self._next_expected(self._packet_gain, older),
            start=self._first_expected(self._buffer.first(), one=np.eye(n + 1)[-1]),
        )

    @property
    def law(self) -> LinearLaw:
        return self._law

    def gain_on(self, expected: Array) -> Array:
        """The packet as a gain on whatever `expected_inputs` takes."""
        columns = np.append(np.arange(len(expected) - 1), -1)  # later steps bear on no entry
        return self._packet_gain[:, columns] @ expected

    def from_states(self, states: Array, memory: Memory | None) -> tuple[Array, Memory]:
        """`predict` without set-points, for columns of x alone. η would take most of the time."""
        x = states.astype(np.float32).astype(np.float64)  # rounded as in an observation
        packets, memory = self._act(
            x, memory or self._first_memory(x), Target.shown_in(self.task, x)
        )
        return packets.T.astype(np.float32), memory

    def _first_memory(self, observations: Array) -> Memory:
        ones = np.ones(observations.shape[1])
        plan = self._buffer.first() @ np.vstack([observations[self._observed], ones])
        return (self._first_expected(self.task.limited(plan), ones),)

    def _act(self, observations: Array, memory: Memory, target: Target) -> tuple[Array, Memory]:
        (expected,) = memory
        state = observations[self._observed]
        ones = np.ones(observations.shape[1])
        deviations = target.deviations(np.concatenate([state, expected]))
        packets = target.added_to(self._packet_gain @ np.concatenate([deviations, ones[None]]))
        packets = self.task.limited(packets)
        older = self._buffer.kept(expected, ones)
        return packets, (self._next_expected(packets, older),)

    def _first_expected(self, plan: Array, one: Array) -> Array:
        """The first c: all earlier packets hold `plan`, which acts unless all are too late."""
        if not self.task.warm_start:
            return plan
        # For step j, the product of hazards[j + 1 :].
        all_late = np.cumprod(self.hazards[1:][::-1])[::-1]
        all_late = np.repeat(all_late, self.task.inputs)[:, None]
        default = np.resize(self.task.default_action, len(plan))
        return (1 - all_late) * plan + all_late * np.outer(default, one)

    def _next_expected(self, packets: Array, older: Array) -> Array:
        """The next c, from the new packet and from what is expected if that is lost."""
        padded = self._buffer.padded(packets)
        return self._buffer.shifted(padded + self._hazard_by_row * (older - padded))


class VirtualControlInputs(LinearPolicy):
    """VCI as a fixed gain without memory. Unless the actuator holds, c follows from η."""

    def __init__(self, recursive: RecursiveVci) -> None:
        self.recursive = recursive
        task = recursive.task
        weights = stationary_weights(recursive.hazards, task.packets)
        affine = recursive.gain_on(expected_inputs(task, weights))
        super().__init__(task, gain=affine[:, :-1], offset=affine[:, -1])

    @property
    def law(self) -> LinearLaw:
        return self.recursive.law

    @property
    def constant_terms(self) -> Array:
        return self.offset
