"""Keeps the finite-horizon optimum from crashing as the episode ends.

The Riccati equations know no state limits, and nothing is charged after the last step. So their
policy lets the pendulum go, and on the default task 5% of episodes end beyond π/2. The guard
charges each final state for what it exceeds a safe share of its limit by. It is silent in other
episodes, so it costs much less than a weight on the final state would.
"""

from typing import NamedTuple

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.loop.task import Task
from ncs_gym.theory.augmented import AgeModel
from ncs_gym.theory.laws import AgeGains

_SAFE_SHARE = 0.85  # the rest is room for noise that comes too late to be answered


class _Sensitivity(NamedTuple):
    """How the final state depends on one step, for each previous age.

    A final cost of 2μ·x[i] moves U by μ·push and the expected final x[i] by −μ·authority.
    """

    forecast: Array
    """The expected final state is forecast·[ψ, 1]."""
    push: Array
    authority: Array


class EndGuard:
    """Corrects the packets of `finite_horizon_solution`, given its gains and compliances."""

    def __init__(self, task: Task, gains: AgeGains, compliances: Array) -> None:
        self._tables = _sensitivities(task, gains, compliances)
        self._safe_limit = _SAFE_SHARE * task.state_limit[:, None]
        self._weight = task.crash_cost / task.state_limit[:, None] ** 2

    def correction(self, table: int, psi: Array) -> Array:
        """What to add to the packet for each previous age: (S + 1, S·m, batch)."""
        forecast, push, authority = self._tables[table]
        final_state = np.tensordot(forecast, psi, 1)
        excess = final_state - final_state.clip(-self._safe_limit, self._safe_limit)
        return push @ (self._weight * excess / (1 + self._weight * authority))


def _sensitivities(task: Task, gains: AgeGains, compliances: Array) -> list[_Sensitivity]:
    """A `_Sensitivity` for each table of gains, going back from the episode's last step."""
    model = AgeModel(task)
    modes = len(model.transitions)
    forecast = np.tile(np.eye(task.states, model.size), (modes, 1, 1))
    authority = np.zeros((modes, task.states, 1))
    tables = []
    for gain, compliance in zip(gains.tables, compliances, strict=True):
        joint = np.tensordot(model.transitions, forecast @ model.steps, 1)
        on_state = joint[:, :, : model.size]
        on_packet = joint[:, :, model.size :]
        forecast = on_state + on_packet @ gain
        push = -on_packet @ compliance
        authority = np.tensordot(model.transitions, authority, 1)
        authority -= (on_packet * push).sum(axis=2, keepdims=True)
        tables.append(_Sensitivity(forecast, push.swapaxes(1, 2), authority))
    return tables
