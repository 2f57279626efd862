"""Runs that are long for the plant and cover the trace, with the input limit."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.controllers import Controller
from ncs_gym.controllers.base import task_for
from ncs_gym.controllers.compensator import Compensator
from ncs_gym.controllers.vci import VirtualControlInputs
from ncs_gym.envs.seeds import episode_keys
from ncs_gym.evaluation.rollouts import Rollout
from ncs_gym.loop.linear_task import NO_STATE_LIMIT
from ncs_gym.loop.runaway import usual_sizes
from ncs_gym.loop.tally import Tally
from ncs_gym.loop.task import Task
from ncs_gym.networks.models import ReplayNetwork
from ncs_gym.plants.plant import MAX_MAGNITUDE, spectral_radius

_RUNS, _FEWEST_STEPS, _MOST_STEPS = 400, 1000, 10_000
_TIME_CONSTANTS = 20
_GROWTH, _NOTABLE, _LONGEST_FOLLOW_UP = 1.3, 2.0, 40_000
_HOPELESS = 1e9  # times a state's usual size: such a run ends, so that its numbers stay finite


@dataclass(frozen=True)
class Trial:
    """Long simulations of a controller, as in a report's `long_runs`.

    Attributes:
        runs: How many there were.
        steps: The length of each.
        failures: Runs that lose the plant: they crash at a limit that the user set, or run away.
        episode_cost: Of a run's first steps, as many as an episode has.
        long_run_cost: Of a step, over a run's second half. A crashed run counts with all its cost.
        worst_state: The index of the state that strayed furthest, against its usual size.
        worst_value: How far it strayed.
        worst_excursion: That value divided by the state's usual size.
        saturation_share: The share of steps in which an input was at its limit.
        still_growing: Whether the runs' second halves stray clearly further than their first.

    Examples:
        >>> ncs_gym.analyze("vci", "NetworkedLinear-v0")["vci"].long_runs.failures
        0
    """

    runs: int
    steps: int
    failures: int
    episode_cost: float
    long_run_cost: float
    worst_state: int
    worst_value: float
    worst_excursion: float
    saturation_share: float
    still_growing: bool = False

    @property
    def holds(self) -> bool:
        return self.disturbed and not self.failures and not self.still_growing

    @property
    def disturbed(self) -> bool:
        return self.worst_value > 0

    def __str__(self) -> str:
        if not self.disturbed:
            return "the runs test nothing, as the plant starts at rest: give it a start or noise"
        growing = ", but some are still growing" if self.still_growing and not self.failures else ""
        return (
            f"{self.failures:,} of {self.runs:,} runs of {self.steps:,} steps lose the plant"
            f"{growing}. The worst excursion is |x[{self.worst_state}]| = {self.worst_value:.3g}, "
            f"{self.worst_excursion:.3g} times its usual size, and the input saturates in "
            f"{self.saturation_share:.2%} of steps"
        )


def run_length(task: Task, controller: Controller | None = None) -> int:
    """Many time constants of the loop without a network."""
    loops = [task.plant.A - task.plant.B @ task.lqr_gain]
    if isinstance(controller, Compensator):
        loops.append(controller.ideal_step)
    wanted = _TIME_CONSTANTS / max(min(abs(1 - spectral_radius(own)) for own in loops), 1e-9)
    return min(_FEWEST_STEPS * math.ceil(wanted / _FEWEST_STEPS), _MOST_STEPS)


def long_runs(controller: Controller, task: Task, horizon: int) -> Trial:
    task = task_for(controller, task)
    steps, sizes = run_length(task, controller), usual_sizes(task)
    if isinstance(controller, Compensator) and spectral_radius(controller.ideal_step) < 1:
        sizes = np.fmax(sizes, controller.ideal_sizes())  # it need not aim for what LQR does
    while True:
        trial = _runs(controller, task, horizon, steps, sizes)
        if trial.failures or not trial.still_growing or 2 * steps > _LONGEST_FOLLOW_UP:
            return trial
        steps *= 2  # a slow divergence, or a long spell of bad delays, takes longer to show


def _runs(controller: Controller, task: Task, horizon: int, steps: int, sizes: Array) -> Trial:
    runs, half = _RUNS, steps // 2
    if task.sensor and isinstance(task.sensor.network, ReplayNetwork):
        # Where both links replay one trace, an outage then hits both at once.
        runs = max(runs, math.ceil(len(task.sensor.network.delays) / half))
        sensor = dataclasses.replace(task.sensor, network=_EvenReplay(task.sensor.network.delays))
        task = task.changed(sensor=sensor)
    if isinstance(task.network, ReplayNetwork):
        runs = max(runs, math.ceil(len(task.network.delays) / half))
        task = task.on_network(_EvenReplay(task.network.delays))
    rollout, costs = begin(controller, task, steps, runs, sizes), {}
    tally, halves = rollout.tally, np.zeros((2, task.states))
    for step in range(1, steps + 1):
        counted = tally.counting.copy()
        rollout.advance(1)
        own = halves[int(step > half)]
        np.fmax(own, np.abs(rollout.states * counted).max(axis=1), out=own)
        if step in (min(horizon, half), half):
            costs[step] = tally.costs.copy()
    early, late = (halves / sizes).max(axis=1)
    peaks = np.fmax(halves.max(axis=0), np.abs(tally.last_states).max(axis=1))
    worst = int((peaks / sizes).argmax())
    return Trial(
        runs,
        steps,
        int(lost(tally, sizes).sum()),
        float(costs[min(horizon, half)].mean()),
        float((tally.costs - costs[half] * ~tally.ended).mean()) / half,
        worst,
        float(peaks[worst]),
        float(peaks[worst] / sizes[worst]),
        float(tally.saturated_steps.sum() / tally.steps.sum()),
        bool(late > max(_GROWTH * early, _NOTABLE)),
    )


def begin(controller: Controller, task: Task, steps: int, runs: int, sizes: Array) -> Rollout:
    if (task.state_limit == NO_STATE_LIMIT).all():  # which means something else in each unit
        task = task.changed(state_limit=np.minimum(_HOPELESS * sizes, MAX_MAGNITUDE))
    quick = controller.recursive if isinstance(controller, VirtualControlInputs) else controller
    return Rollout(quick, task, steps, episode_keys(0, runs))


def lost(tally: Tally, sizes: Array) -> Array:
    return tally.ended | tally.running_away(sizes)


def without_input_limit(task: Task) -> Task:
    return dataclasses.replace(task, max_input=np.minimum(1e9 * task.max_input, MAX_MAGNITUDE))


class _EvenReplay(ReplayNetwork):
    """The runs start at even offsets, so their second halves leave out no part of the trace."""

    def start(self, uniforms: Array) -> Array:
        return super().start(np.arange(len(uniforms)) / len(uniforms))
