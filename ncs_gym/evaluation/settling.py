"""Finds the runs that do not settle, as where a rod falls and hangs, or goes into a limit cycle.

Such a run is never far, so its last quarter is set against two twins. Both have its policy, start
and noise, and their sizes need no units.

- The *linear twin* also has its delays, but the plant's linear model and no input limit. It tells
  how noisy the delay makes a healthy loop.
- The *ideal twin* has the true plant, and no network. It speaks where the linear one diverges.
"""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.controllers.base import task_for
from ncs_gym.evaluation.rollouts import Ending, Outcome, run_paired
from ncs_gym.loop.runaway import usual_sizes
from ncs_gym.loop.task import Task
from ncs_gym.networks.models import transparent_network
from ncs_gym.plants.plant import LinearPlant
from ncs_gym.policies.protocol import Policy

JUDGED_EPISODES = 100
"""Of an evaluation, as each twin takes as long again."""

_FEWEST_STEPS = 40  # a shorter episode has no last quarter to speak of
_NOTABLE = 0.1  # of a state's usual size: a smaller rest, as friction leaves, is no failure
_UNLIKE_LINEAR = 5.0  # times the linear twin's level, or so many times less
_UNLIKE_IDEAL = 10.0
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


def may_not_settle(task: Task, ever_saturated: bool) -> bool:
    """Otherwise a run is its own linear twin."""
    return ever_saturated or not isinstance(task.plant, LinearPlant)


def judge_settling(
    policy: Policy, task: Task, ending: Ending, *, steps: int, first_seed: int, sizes: Array
) -> Settling:
    """For the runs of the env seeds from `first_seed` on. `sizes` are the states' usual ones."""
    runs = len(ending.crashed)

    def ending_on(twin: Task) -> Ending:
        outcomes = run_paired({"twin": policy}, twin, steps, runs, first_seed, runs, watched=runs)
        return outcomes["twin"].ending

    levels = ending.levels
    is_notable = (levels > _NOTABLE * sizes[:, None]) & ~ending.crashed
    is_saturated = (ending.saturation > _MOSTLY) & ~ending.crashed
    too_large = np.zeros(levels.shape, bool)
    is_unexplained = np.zeros(levels.shape, bool)
    if is_notable.any():
        linear_levels = _levels(ending_on(_linear_twin(task))) / _SMALL_SIGNAL
        too_large = is_notable & (levels > _UNLIKE_LINEAR * linear_levels)
        is_unexplained = is_notable & (levels < linear_levels / _UNLIKE_LINEAR)

    fails = np.zeros(runs, bool)
    if is_saturated.any() or is_unexplained.any():
        ideal = ending_on(_ideal_twin(task))
        too_large |= is_unexplained & (levels > _UNLIKE_IDEAL * _levels(ideal))
        fails = is_saturated & (ideal.saturation < _SELDOM) & ~ideal.crashed
    fails |= (too_large & ~ending.is_shrinking).any(axis=0)
    return Settling(fails, is_unfinished=too_large.any(axis=0) & ~fails)


def _levels(twin: Ending) -> Array:
    """At least the usual one among the runs, as a single twin may be quiet by chance."""
    levels = np.where(twin.crashed, np.inf, twin.levels)
    usual = np.quantile(levels, 0.5, axis=1, keepdims=True, method="lower")
    return np.maximum(levels, usual)


def _linear_twin(task: Task) -> Task:
    sensor = task.sensor
    if sensor is not None:
        sensor = dataclasses.replace(sensor, noise_std=_SMALL_SIGNAL * sensor.noise_std)
    return task.changed(
        plant=LinearPlant(task.plant.A, task.plant.B),
        initial_state=_SMALL_SIGNAL * task.initial_state,
        initial_spread=_SMALL_SIGNAL * task.initial_spread,
        default_input=_SMALL_SIGNAL * task.default_input,
        noise_cov=_SMALL_SIGNAL**2 * task.noise_cov,
        sensor=sensor,
    )


def _ideal_twin(task: Task) -> Task:
    sensor = task.sensor
    if sensor is not None:
        sensor = dataclasses.replace(sensor, network=transparent_network())
    return task.changed(network=transparent_network(), sensor=sensor)


def settling_notes(
    policies: Mapping[str, Policy],
    outcomes: Mapping[str, Outcome],
    task: Task,
    *,
    horizon: int,
    first_seed: int,
) -> list[str]:
    """For policies whose first episodes were watched."""
    notes = []
    for name, policy in policies.items():
        outcome = outcomes[name]
        if horizon < _FEWEST_STEPS or not may_not_settle(task, outcome.saturations > 0):
            continue
        policy_task = task_for(policy, task)
        fails, _ = judge_settling(
            policy,
            policy_task,
            outcome.ending,
            steps=horizon,
            first_seed=first_seed,
            sizes=usual_sizes(policy_task),
        )
        if fails.any():
            notes.append(
                f"{name} does not settle in {fails.sum():,} of the first {len(fails):,} episodes: "
                "they stay far larger than the delay and the noise explain, or mostly at the input "
                "limit. They do not crash, so they are not among the failures."
            )
    return notes
