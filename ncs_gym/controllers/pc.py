"""PC: prediction consistency without acknowledgements."""

import numpy as np
from numpy.typing import ArrayLike

from ncs_gym.checks import Array, InputError, as_integer
from ncs_gym.controllers.base import Controller, Memory, feedback_model
from ncs_gym.controllers.target import Target
from ncs_gym.loop.task import Task
from ncs_gym.plants.plant import feedback_plan
from ncs_gym.theory import LinearLaw

MAX_FIXED_NUMBERS = 2000
_LARGEST_GAIN = 1e100


def largest_delay(task: Task) -> int:
    return int(np.flatnonzero(task.network.delay_law).max(initial=0))


class PredictionConsistent(Controller):
    """Fixes u(k + tau_max) = −K x̂, predicting through the inputs already fixed, and repeats those.

    So what acts does not depend on which packet arrived. Entries past `tau_max` continue the
    prediction. `tau_max` defaults to the network's largest delay, and may exceed the packet.
    """

    def __init__(
        self, task: Task, *, gain: ArrayLike | None = None, tau_max: int | None = None
    ) -> None:
        super().__init__(task)
        A, B, K = feedback_model(task, gain)
        n, m = B.shape
        if tau_max is None:
            tau_max = largest_delay(task)
        name = "tau_max (by default the network's largest delay)"
        self.tau_max = as_integer(name, tau_max, 0, MAX_FIXED_NUMBERS // m)

        # Each quantity is written as the matrix that gives it from [x, the fixed inputs, 1].
        basis = np.eye(n + self.tau_max * m + 1)
        state = basis[:n]
        fixed = basis[n:-1]
        with np.errstate(over="ignore", invalid="ignore"):
            for step in range(self.tau_max):
                state = A @ state + B @ fixed[step * m : (step + 1) * m]
        if not np.abs(state).max() < _LARGEST_GAIN:
            raise InputError(f"predicting tau_max = {tau_max} steps overflows: give a smaller one")
        new_steps = max(1, task.sequence_length - self.tau_max)
        new_inputs = feedback_plan(A, B, K, new_steps) @ state
        inputs = np.vstack([fixed, new_inputs])

        self._law = LinearLaw(
            gain=inputs[: task.packet_size],
            update=inputs[m : len(fixed) + m],
            start=task.first_actions(self.tau_max),
        )
        self._new_input_gain = new_inputs[:, :-1]

    @property
    def law(self) -> LinearLaw:
        return self._law

    def _first_memory(self, observations: Array) -> Memory:
        start = self._law.start
        fixed = start[:, :-1] @ observations[self._observed] + start[:, -1:]
        return (self.task.limited(fixed),)

    def _act(self, observations: Array, memory: Memory, target: Target) -> tuple[Array, Memory]:
        (fixed,) = memory
        m = self.task.inputs
        state = observations[self._observed]
        new_inputs = self._new_input_gain @ target.deviations(np.concatenate([state, fixed]))
        inputs = np.concatenate([fixed, self.task.limited(target.added_to(new_inputs))])
        next_fixed = inputs[m : len(fixed) + m]
        return inputs[: self.task.packet_size], (next_fixed,)
