"""Finds the runs that do not settle, as where a rod falls and hangs, or goes into a limit cycle.

Such a run is never far, and may be no larger than a healthy one that the delay makes noisy. But
once the noise stops, only the healthy one dies down. What remains is set against two twins with
the same policy, start and noise, so no unit matters.

- The *linear twin* has the same delays, the plant's linear model and no input limit. What remains
  there too, such as a constant load, is the theory's to judge.
- The *ideal twin* has the true plant, and no network. It shows the rest that friction leaves.
"""

import dataclasses
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.controllers.base import task_for
from ncs_gym.envs.seeds import episode_keys
from ncs_gym.evaluation.endings import Ending
from ncs_gym.evaluation.rollouts import Outcome, Rollout
from ncs_gym.loop.runaway import FAR_WHEN_SATURATED, usual_sizes
from ncs_gym.loop.schedule import Schedule
from ncs_gym.loop.task import Task, Tracking
from ncs_gym.plants.plant import LinearPlant
from ncs_gym.plants.steady_state import SteadyStates
from ncs_gym.policies.protocol import Policy

JUDGED_EPISODES = 100
"""Of an evaluation, as each twin takes twice as long again."""

_FEWEST_STEPS = 40  # a shorter episode has no last quarter to speak of
# Less than these shares of a state's usual size is no failure.
_NOTABLE_REST = 0.1
_NOTABLE_SWING = 0.01
_UNLIKE = 5.0  # times a twin's level
_MOSTLY = 0.5  # of the steps
_SELDOM = 0.25
# A loop is linear for signals this small, whatever its policy and its limit. So the linear twin
# needs no other controller. A power of 2 rounds nothing.
_SMALL_SIGNAL = 2.0**-20


class Settling(NamedTuple):
    """For each run."""

    fails: Array
    is_unfinished: Array
    """Whether it is too large as well, but still shrinking."""


class Runs:
    """The endings of a rollout with all its episodes watched. Each is simulated once needed."""

    def __init__(self, rollout: Rollout) -> None:
        self._rollout = rollout
        self.task = rollout.task

    @classmethod
    def start(cls, policy: Policy, task: Task, steps: int, keys: Array) -> "Runs":
        return cls(Rollout(policy, task, steps, keys, watched=len(keys)))

    @cached_property
    def ideal(self) -> "Runs":
        return self._on(self.task.with_ideal_links)

    @cached_property
    def linear(self) -> "Runs":
        """Its states are smaller by `_SMALL_SIGNAL`."""
        return self._on(_linear_twin(self.task))

    def _on(self, task: Task) -> "Runs":
        rollout = self._rollout
        return Runs.start(rollout.policy, task, rollout.horizon, rollout.tally.keys)

    @cached_property
    def noisy(self) -> Ending:
        self._rollout.advance(self._rollout.horizon)
        return self._rollout.ending()

    @cached_property
    def calm(self) -> Ending:
        """After as long again without noise."""
        _ = self.noisy  # which comes first
        return self._rollout.calm_ending()


def may_not_settle(task: Task, ever_saturated: bool) -> bool:
    """Otherwise a run is its own linear twin."""
    return ever_saturated or not isinstance(task.plant, LinearPlant)


def linearisation_misleads(task: Task) -> bool:
    """As where a dead zone hides the input from it."""
    return not task.has_lqr and not isinstance(task.plant, LinearPlant)


def judge_settling(runs: Runs, ending: Ending, *, can_wait: bool) -> Settling:
    """For runs with this `ending`, less its crashed ones.

    `is_unfinished` is complete only if the caller `can_wait` for longer runs.
    """
    sizes = usual_sizes(runs.task)
    if (np.isinf(sizes) & ending.levels.any(axis=1)).any():
        sizes = np.where(np.isinf(sizes), with_nonlinear_noise(runs, sizes), sizes)
    least_rest = _NOTABLE_REST * sizes[:, None]
    least_swing = _NOTABLE_SWING * sizes[:, None]

    def is_notable(one: Ending) -> Array:
        return ((one.levels > least_rest) | (one.swings > least_swing)) & ~one.crashed

    fails = _stays_saturated(runs, ending)
    remains = is_notable(ending) & ~fails
    if remains.any():
        remains &= is_notable(runs.calm)
    if not remains.any() or (not can_wait and runs.calm.is_shrinking[remains].all()):
        return Settling(fails, is_unfinished=np.zeros_like(fails))

    calm = runs.calm
    beyond_linear = np.zeros(remains.shape, bool)
    if not linearisation_misleads(runs.task):
        remains &= ~_is_like_linear(calm, runs.linear.calm)
        # This finds the plant that falls in the ideal twin too.
        noise_levels = _levels(runs.linear.noisy) / _SMALL_SIGNAL
        beyond_linear = remains & (calm.levels > np.maximum(least_rest, _UNLIKE * noise_levels))
        if runs.task.tracking:  # a step widens the usual size, and the loop may differ at its end
            beyond_linear |= remains & (
                calm.swings > np.maximum(least_swing, _UNLIKE * noise_levels)
            )
        is_on_its_way = (beyond_linear & calm.is_shrinking).any(axis=0)
        fails |= beyond_linear.any(axis=0) & ~is_on_its_way

    beyond_ideal = np.zeros(remains.shape, bool)
    if (remains & ~fails).any():
        beyond_ideal = remains & (calm.levels > _UNLIKE * _levels(runs.ideal.calm))
        fails |= (beyond_ideal & ~calm.is_shrinking).any(axis=0)
    return Settling(fails, is_unfinished=(beyond_linear | beyond_ideal).any(axis=0) & ~fails)


def _stays_saturated(runs: Runs, ending: Ending) -> Array:
    """For each run: without noise too, and unlike its ideal twin."""
    stays = (ending.saturation > _SELDOM) & ~ending.crashed
    if stays.any():
        stays &= (runs.calm.saturation > _MOSTLY) & ~runs.calm.crashed
    if stays.any():
        stays &= (runs.ideal.calm.saturation < _SELDOM) & ~runs.ideal.calm.crashed
    return stays


def _is_like_linear(calm: Ending, twin: Ending) -> Array:
    """A twin that is still dying down does not explain a rest that stays."""
    twin_levels = _levels(twin) / _SMALL_SIGNAL
    is_as_large = (calm.levels <= _UNLIKE * twin_levels) & (twin_levels <= _UNLIKE * calm.levels)
    only_twin_dies_down = twin.is_shrinking.all(axis=0) & ~calm.is_shrinking.any(axis=0)
    return is_as_large & ~only_twin_dies_down


def with_nonlinear_noise(runs: Runs, sizes: Array) -> Array:
    """The usual `sizes`, with those of states that move by ways that the linear model lacks.

    A motor's heat, which grows with u², is such a state.
    """
    noisy = _typical_levels(runs.ideal.noisy)
    dies_down = _typical_levels(runs.ideal.calm) < noisy / 2
    is_too_small = (sizes < noisy) | np.isinf(sizes)  # infinity stands for a state at rest
    return np.where(dies_down & is_too_small, noisy, sizes)


def _typical_levels(ending: Ending) -> Array:
    levels = np.where(ending.crashed, np.inf, ending.levels)
    return np.quantile(levels, 0.5, axis=1, method="lower")


def _levels(twin: Ending) -> Array:
    """At least the typical one, as a single twin may be quiet by chance."""
    levels = np.where(twin.crashed, np.inf, twin.levels)
    return np.maximum(levels, _typical_levels(twin)[:, None])


def _linear_twin(task: Task) -> Task:
    sensor = task.sensor
    if sensor is not None:
        sensor = dataclasses.replace(sensor, noise_std=_SMALL_SIGNAL * sensor.noise_std)
    plant = LinearPlant(task.plant.A, task.plant.B)
    tracking = task.tracking
    if tracking is not None:
        steady_states = SteadyStates(
            plant, tracking.matrix, Q=task.Q, R=task.R, limits=task.input_range
        )
        setpoints = tracking.setpoints.scaled(_SMALL_SIGNAL)
        values = np.vstack([setpoints.values, steady_states.gain @ setpoints.values])
        tracking = Tracking(tracking.matrix, steady_states, Schedule(setpoints.steps, values))
    return task.changed(
        plant=plant,
        tracking=tracking,
        loads=task.loads and task.loads.scaled(_SMALL_SIGNAL),
        max_input=task.input_unit,
        min_input=None,
        initial_state=_SMALL_SIGNAL * task.initial_state,
        initial_spread=_SMALL_SIGNAL * task.initial_spread,
        default_input=_SMALL_SIGNAL * task.default_input,
        noise_cov=_SMALL_SIGNAL**2 * task.noise_cov,
        sensor=sensor,
    )


def judge_first_episodes(
    policy: Policy, outcome: Outcome, task: Task, *, horizon: int, first_seed: int
) -> None:
    """Set the outcome's `unsettled` from its watched episodes, and clear false `runaways`."""
    if horizon < _FEWEST_STEPS or not may_not_settle(task, outcome.saturations > 0):
        return
    task = task_for(policy, task)
    ending = outcome.ending
    runs = Runs.start(policy, task, horizon, episode_keys(first_seed, len(ending.crashed)))
    try:
        if outcome.runaways and not isinstance(task.plant, LinearPlant):
            sizes = usual_sizes(task)
            wider = with_nonlinear_noise(runs, sizes)
            is_near = (ending.levels <= FAR_WHEN_SATURATED * wider[:, None]).all()
            if is_near and (wider > _UNLIKE * sizes).any():
                outcome.runaways = 0
        outcome.unsettled = int(judge_settling(runs, ending, can_wait=False).fails.sum())
    except Exception as error:  # a user's policy need not be able to act past its episode's end
        outcome.unjudged = f"{type(error).__name__}: {error}"


def settling_notes(outcomes: Mapping[str, Outcome], task: Task) -> list[str]:
    rest = "the set-point" if task.tracking else "the operating point"
    notes = []
    for name, outcome in outcomes.items():
        if outcome.unjudged:
            notes.append(
                f"Whether {name} settles is not known, as its episodes cannot be continued "
                f"({outcome.unjudged})."
            )
        if outcome.unsettled:
            notes.append(
                f"{name} does not settle in {outcome.unsettled:,} of the first "
                f"{len(outcome.ending.crashed):,} episodes: if they went on without noise, they "
                f"would stay away from {rest}, or at the input limit. They do not "
                "crash, so they are not among the failures. If the loop is slower than an episode, "
                "check this with a longer horizon."
            )
    return notes
