"""PC: prediction consistency without acknowledgements."""

from typing import Any

import numpy as np

from ncs_gym.checks import Array, InputError, as_integer
from ncs_gym.controllers.base import Controller, Memory, feedback_model
from ncs_gym.loop.task import Task
from ncs_gym.plants.plant import feedback_plan
from ncs_gym.theory import LinearLaw

MAX_FIXED_NUMBERS = 2000


def largest_delay(task: Task) -> int:
    return int(np.flatnonzero(task.network.delay_law).max(initial=0))


class PredictionConsistent(Controller):
    """Fixes u(k + tau_max) = −K x̂, predicting through the inputs already fixed, and repeats those.

    So what acts does not depend on which packet arrived. Entries past `tau_max` continue the
    prediction. `tau_max` defaults to the network's largest delay, and may exceed the packet.
    """

    def __init__(self, task: Task, *, gain: Any = None, tau_max: int | None = None) -> None:
        super().__init__(task)
        A, B, K = feedback_model(task, gain)
        n, m = B.shape
        if tau_max is None:
            tau_max = largest_delay(task)
        name = "tau_max (by default the network's largest delay)"
        self.tau_max = as_integer(name, tau_max, 0, MAX_FIXED_NUMBERS // m)
        basis = np.eye(n + self.tau_max * m + 1)
        state, fixed = basis[:n], basis[n:-1]
        with np.errstate(over="ignore", invalid="ignore"):
            for step in range(self.tau_max):
                state = A @ state + B @ fixed[step * m : (step + 1) * m]
        if not np.abs(state).max() < 1e100:
            raise InputError(f"predicting tau_max = {tau_max} steps overflows: give a smaller one")
        ahead = feedback_plan(A, B, K, max(1, task.sequence_length - self.tau_max)) @ state
        inputs = np.vstack([fixed, ahead])
        self._law = LinearLaw(
            gain=inputs[: task.packet_size],
            update=inputs[m : len(fixed) + m],
            start=task.first_actions(self.tau_max),
        )
        self._ahead = ahead[:, :-1]

    @property
    def law(self) -> LinearLaw:
        return self._law

    def _first_memory(self, observations: Array) -> Memory:
        start = self._law.start
        return ((start[:, :-1] @ observations[: self.task.states] + start[:, -1:]).clip(-1, 1),)

    def _act(self, observations: Array, memory: Memory) -> tuple[Array, Memory]:
        (fixed,), m = memory, self.task.inputs
        ahead = self._ahead @ np.concatenate([observations[: self.task.states], fixed])
        inputs = np.concatenate([fixed, ahead.clip(-1, 1)])
        return inputs[: self.task.packet_size], (inputs[m : len(fixed) + m],)
