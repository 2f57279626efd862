"""The Wonham filter for the previous age, and the controllers built on it."""

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.controllers.base import Controller, Memory, as_stored
from ncs_gym.controllers.target import Target
from ncs_gym.loop.observation import AGE
from ncs_gym.loop.task import Task
from ncs_gym.theory import AgeGains, age_transitions

_PRIOR_FLOOR = 1e-12  # lets the evidence overrule a wrong network model
_LEAST_VARIANCE = 1e-80  # for a state of exactly 0, which has no rounding
_LEAST_LOG_WEIGHT = -200.0  # against the likeliest age


class AgeFilter:
    """P(age(k−1) | x(0) … x(k)). The step from x(k−1) to x(k) shows which input acted."""

    def __init__(self, task: Task, chain: Array | None = None) -> None:
        if chain is None:
            chain = age_transitions(task.network.delay_law, task.packets.reach)
        self._task = task
        self._transitions = chain
        variances, self._noise_axes = np.linalg.eigh(task.noise_cov)
        self._variances = variances.clip(0)[:, None, None]
        self._rounding = np.finfo(np.float32).eps * (1 + np.linalg.norm(task.plant.A, np.inf))
        self._due_rows = task.due_columns

    def candidates(self, observations: Array, packets: Array, last_action: Array) -> Array:
        """The input that acts at this step for each age: (m, reach + 1, batch).

        `last_action` acts at the age `reach`.
        """
        m = self._task.inputs
        batch = packets.shape[1]
        actions = np.concatenate([packets[:m], observations[self._due_rows], last_action])
        by_age = actions.reshape(-1, m, batch).swapaxes(0, 1)
        return by_age * self._task.input_unit[:, None, None]

    def predict(self, belief: Array) -> Array:
        """The belief about the age one step later, before any evidence."""
        return self._transitions.T @ belief

    def update(self, belief: Array, state: Array, candidates: Array, next_state: Array) -> Array:
        """The belief (reach + 1, batch) one step later, when `state` has become `next_state`."""
        shape = (len(state), *belief.shape)
        stacked = np.concatenate([np.broadcast_to(state[:, None], shape), candidates])
        predicted = self._task.plant.step(stacked.reshape(len(stacked), -1)).reshape(shape)
        misses = np.tensordot(self._noise_axes.T, next_state[:, None] - predicted, 1)

        # Noise-free directions have no density. Their true spread is the observation's rounding.
        scale = np.maximum(np.abs(state), np.abs(next_state)).max(axis=0)
        variance_floor = (self._rounding * scale) ** 2 + _LEAST_VARIANCE
        misfit = (misses**2 / (self._variances + variance_floor)).sum(axis=0)

        log_weights = np.log(self.predict(belief) + _PRIOR_FLOOR)
        log_weights -= 0.5 * (misfit - misfit.min(axis=0))
        weights = np.exp(np.maximum(log_weights - log_weights.max(axis=0), _LEAST_LOG_WEIGHT))
        return weights / weights.sum(axis=0)


class AgeAwareController(Controller):
    """Weighs one gain for each previous age by the filter's belief, or by the acknowledgement.

    The belief is `state[0]`, of shape (batch, reach + 1). The rest of the memory is the count of
    steps, the last state, and the last step's `AgeFilter.candidates`.
    """

    def __init__(self, task: Task, gains: AgeGains, chain: Array | None = None) -> None:
        super().__init__(task)
        self._gains = gains
        self._filter = AgeFilter(task, chain)

    @property
    def law(self) -> AgeGains:
        return self._gains

    @property
    def constant_terms(self) -> Array:
        return self._gains.tables[..., -1]

    def _first_memory(self, observations: Array) -> Memory:
        task = self.task
        batch = observations.shape[1]
        belief = np.zeros((task.packets.reach + 1, batch))
        belief[task.first_age] = 1.0
        default = task.default_action.astype(np.float32) * task.input_unit
        candidates = np.tile(default[:, None, None], (1, *belief.shape))
        steps = np.zeros(batch, np.int64)
        return belief, steps, observations[self._observed], candidates

    def _packets_by_age(self, table: int, psi: Array) -> Array:
        """The packet for each previous age, (reach + 1, S·m, batch), from columns [ψ, 1]."""
        return np.tensordot(self._gains.tables[table], psi, 1)

    def _act(
        self,
        observations: Array,
        memory: Memory,
        target: Target,
        states_are_true: Array | bool = True,
    ) -> tuple[Array, Memory]:
        """`states_are_true` marks episodes whose last two states are exact, not estimated."""
        task = self.task
        belief, steps, last_state, candidates = memory
        state = observations[self._observed]
        batch = len(steps)

        # Which age did the last step have?
        if task.acknowledge:
            age = observations[task.observation_layout[AGE]]
            belief = (np.arange(len(belief))[:, None] == age).astype(np.float64)
        else:
            next_belief = self._filter.predict(belief)
            if np.any(states_are_true):
                informed = self._filter.update(
                    belief, state=last_state, candidates=candidates, next_state=state
                )
                next_belief = np.where(states_are_true, informed, next_belief)
            belief = np.where(steps > 0, next_belief, belief)

        # What acts if the buffer has nothing newer?
        if task.packets.holds:
            # The last input matters only if its packet is about to pass out of reach, or has.
            weights = belief[-2:] + _PRIOR_FLOOR
            last_input = (candidates[:, -2:] * weights).sum(axis=1) / weights.sum(axis=0)
            last_action = last_input / task.input_unit[:, None]
            psi = np.vstack([observations[: task.augmented_size], last_action])
        else:
            last_action = candidates[:, -1] / task.input_unit[:, None]
            psi = observations[: task.augmented_size]
        psi = np.vstack([target.deviations(psi), np.ones(batch)])

        # Episodes that are at different steps may need different tables of gains.
        packets = np.empty((task.packet_size, batch))
        tables = self._gains.table_index(steps)
        for table in np.unique(tables):
            uses_table = tables == table
            episodes = slice(None) if uses_table.all() else uses_table  # a slice copies nothing
            by_age = self._packets_by_age(table, psi[:, episodes])
            if self.on_default is not None:
                by_age -= self.on_default[table] @ target.actions[:, episodes]
            packets[:, episodes] = np.einsum("ab,aub->ub", belief[:, episodes], by_age)
        packets = target.added_to(packets)

        candidates = self._filter.candidates(observations, as_stored(task, packets), last_action)
        return packets, (belief, steps + 1, state.copy(), candidates)
