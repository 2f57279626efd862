"""Keeps the finite-horizon optimum from crashing as the episode ends.

The Riccati equations know no state limits, and nothing is charged after the last step. So their
policy lets the pendulum go, and on the default task 5% of episodes end beyond π/2. The guard
charges each final state for what it exceeds a safe share of its limit by. It is silent in other
episodes, so it costs much less than a weight on the final state would.
"""

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.loop.task import Task
from ncs_gym.theory.augmented import AgeModel
from ncs_gym.theory.laws import AgeGains

_SAFE_SHARE = 0.85  # the rest is room for noise that comes too late to be answered


class EndGuard:
    """A final cost of 2μ·x[i] moves U by μ·push and the expected final x[i] by −μ·reach."""

    def __init__(self, task: Task, gains: AgeGains, compliances: Array) -> None:
        model, n = AgeModel(task), task.states
        modes, size = len(model.transitions), model.size
        forecast, reach = np.tile(np.eye(n, size), (modes, 1, 1)), np.zeros((modes, n, 1))
        self._tables = []
        for gain, compliance in zip(gains.tables, compliances, strict=True):
            joint = np.tensordot(model.transitions, forecast @ model.steps, 1)
            leverage = joint[:, :, size:]
            forecast = joint[:, :, :size] + leverage @ gain
            push = -leverage @ compliance
            reach = np.tensordot(model.transitions, reach, 1)
            reach -= (leverage * push).sum(axis=2, keepdims=True)
            self._tables.append((forecast, push.swapaxes(1, 2), reach))
        self._safe = _SAFE_SHARE * task.state_limit[:, None]
        self._weight = task.crash_cost / task.state_limit[:, None] ** 2

    def correction(self, table: int, psi: Array) -> Array:
        """What to add to the packet for each previous age: (S + 1, S·m, batch)."""
        forecast, push, reach = self._tables[table]
        final = np.tensordot(forecast, psi, 1)
        excess = final - final.clip(-self._safe, self._safe)
        return push @ (self._weight * excess / (1 + self._weight * reach))
