"""Runs that are long for the plant and cover the trace, in the env with all its limits."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.controllers import Controller
from ncs_gym.controllers.vci import VirtualControlInputs
from ncs_gym.evaluation.rollouts import Rollout, episode_keys, task_for
from ncs_gym.system.network import ReplayNetwork
from ncs_gym.system.plant import spectral_radius
from ncs_gym.system.task import Task

MOST_FAILURES = 0.01
_RUNS, _FEWEST_STEPS, _MOST_STEPS = 400, 1000, 10_000
_TIME_CONSTANTS = 20


class Trial(NamedTuple):
    runs: int
    steps: int
    failures: int
    episode_cost: float
    """Of a run's first steps, as many as an episode has."""
    long_run_cost: float
    """A step, over a run's second half. A run that fails counts with all of its cost."""

    @property
    def holds(self) -> bool:
        return self.failures <= MOST_FAILURES * self.runs

    def __str__(self) -> str:
        return f"{self.failures:,} of {self.runs:,} runs of {self.steps:,} steps fail"


def run_length(task: Task) -> int:
    """Many time constants of the loop without a network."""
    slowest = spectral_radius(task.plant.A - task.plant.B @ task.lqr_gain)
    wanted = _TIME_CONSTANTS / max(1 - slowest, 1e-9)
    return min(_FEWEST_STEPS * math.ceil(wanted / _FEWEST_STEPS), _MOST_STEPS)


def long_runs(controller: Controller, task: Task, horizon: int) -> Trial:
    task, runs, steps = task_for(controller, task), _RUNS, run_length(task)
    half = steps // 2
    if isinstance(task.network, ReplayNetwork):
        runs = max(runs, math.ceil(len(task.network.delays) / half))
        task = task.on_network(_EvenReplay(task.network.delays))
    if task.sensor and isinstance(task.sensor.network, ReplayNetwork):
        # Where both links replay one trace, an outage then hits both at once.
        runs = max(runs, math.ceil(len(task.sensor.network.delays) / half))
        sensor = dataclasses.replace(task.sensor, network=_EvenReplay(task.sensor.network.delays))
        task = dataclasses.replace(task, sensor=sensor)
    rollout, first = begin(controller, task, steps, runs), min(horizon, half)
    episode_cost = float(rollout.advance(first).costs.mean())
    early = rollout.advance(half - first).costs.copy()
    tally = rollout.advance(steps - half)
    late = tally.costs - early * ~tally.ended
    return Trial(runs, steps, int(tally.ended.sum()), episode_cost, float(late.mean()) / half)


def begin(controller: Controller, task: Task, steps: int, runs: int) -> Rollout:
    quick = controller.recursive if isinstance(controller, VirtualControlInputs) else controller
    return Rollout(quick, task, steps, episode_keys(0, runs))


class _EvenReplay(ReplayNetwork):
    """The runs start at even offsets, so their second halves leave out no part of the trace."""

    def start(self, uniforms: Array) -> Array:
        return super().start(np.arange(len(uniforms)) / len(uniforms))
