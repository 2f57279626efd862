"""The Wonham filter for the previous age, and the controllers built on it."""

from typing import Any

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.controllers.base import Controller, Memory, clip_actions
from ncs_gym.loop.actuator import due_now
from ncs_gym.loop.task import Task
from ncs_gym.networks.link import input_rows
from ncs_gym.theory import AgeGains, age_transitions

_PRIOR_FLOOR = 1e-12  # lets the evidence overrule a wrong network model


class AgeFilter:
    """P(age(k−1) | x(0) … x(k)). The step from x(k−1) to x(k) shows which input acted."""

    def __init__(self, task: Task, chain: Array | None = None) -> None:
        independent = age_transitions(task.network.delay_law, task.packets.reach)
        self._task, self._transitions = task, independent if chain is None else chain
        variances, self._axes = np.linalg.eigh(task.noise_cov)
        self._variances = variances.clip(0)[:, None, None]
        self._rounding = np.finfo(np.float32).eps * (1 + np.linalg.norm(task.plant.A, np.inf))
        self._due_rows = task.states + input_rows(due_now(task.packets), task.inputs)

    def candidates(self, observations: Array, packets: Array, last: Array) -> Array:
        """The input that acts at this step for each age: (m, reach + 1, batch).

        `last` is the action that acts at the age `reach`.
        """
        task, batch = self._task, packets.shape[1]
        actions = np.concatenate([packets[: task.inputs], observations[self._due_rows], last])
        return (
            actions.reshape(-1, task.inputs, batch).swapaxes(0, 1) * task.max_input[:, None, None]
        )

    def predict(self, belief: Array) -> Array:
        """The belief one step later, with no evidence."""
        return self._transitions.T @ belief

    def update(self, belief: Array, state: Array, candidates: Array, next_state: Array) -> Array:
        """The belief (S + 1, batch) one step later, when `state` has become `next_state`."""
        n, shape = len(state), belief.shape
        stacked = np.concatenate([np.broadcast_to(state[:, None], (n, *shape)), candidates])
        predicted = self._task.plant.step(stacked.reshape(len(stacked), -1)).reshape(n, *shape)
        misses = np.tensordot(self._axes.T, next_state[:, None] - predicted, 1)
        # Noise-free directions have no density. Their true spread is the observation's rounding.
        scale = np.maximum(np.abs(state), np.abs(next_state)).max(axis=0)
        floor = (self._rounding * scale) ** 2 + 1e-80
        score = np.log(self.predict(belief) + _PRIOR_FLOOR)
        misfit = (misses**2 / (self._variances + floor)).sum(axis=0)
        score -= 0.5 * (misfit - misfit.min(axis=0))
        weights = np.exp(np.maximum(score - score.max(axis=0), -200.0))
        return weights / weights.sum(axis=0)


class AgeAwareController(Controller):
    """Weighs one gain for each previous age by the filter's belief, or by the acknowledgement.

    The belief is `state[0]`, of shape (batch, S + 1).
    """

    def __init__(self, task: Task, gains: AgeGains, chain: Array | None = None) -> None:
        super().__init__(task)
        self._gains, self._filter = gains, AgeFilter(task, chain)

    @property
    def law(self) -> AgeGains:
        return self._gains

    def _first_memory(self, observations: Array) -> Memory:
        task, batch = self.task, observations.shape[1]
        belief = np.zeros((task.packets.reach + 1, batch))
        belief[task.first_age] = 1.0
        default = clip_actions(task.default_action) * task.max_input
        candidates = np.tile(default[:, None, None], (1, *belief.shape))
        return belief, np.zeros(batch, np.int64), observations[: task.states], candidates

    def _packets_by_age(self, table: int, psi: Array) -> Array:
        """The packet for each previous age, (S + 1, S·m, batch), from columns [ψ, 1]."""
        return np.tensordot(self._gains.tables[table], psi, 1)

    def _act(self, observations: Array, memory: Memory, true: Any = True) -> tuple[Array, Memory]:
        """`true` tells where this state and the last are the plant's own, and no estimates."""
        belief, steps, last_state, candidates = memory
        state = observations[: self.task.states]
        if self.task.acknowledge:
            belief = (np.arange(len(belief))[:, None] == observations[-1]).astype(np.float64)
        else:
            following = self._filter.predict(belief)
            if np.any(true):
                informed = self._filter.update(belief, last_state, candidates, state)
                following = np.where(true, informed, following)
            belief = np.where(steps > 0, following, belief)
        last, holds = candidates[:, -1], self.task.packets.holds
        if holds:
            # The last input matters only if its packet is about to pass out of reach, or has.
            weights = belief[-2:] + _PRIOR_FLOOR
            last = (candidates[:, -2:] * weights).sum(axis=1) / weights.sum(axis=0)
        last = last / self.task.max_input[:, None]
        psi = np.vstack(
            [observations[: self.task.augmented_size], *[last] * holds, np.ones(len(steps))]
        )
        packets = np.empty((self.task.packet_size, len(steps)))
        tables = self._gains.table_index(steps)
        for table in np.unique(tables):
            these = slice(None) if (tables == table).all() else tables == table
            by_age = self._packets_by_age(table, psi[:, these])
            packets[:, these] = np.einsum("ab,aub->ub", belief[:, these], by_age)
        candidates = self._filter.candidates(observations, clip_actions(packets), last)
        return packets, (belief, steps + 1, state.copy(), candidates)
