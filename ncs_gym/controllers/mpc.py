"""MPC: plans for the true dynamics and the input limit, through the expected inputs."""

import numpy as np

from ncs_gym.checks import Array, InputError, as_integer
from ncs_gym.controllers.base import Memory
from ncs_gym.controllers.ilqr import Plan, Planner
from ncs_gym.controllers.vci import RecursiveVci
from ncs_gym.loop.task import Task
from ncs_gym.theory import LinearLaw
from ncs_gym.theory.true_age import age_hazards, age_law

PLAN_LENGTH, MAX_PLAN_LENGTH = 60, 1000
NO_LAW = "mpc is not linear, so it has no exact costs: use evaluate"
_FIRST_ITERATIONS = 5
_RESERVE, _RESERVE_FROM = 0.1, 20  # of the limit, kept for noise to come; it grows until that step
_LEAST_SHARE = 1e-6  # an entry that never acts gets the limit of one that hardly does


class ModelPredictive(RecursiveVci):
    """VCI's expected inputs, with a plan in place of the gain. The plan is improved once a step.

    Its memory is VCI's, then the last plan's states and inputs, and whether there is one yet.
    """

    def __init__(self, task: Task, *, plan_length: int | None = None) -> None:
        S, reach, holds = task.packets
        super().__init__(task, None, age_hazards(task.network, reach))
        if plan_length is None:
            plan_length = max(PLAN_LENGTH, reach)
        self.plan_length = as_integer("plan_length", plan_length, reach, MAX_PLAN_LENGTH)
        # The older packets act at step j only if this one and all the later ones are too late.
        ages, later = (
            age_law(task.network, reach),
            np.full(self.plan_length - reach, self.hazards[-1] if holds else 1),
        )
        late = np.cumprod(np.append(self.hazards, later))
        self._plan_late, self._shares = late[:, None, None], np.maximum(1 - late, _LEAST_SHARE)
        reserves = _RESERVE * np.minimum(np.arange(self.plan_length) / _RESERVE_FROM, 1)
        self._planner = Planner(task, self._shares, self._shares * (1 - reserves))
        # A held entry stands for all later ones, each as often as it acts in their place.
        self._last_weights = ages[S - 1 : reach] + 1e-12

    @property
    def law(self) -> LinearLaw:
        raise InputError(NO_LAW)

    def _first_memory(self, observations: Array) -> Memory:
        batch, task = observations.shape[1], self.task
        shapes = (self.plan_length + 1) * task.states, self.plan_length * task.inputs
        plan = (np.zeros((size, batch)) for size in shapes)
        return *super()._first_memory(observations), *plan, np.zeros(batch, bool)

    def _act(self, observations: Array, memory: Memory) -> tuple[Array, Memory]:
        task, (expected, states, inputs, has_plan) = self.task, memory
        state, batch, S = observations[: task.states], len(has_plan), task.sequence_length
        older = self._buffer.kept(expected, np.ones(batch))
        centres = np.tile(task.default_action[:, None], (self.plan_length, 1, batch))
        centres[: task.packets.reach] = older.reshape(-1, task.inputs, batch)
        if task.packets.holds:
            centres[task.packets.reach :] = older[-task.inputs :]
        centres *= self._plan_late
        last = Plan(states.reshape(-1, task.states, batch), inputs.reshape(centres.shape))
        plan = self._planner.improved(self._start(last, has_plan, state, centres), state, centres)
        entries = np.nan_to_num((plan.inputs - centres) / self._shares[:, None, None]).clip(-1, 1)
        entries[S - 1] = np.average(entries[S - 1 : task.packets.reach], 0, self._last_weights)
        packets = entries[:S].reshape(-1, batch)
        flat = (own.reshape(-1, batch) for own in plan)
        return packets, (self._following(packets, older), *flat, np.ones(batch, bool))

    def _start(self, last: Plan, has_plan: Array, state: Array, centres: Array) -> Plan:
        """The last plan, a step on; or at an episode's start, a new one."""
        end = self._planner.by_lqr(last.states[-1], centres, self.plan_length - 1)
        plan = Plan(
            np.concatenate([last.states[1:], end.states[1:]]),
            np.concatenate([last.inputs[1:], end.inputs]),
        )
        if len(new := np.flatnonzero(~has_plan)):
            first = self._planner.by_lqr(state[:, new], centres[..., new])
            for _ in range(_FIRST_ITERATIONS):
                first = self._planner.improved(first, state[:, new], centres[..., new])
            plan.states[..., new], plan.inputs[..., new] = first
        return plan
