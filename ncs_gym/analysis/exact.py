"""Exact costs and stability for a set of controllers."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from ncs_gym import storage
from ncs_gym.analysis.packet_length import LengthSweep, sweep_lengths
from ncs_gym.controllers import Controller
from ncs_gym.evaluation.caveats import broken_assumption, floor_if_it_holds, limit_notes
from ncs_gym.evaluation.policy_report import notes_with_floor, result_of
from ncs_gym.evaluation.progress import Progress, no_progress, part_of
from ncs_gym.evaluation.rollouts import run_paired, task_for
from ncs_gym.evaluation.scenario import Scenario, env_title
from ncs_gym.evaluation.tables import Table, number
from ncs_gym.system.task import Task
from ncs_gym.theory import NotStabilisableError, closed_loop

_CHECK_STEPS = 75_000  # simulated, to see whether limits and crashes matter

Design = Controller | Callable[[Task], Controller]
"""A fixed controller, or a way to design one for any packet length."""


@dataclass(frozen=True)
class ExactResult:
    policy: str
    expected_cost: float
    """Of an episode."""
    long_run_cost: float | None
    """A step. This and the next two are None for gains that change with time."""
    spectral_radius: float | None
    stable: bool | None
    packet_length: LengthSweep | None = None


@dataclass(frozen=True)
class Analysis:
    """Print it for a table; `analysis["vci"]` is one policy's `ExactResult`."""

    env: str
    settings: dict[str, Any]
    max_episode_steps: int
    options: dict[str, Any]
    sequence_length: int
    exact: bool
    """False if the figures are only those of the linear model with independent delays."""
    floor: float | None
    notes: list[str]
    results: list[ExactResult]

    def __getitem__(self, policy: str) -> ExactResult:
        return result_of(policy, self.results)

    def to_dict(self) -> dict[str, Any]:
        results = [dataclasses.asdict(result) for result in self.results]
        return storage.record("analysis", **{**vars(self), "results": results})

    def table(self) -> Table:
        rows = [
            [
                result.policy,
                number(result.spectral_radius, 5),
                {True: "stable", False: "unstable", None: "-"}[result.stable],
                number(result.expected_cost, 3),
                number(result.long_run_cost, 4),
                *_length_cells(result.packet_length),
            ]
            for result in self.results
        ]
        header = ["policy", "radius", "mean square", "episode cost", "long-run cost a step"]
        return Table(
            f"{env_title(self.env, self.settings)}: packets of S = {self.sequence_length} entries",
            [*header, "stable from", "within 1% from"],
            rows,
            notes_with_floor(self.floor, self.notes),
        )

    def __str__(self) -> str:
        return str(self.table())


def _length_cells(sweep: LengthSweep | None) -> list[str]:
    if sweep is None:
        return ["-", "-"]
    timed = all(point.stable is None for point in sweep.points)
    near, stable = (
        "none" if length is None else f"S = {length}"
        for length in (sweep.shortest_near_best, sweep.shortest_stable)
    )
    return ["-" if timed else stable, near]


def analyze_designs(
    designs: Mapping[str, Design],
    scenario: Scenario,
    *,
    options: Mapping[str, Any] | None = None,
    packet_lengths: bool = True,
    progress: Progress = no_progress,
) -> Analysis:
    task, horizon = scenario.task, scenario.horizon
    results, controllers, notes = [], {}, []
    for name, design in designs.items():
        try:
            controllers[name] = design if isinstance(design, Controller) else design(task)
        except NotStabilisableError as error:
            results.append(ExactResult(name, math.inf, math.inf, None, False))
            notes.append(f"{name}: {error}.")
        else:
            results.append(_exact_result(name, controllers[name], scenario))
    floor, floor_notes = floor_if_it_holds(task, horizon)
    for index, (name, design) in enumerate(designs.items()):
        if packet_lengths and not isinstance(design, Controller):
            sweep = sweep_lengths(design, task, horizon, part_of(progress, index, len(designs)))
            results[index] = dataclasses.replace(results[index], packet_length=sweep)
            if not sweep.complete:
                notes.append(
                    f"{name}: lengths were tried up to the limit of {len(sweep.points)}, "
                    "and longer packets may do better."
                )
    if reason := broken_assumption(task):
        notes.append(
            f"The theory does not apply, as {reason}. These figures are for the linear model with "
            "independent delays of the same law; evaluate gives the true costs."
        )
    episodes = min(500, max(_CHECK_STEPS // horizon, 20))
    notes += floor_notes + limit_notes(run_paired(controllers, task, horizon, episodes, 0))
    return Analysis(
        **scenario.describe(),
        options=dict(options or {}),
        sequence_length=task.sequence_length,
        exact=reason is None,
        floor=floor,
        notes=notes,
        results=results,
    )


def _exact_result(name: str, controller: Controller, scenario: Scenario) -> ExactResult:
    loop = closed_loop(task_for(controller, scenario.task), controller.law)
    cost = loop.episode_cost(scenario.horizon)
    if loop.time_varying:
        return ExactResult(name, cost, None, None, None)
    return ExactResult(name, cost, loop.long_run_cost(), loop.spectral_radius, loop.stable)
