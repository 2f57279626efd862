"""Runs whose last quarter is watched, and their twins: the same episodes on a simpler task."""

import dataclasses
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.loop.schedule import Schedule, Tracking
from ncs_gym.loop.tally import Tally
from ncs_gym.loop.task import Task
from ncs_gym.plants.plant import LinearPlant
from ncs_gym.plants.steady_state import SteadyStates
from ncs_gym.policies.protocol import Policy
from ncs_gym.rollout import Rollout
from ncs_gym.survival.thresholds import THRESHOLDS

# A loop is linear for signals this small, whatever its policy and its limit. So the linear twin
# needs no other controller. A power of 2 rounds nothing.
SMALL_SIGNAL = 2.0**-20


class Ending(NamedTuple):
    """How runs spend their last quarter. The runs lie on the last axis."""

    levels: Array
    """Each state's root mean square."""
    swings: Array
    """Each state's standard deviation."""
    is_shrinking: Array
    """For each state: whether its peak is below that of the quarter before."""
    saturation: Array
    """The share of steps with an input at its limit."""
    crashed: Array


class _Watch:
    """Gathers the `Ending` of the first `runs` of a batch, which last `horizon` steps."""

    def __init__(self, states: int, runs: int, horizon: int) -> None:
        self._runs = runs
        self._quarter = max(horizon // 4, 1)
        self._steps_left = horizon
        self._earlier_peaks = np.zeros((states, runs))
        self._peaks = np.zeros((states, runs))
        self._sums = np.zeros((states, runs))
        self._squares = np.zeros((states, runs))

    def add(self, states: Array) -> None:
        self._steps_left -= 1
        if not self._runs or self._steps_left >= 2 * self._quarter:
            return
        sizes = np.abs(states[:, : self._runs])
        if self._steps_left >= self._quarter:
            np.maximum(self._earlier_peaks, sizes, out=self._earlier_peaks)
        else:
            np.maximum(self._peaks, sizes, out=self._peaks)
            self._sums += states[:, : self._runs]
            self._squares += sizes**2

    def ending(self, tally: Tally) -> Ending:
        mean_squares = self._squares / self._quarter
        means = self._sums / self._quarter
        swings = np.sqrt((mean_squares - means**2).clip(0))
        least_drop = np.maximum(
            THRESHOLDS.drop_of_peak * self._peaks, THRESHOLDS.drop_of_swing * swings
        )
        return Ending(
            levels=np.sqrt(mean_squares),
            swings=swings,
            is_shrinking=self._earlier_peaks - self._peaks > least_drop,
            saturation=tally.late_saturation[: self._runs],
            crashed=tally.ended[: self._runs],
        )


class Runs(Rollout):
    """A rollout whose first `watched` episodes, or all, have an `Ending`. It plays on demand."""

    def __init__(
        self, policy: Policy, task: Task, horizon: int, keys: Array, watched: int | None = None
    ) -> None:
        super().__init__(policy, task, horizon, keys)
        self._watch = _Watch(task.states, len(keys) if watched is None else watched, horizon)

    def _after_step(self) -> None:
        self._watch.add(self._loop.deviation)

    @cached_property
    def noisy(self) -> Ending:
        return self._watch.ending(self.advance(self.horizon))

    @cached_property
    def calm(self) -> Ending:
        """The ending after another `horizon` steps without noise, which a new `tally` counts."""
        crashed_before = self.noisy.crashed
        keys = self.tally.keys
        self.tally = self._loop.tally = Tally(self.task, len(keys), self.horizon)
        self.tally.restart(np.arange(len(keys)), keys, scripted=False)
        self._watch = _Watch(self.task.states, len(keys), self.horizon)
        self._loop.stop_noise()
        ending = self._watch.ending(self.advance(self.horizon))
        return ending._replace(crashed=crashed_before | ending.crashed)

    @cached_property
    def ideal(self) -> "Runs":
        """The same episodes without a network."""
        return type(self)(self.policy, self.task.with_ideal_links, self.horizon, self.tally.keys)

    @cached_property
    def linear(self) -> "Runs":
        """The same episodes on the linear model, with every signal times `SMALL_SIGNAL`."""
        return type(self)(self.policy, _linear_twin(self.task), self.horizon, self.tally.keys)


def _linear_twin(task: Task) -> Task:
    sensor = task.sensor
    if sensor is not None:
        sensor = dataclasses.replace(sensor, noise_std=SMALL_SIGNAL * sensor.noise_std)
    plant = LinearPlant(task.plant.A, task.plant.B)
    tracking = task.tracking
    if tracking is not None:
        steady_states = SteadyStates(
            plant, tracking.matrix, Q=task.Q, R=task.R, limits=task.input_range
        )
        setpoints = tracking.setpoints.scaled(SMALL_SIGNAL)
        values = np.vstack([setpoints.values, steady_states.gain @ setpoints.values])
        tracking = Tracking(tracking.matrix, steady_states, Schedule(setpoints.steps, values))
    return task.changed(
        plant=plant,
        tracking=tracking,
        loads=task.loads and task.loads.scaled(SMALL_SIGNAL),
        max_input=task.input_unit,
        min_input=None,
        initial_state=SMALL_SIGNAL * task.initial_state,
        initial_spread=SMALL_SIGNAL * task.initial_spread,
        default_input=SMALL_SIGNAL * task.default_input,
        noise_cov=SMALL_SIGNAL**2 * task.noise_cov,
        sensor=sensor,
    )
