"""MPC: plans for the true dynamics and the input limit, through the expected inputs."""

import numpy as np

from ncs_gym.checks import Array, InputError, as_integer
from ncs_gym.controllers.base import Memory
from ncs_gym.controllers.ilqr import Planner, Problem, Trajectory
from ncs_gym.controllers.target import Target
from ncs_gym.controllers.vci import RecursiveVci
from ncs_gym.loop.task import Task
from ncs_gym.theory import LinearLaw
from ncs_gym.theory.true_age import age_hazards, age_law

PLAN_LENGTH = 60
MAX_PLAN_LENGTH = 1000
NO_LAW = "mpc is not linear, so it has no exact costs: use evaluate"
_FIRST_ITERATIONS = 5  # for a new episode's plan
_RESERVE = 0.1  # of the way to each input limit, kept for noise to come
_RESERVE_STEPS = 20  # of the plan, over which that reserve builds up
_LEAST_WEIGHT = 1e-12  # lets an average be taken over ages that never occur
_LEAST_SHARE = 1e-6  # an entry that never acts gets the limit of one that hardly does


class ModelPredictive(RecursiveVci):
    """VCI's expected inputs, with a plan in place of the gain. The plan is improved once a step.

    Its memory is VCI's, then the last plan's states and inputs, and whether there is one yet.
    """

    def __init__(self, task: Task, *, plan_length: int | None = None) -> None:
        S, reach, holds = task.packets
        super().__init__(task, gain=None, hazards=age_hazards(task.network, reach))
        if plan_length is None:
            plan_length = max(PLAN_LENGTH, reach)
        self.plan_length = as_integer("plan_length", plan_length, reach, MAX_PLAN_LENGTH)

        # The older packets act at step j only if this one and all the later ones are too late.
        hazard_past_reach = self.hazards[-1] if holds else 1.0
        hazards = np.append(self.hazards, np.full(self.plan_length - reach, hazard_past_reach))
        all_late = np.cumprod(hazards)
        self._older_shares = all_late[:, None, None]
        self._shares = np.maximum(1 - all_late, _LEAST_SHARE)

        reserves = _RESERVE * np.minimum(np.arange(self.plan_length) / _RESERVE_STEPS, 1)
        self._planner = Planner(task, self._shares, rooms=self._shares * (1 - reserves))
        # A held entry stands for all later ones, each as often as it acts in their place.
        self._last_entry_weights = age_law(task.network, reach)[S - 1 : reach] + _LEAST_WEIGHT

    @property
    def law(self) -> LinearLaw:
        raise InputError(NO_LAW)

    def _first_memory(self, observations: Array) -> Memory:
        batch = observations.shape[1]
        (expected,) = super()._first_memory(observations)
        states = np.zeros(((self.plan_length + 1) * self.task.states, batch))
        inputs = np.zeros((self.plan_length * self.task.inputs, batch))
        has_plan = np.zeros(batch, bool)
        return expected, states, inputs, has_plan

    def _act(self, observations: Array, memory: Memory, target: Target) -> tuple[Array, Memory]:
        n, m = self.task.plant.B.shape
        S, reach, holds = self.task.packets
        expected, last_states, last_inputs, has_plan = memory
        state = target.deviations(observations[self._observed])
        batch = len(has_plan)

        # The centres are the older packets' part of each step's expected input.
        older = self._buffer.kept(expected, np.ones(batch))
        centres = np.tile(self.task.default_action[:, None], (self.plan_length, 1, batch))
        centres[:reach] = older.reshape(-1, m, batch)
        if holds:
            centres[reach:] = older[-m:]
        centres = (centres - target.actions) * self._older_shares
        problem = Problem(centres, target)

        last_plan = Trajectory(
            states=last_states.reshape(-1, n, batch) - target.states,
            inputs=last_inputs.reshape(centres.shape) - target.actions,
        )
        guess = self._first_guess(last_plan, has_plan=has_plan, state=state, problem=problem)
        plan = self._planner.improved(guess, state, problem)

        # The plan holds the expected inputs v = c + w·u, and the packet carries u.
        entries = np.nan_to_num((plan.inputs - centres) / self._shares[:, None, None])
        entries = (entries + target.actions).clip(*np.array(self.task.action_range)[:, :, None])
        entries[S - 1] = np.average(
            entries[S - 1 : reach], axis=0, weights=self._last_entry_weights
        )
        packets = entries[:S].reshape(-1, batch)

        next_memory = (
            self._next_expected(packets, older),
            (plan.states + target.states).reshape(-1, batch),
            (plan.inputs + target.actions).reshape(-1, batch),
            np.ones(batch, bool),
        )
        return packets, next_memory

    def _first_guess(
        self, last_plan: Trajectory, *, has_plan: Array, state: Array, problem: Problem
    ) -> Trajectory:
        """The last plan moved on by a step or, at an episode's start, a new plan."""
        end = self._planner.by_lqr(last_plan.states[-1], problem, first_step=self.plan_length - 1)
        plan = Trajectory(
            states=np.concatenate([last_plan.states[1:], end.states[1:]]),
            inputs=np.concatenate([last_plan.inputs[1:], end.inputs]),
        )
        starting = np.flatnonzero(~has_plan)
        if len(starting) > 0:
            first_state = state[:, starting]
            first_problem = Problem(
                problem.centres[..., starting], problem.target.of_episodes(starting)
            )
            new_plan = self._planner.by_lqr(first_state, first_problem)
            for _ in range(_FIRST_ITERATIONS):
                new_plan = self._planner.improved(new_plan, first_state, first_problem)
            plan.states[..., starting] = new_plan.states
            plan.inputs[..., starting] = new_plan.inputs
        return plan
