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
from ncs_gym.loop.task import Task
from ncs_gym.networks.models import ReplayNetwork
from ncs_gym.plants.plant import MAX_MAGNITUDE, LinearPlant, spectral_radius
from ncs_gym.survival.judge import fates_of, running_away
from ncs_gym.survival.runs import Runs
from ncs_gym.survival.settling import with_nonlinear_noise
from ncs_gym.survival.sizes import sizes_under, usual_loop, usual_sizes
from ncs_gym.survival.thresholds import THRESHOLDS


@dataclass(frozen=True)
class Trial:
    """Long simulations of a controller, as in a report's `long_runs`.

    Attributes:
        runs: How many runs there were.
        steps: The length of each run.
        failures: Runs that lose the plant: they crash at a limit that the user set, run away, or do
            not settle.
        episode_cost: The mean cost of a run's first steps, as many as an episode has.
        long_run_cost: The mean cost of a step in a run's second half. Crashed runs count in full.
        worst_state: The index of the state that strayed furthest, against its usual size.
        worst_value: How far it strayed from the set-point's steady state, or from 0.
        worst_excursion: That value divided by the state's usual size.
        saturation_share: The share of steps in which an input was at its limit.
        still_growing: Whether the runs' second halves stray clearly further than their first.
        unsettled: Those of the `failures` that stay near, as a rod does that has fallen and hangs.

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
    unsettled: int = 0

    @property
    def holds(self) -> bool:
        return self.disturbed and not self.failures and not self.still_growing

    @property
    def disturbed(self) -> bool:
        return self.worst_value > 0

    def __str__(self) -> str:
        if not self.disturbed:
            return "the runs test nothing, as the plant starts at rest: give it a start or noise"
        remark = ""
        if self.unsettled:
            remark = f", {self.unsettled:,} of them by not settling"
        elif self.still_growing and not self.failures:
            remark = ", but some are still growing"
        return (
            f"{self.failures:,} of {self.runs:,} runs of {self.steps:,} steps lose the plant"
            f"{remark}. The worst excursion is |x[{self.worst_state}]| = {self.worst_value:.3g}, "
            f"{self.worst_excursion:.3g} times its usual size, and the input saturates in "
            f"{self.saturation_share:.2%} of steps"
        )


def run_length(task: Task, controller: Controller | None = None) -> int:
    """The steps of a long run: many time constants of the loop without a network."""
    loops = [usual_loop(task)]
    if isinstance(controller, Compensator):
        loops.append(controller.ideal_step)
    slowest_rate = min(abs(1 - spectral_radius(loop)) for loop in loops)
    steps = THRESHOLDS.time_constants / max(slowest_rate, 1e-9)
    # The second half of a run should come after the last set-point and load.
    for schedule in task.schedules.values():
        steps = max(steps, 2 * schedule.steps.max(initial=0))
    rounded_up = THRESHOLDS.shortest_run * math.ceil(steps / THRESHOLDS.shortest_run)
    return min(rounded_up, THRESHOLDS.longest_run)


def long_runs(controller: Controller, task: Task, horizon: int) -> Trial:
    task = task_for(controller, task)
    steps = run_length(task, controller)
    sizes = usual_sizes(task)
    if isinstance(controller, Compensator) and spectral_radius(controller.ideal_step) < 1:
        sizes = np.fmax(sizes, sizes_under(controller))  # it need not aim for what LQR does
    while True:
        trial, is_open = _run_trial(controller, task, horizon=horizon, steps=steps, sizes=sizes)
        if trial.failures or not is_open or 2 * steps > THRESHOLDS.longest_follow_up:
            return trial
        # A slow divergence or recovery, or a long spell of bad delays, takes longer to show.
        steps *= 2


def _run_trial(
    controller: Controller, task: Task, horizon: int, steps: int, sizes: Array
) -> tuple[Trial, bool]:
    """The trial, and whether longer runs may end otherwise."""
    half = steps // 2
    episode_end = min(horizon, half)
    task, runs = _spread_over_traces(task, half)
    rollout = start_runs(controller, task, steps=steps, runs=runs, sizes=sizes)
    tally = rollout.tally

    early_peaks = np.zeros(task.states)
    late_peaks = np.zeros(task.states)
    for step in range(1, steps + 1):
        counted = tally.counting.copy()
        rollout.advance(1)
        peaks = early_peaks if step <= half else late_peaks
        np.fmax(peaks, np.abs(rollout.deviations * counted).max(axis=1), out=peaks)
        if step == episode_end:
            episode_costs = tally.costs.copy()
        if step == half:
            first_half_costs = tally.costs.copy()

    # A crashed run keeps all its cost.
    second_half_costs = tally.costs - first_half_costs * ~tally.ended
    peaks = np.fmax(np.maximum(early_peaks, late_peaks), np.abs(tally.last_states).max(axis=1))
    if running_away(rollout.task, tally, sizes).any() and not isinstance(task.plant, LinearPlant):
        sizes = with_nonlinear_noise(rollout, sizes)
    early_excursion = (early_peaks / sizes).max()
    late_excursion = (late_peaks / sizes).max()
    excursions = peaks / sizes
    worst = int(excursions.argmax())
    has_grown = late_excursion > max(THRESHOLDS.growth * early_excursion, THRESHOLDS.notable_growth)
    fates = fates_of(rollout, sizes)
    trial = Trial(
        runs=runs,
        steps=steps,
        failures=int(fates.lost.sum()),
        episode_cost=float(episode_costs.mean()),
        long_run_cost=float(second_half_costs.mean()) / half,
        worst_state=worst,
        worst_value=float(peaks[worst]),
        worst_excursion=float(excursions[worst]),
        saturation_share=float(tally.saturated_steps.sum() / tally.steps.sum()),
        still_growing=bool(has_grown),
        unsettled=int(fates.unsettled.sum()),
    )
    return trial, trial.still_growing or bool(fates.is_unfinished.any())


def _spread_over_traces(task: Task, half: int) -> tuple[Task, int]:
    """The task with its traces replayed evenly, and enough runs to cover them in `half` steps."""
    runs = THRESHOLDS.runs
    if task.sensor and isinstance(task.sensor.network, ReplayNetwork):
        # Where both links replay one trace, an outage then hits both at once.
        delays = task.sensor.network.delays
        runs = max(runs, math.ceil(len(delays) / half))
        task = task.changed(sensor=dataclasses.replace(task.sensor, network=_EvenReplay(delays)))
    if isinstance(task.network, ReplayNetwork):
        delays = task.network.delays
        runs = max(runs, math.ceil(len(delays) / half))
        task = task.changed(network=_EvenReplay(delays))
    return task, runs


def start_runs(controller: Controller, task: Task, steps: int, runs: int, sizes: Array) -> Runs:
    """Long runs at their first step. `sizes` are the states' usual ones."""
    if task.has_default_state_limit:  # which means something else in each unit
        task = task.changed(state_limit=np.minimum(THRESHOLDS.hopeless * sizes, MAX_MAGNITUDE))
    # VCI's recursive form is the faster one.
    policy = controller.recursive if isinstance(controller, VirtualControlInputs) else controller
    return Runs(policy, task, horizon=steps, keys=episode_keys(0, runs))


def without_input_limit(task: Task) -> Task:
    wide = np.minimum(1e9 * task.input_unit, MAX_MAGNITUDE)
    return task.changed(max_input=wide, min_input=-wide)


class _EvenReplay(ReplayNetwork):
    """The runs start at even offsets, so their second halves leave out no part of the trace."""

    def start(self, uniforms: Array) -> Array:
        return super().start(np.arange(len(uniforms)) / len(uniforms))
