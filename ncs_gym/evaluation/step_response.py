"""Overshoot, settling time and the remaining error, from episodes without their noise."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ncs_gym import wording
from ncs_gym.checks import Array
from ncs_gym.controllers.base import task_for
from ncs_gym.envs.seeds import episode_keys
from ncs_gym.loop.schedule import Tracking
from ncs_gym.loop.task import Task
from ncs_gym.notes import Note
from ncs_gym.policies.protocol import Policy
from ncs_gym.reports.tables import counted
from ncs_gym.rollout import Rollout

_EPISODES = 100
_MOST_NUMBERS = 10_000_000  # in the responses that are kept
_BAND = 0.02  # of the response's size
_CALM_SHARE = 0.2  # of the steps. A response has a final value if it is within the band so long


class StepFigures(NamedTuple):
    """A step response's figures, as medians over the episodes. None means no finite median."""

    overshoot: float | None = None
    settling_time: float | None = None
    remaining_error: float | None = None


def first_step(task: Task, horizon: int) -> tuple[int, int] | None:
    """The span from the first set-point change to the next set-point or load change, or the end."""
    assert task.tracking is not None
    changes = task.tracking.setpoints.true_changes
    if not len(changes) or changes[0] >= horizon:
        return None
    ends = np.concatenate([changes, task.loads.true_changes if task.loads else [], [horizon]])
    return int(changes[0]), int(ends[ends > changes[0]].min())


def step_figures(
    policy: Policy, task: Task, *, horizon: int, episodes: int, first_seed: int
) -> tuple[StepFigures, list[Note]]:
    """The figures of the response to the first step, and notes on what their medians hide."""
    task = _without_noise(task_for(policy, task))
    tracking = task.tracking
    assert tracking is not None
    affordable = max(_MOST_NUMBERS // (horizon * task.setpoint_size), 1)
    keys = episode_keys(first_seed, min(episodes, _EPISODES, affordable))
    outputs = _tracked_outputs(Rollout(policy, task, horizon, keys), tracking)

    errors = np.abs(outputs[-1] - tracking.setpoints.at(horizon - 1)[:, None])
    span = first_step(task, horizon)
    if span is None:
        return StepFigures(remaining_error=_median_of_worst(errors)), []
    begin, end = span
    setpoint = tracking.setpoints.at(begin)
    stepped = setpoint != 0
    overshoots, steps = _of_responses(outputs[begin : end + 1, stepped], setpoint[stepped, None])
    figures = StepFigures(
        overshoot=_median_of_worst(overshoots),
        settling_time=_median_of_worst(task.dt * steps),
        remaining_error=_median_of_worst(errors),
    )
    unsettled = int(np.isinf(steps).any(axis=0).sum())
    if not unsettled:
        return figures, []
    return figures, [wording.NO_SETTLING_TIME(count=unsettled, episodes=len(keys))]


def _without_noise(task: Task) -> Task:
    sensor = task.sensor
    if sensor is not None:
        sensor = dataclasses.replace(sensor, noise_std=0 * sensor.noise_std)
    return task.changed(noise_cov=0, sensor=sensor)


def _tracked_outputs(rollout: Rollout, tracking: Tracking) -> Array:
    """The rollout's tracked outputs, as (steps + 1, outputs, episodes). NaN from a crash on."""
    outputs = [tracking.matrix @ rollout.states]
    for _ in range(rollout.horizon):
        crashed = rollout.advance(1).ended
        outputs.append(np.where(crashed, np.nan, tracking.matrix @ rollout.states))
    return np.array(outputs)


def _of_responses(responses: Array, setpoint: Array) -> tuple[Array, Array]:
    """The overshoot in percent and the steps to settle, for responses along the first axis.

    As in python-control's `step_info`, both refer to the final value. Where a response has none,
    its overshoot refers to the set-point.
    """
    first = responses[0]
    last = responses[-1]
    is_outside = ~(np.abs(responses - last) < _BAND * np.abs(last - first))  # NaN is outside
    steps = (is_outside * np.arange(1, len(responses) + 1)[:, None, None]).max(axis=0)
    settles = steps <= (1 - _CALM_SHARE) * (len(responses) - 1)
    final = np.where(settles, last, setpoint)
    with np.errstate(divide="ignore", invalid="ignore"):
        overshoots = 100 * ((responses - final) / (final - first)).max(axis=0).clip(min=0)
    return overshoots, np.where(settles, steps, np.inf)


def _median_of_worst(figures: Array) -> float | None:
    """The median of each episode's worst figure in (outputs, episodes). NaN counts as worst."""
    median = float(np.median(np.where(np.isnan(figures), np.inf, figures).max(axis=0)))
    return median if math.isfinite(median) else None


def method_note(task: Task, horizon: int) -> Note:
    span = first_step(task, horizon)
    if span is None:
        return wording.STEP_METHOD(episodes=_EPISODES, span=wording.NO_STEP())
    begin, end = span
    unit = "seconds" if task.has_dt else "steps"
    measured = wording.STEP_SPAN(band=_BAND, unit=unit, steps=counted(end - begin, "step"))
    return wording.STEP_METHOD(episodes=_EPISODES, span=measured)


def signal_notes(task: Task, horizon: int) -> list[Note]:
    return [
        wording.SIGNAL_NEVER_MET(
            steps=counted(horizon, "step"), step=schedule.steps[-1], keyword=name
        )
        for name, schedule in task.schedules.items()
        if (schedule.steps >= horizon).any()
    ]
