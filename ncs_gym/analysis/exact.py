"""Exact costs and stability for a set of controllers."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from ncs_gym import storage
from ncs_gym.analysis.advice import advise
from ncs_gym.analysis.figures import (
    Figures,
    figures_of,
    is_hopeless,
    loss_note,
    outage_note,
    outgrows_outages,
    stand_in,
)
from ncs_gym.analysis.long_runs import Trial, long_runs, without_input_limit
from ncs_gym.analysis.packet_length import NO_SWEEP, LengthSweep, sweep_for_advice, with_length
from ncs_gym.checks import InputError
from ncs_gym.controllers import Controller
from ncs_gym.controllers.base import task_for
from ncs_gym.controllers.compensator import Compensator
from ncs_gym.controllers.estimator import Estimated
from ncs_gym.controllers.optimal import OptimalFinite
from ncs_gym.evaluation.caveats import (
    POOR_GUIDE,
    drops_late_packets,
    floor_if_it_holds,
    late_notes,
    limit_notes,
    links_of,
    measured_notes,
    runaway_notes,
    weight_notes,
)
from ncs_gym.evaluation.rollouts import run_paired
from ncs_gym.loop.task import Task
from ncs_gym.networks.models import IndependentNetwork
from ncs_gym.reports.policy_tables import notes_with_floor, result_of
from ncs_gym.reports.progress import Progress, no_progress, part_of
from ncs_gym.reports.tables import Table, env_title, number
from ncs_gym.theory import NotStabilisableError, UndecidedError, age_law
from ncs_gym.theory.moments import STABLE_BELOW
from ncs_gym.theory.riccati import bearable_loss
from ncs_gym.theory.true_age import is_markov
from ncs_gym.user_envs.scenario import Scenario

_CHECK_STEPS = 75_000  # simulated, to see whether limits and crashes matter
_CHECK_NUMBERS = 30_000
_INDEPENDENT = "delays were independent"

Design = Controller | Callable[[Task], Controller]
"""A fixed controller, or a way to design one for any packet length."""


@dataclass(frozen=True)
class ExactResult:
    """One policy's figures in an `Analysis`.

    Attributes:
        policy: Its name.
        expected_cost: Of an episode.
        long_run_cost: Of a step, once the start is forgotten. This and the next two are None for
            gains that change with time.
        spectral_radius: The factor by which the state's second moments grow in a step.
        stable: Whether that radius is below 1.
        packet_length: The figures for each packet length. Its `shortest_stable` and
            `shortest_near_best` are the table's "stable from" and "recommended".
        stand_in: What the figures assume that is not so, such as "delays were independent".
        verdict: As the table gives it. It is "stable" or "unstable" alone only where that is
            certain.
        long_runs: Simulations at the recommended length or, for a python-control or SciPy
            controller, at the env's.

    Examples:
        >>> ncs_gym.analyze("vci", packet_lengths=False)["vci"].spectral_radius < 1
        True
    """

    policy: str
    expected_cost: float
    long_run_cost: float | None
    spectral_radius: float | None
    stable: bool | None
    packet_length: LengthSweep | None = None
    stand_in: str | None = None
    verdict: str = "-"
    long_runs: Trial | None = None

    def cells(self) -> list[str]:
        def marked(cell: str) -> str:
            return f"{cell} (stand-in)" if self.stand_in and cell != "-" else cell

        stable_from, recommended = _length_cells(self.packet_length)
        return [
            marked(number(self.spectral_radius, 5)),
            self.verdict,
            marked(number(self.expected_cost, 3)),
            marked(number(self.long_run_cost, 4)),
            marked(stable_from),
            recommended,
        ]


@dataclass(frozen=True)
class Analysis:
    """What `analyze` returns. Print it for a table. `analysis["vci"]` is an `ExactResult`.

    Attributes:
        env: The env's id.
        settings: The keywords that it was made with.
        max_episode_steps: The length of an episode.
        options: Those given to the reference controllers.
        sequence_length: The entries in the env's packets.
        exact: False if some policy's figures hold only for a simpler model. Its `stand_in` says
            which.
        floor: The least expected cost that any policy can have, where that is known.
        notes: Sentences on what the figures do and do not show.
        results: One for each policy.
        bearable_loss: The share of independent losses beyond which no controller holds the plant.
        empty_share: The share of steps in which the actuator's buffer is empty.
        trace_sha256: The checksum of each measured network, by its keyword.

    Examples:
        >>> analysis = ncs_gym.analyze("vci", packet_lengths=False)
        >>> analysis.exact, round(analysis.floor)
        (True, 344)
    """

    env: str
    settings: dict[str, Any]
    max_episode_steps: int
    options: dict[str, Any]
    sequence_length: int
    exact: bool
    floor: float | None
    notes: list[str]
    results: list[ExactResult]
    bearable_loss: float | None = None
    empty_share: float | None = None
    trace_sha256: dict[str, str] = dataclasses.field(default_factory=dict)

    def __getitem__(self, policy: str) -> ExactResult:
        return result_of(policy, self.results)

    def to_dict(self) -> dict[str, Any]:
        results = [dataclasses.asdict(result) for result in self.results]
        return storage.record("analysis", **{**vars(self), "results": results})

    def table(self) -> Table:
        rows = [[result.policy, *result.cells()] for result in self.results]
        header = ["policy", "radius", "mean square", "episode cost", "long-run cost a step"]
        return Table(
            f"{env_title(self.env, self.settings)}: packets of S = {self.sequence_length} entries",
            [*header, "stable from", "recommended"],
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
    results, controllers, notes = [], {}, _network_notes(task)
    for index, (name, design) in enumerate(designs.items()):
        try:
            controllers[name] = design if isinstance(design, Controller) else design(task)
            figures = figures_of(controllers[name], task, horizon)
        except NotStabilisableError as error:
            # Only controllers that design for independent delays and a known age refuse so.
            assumed = None if isinstance(task.network, IndependentNetwork) else _INDEPENDENT
            figures = Figures(math.inf, math.inf, None, False, assumed)
            notes.append(f"{name}: {f'if {assumed}, ' if assumed else ''}{error}.")
        except UndecidedError as error:
            figures = Figures(math.nan, undecided=str(error))
        if figures.undecided:
            notes.append(f"{name} is undecided: {figures.undecided}.")
        sweep, trial, own_task = None, None, task_for(controllers.get(name), task)
        verdict, remarks = _verdict(figures, controllers.get(name), own_task), list[str]()
        if isinstance(design, Compensator):
            figures, verdict, trial, remarks = _tried(design, task, horizon, figures, verdict)
        elif packet_lengths and not isinstance(design, Controller):
            part = part_of(progress, index, len(designs))
            sweep, trial, remarks = _checked_sweep(design, own_task, horizon, figures, part)
        notes += [f"{name}: {remark}" for remark in remarks]
        results.append(ExactResult(name, *figures[:4], sweep, figures.stand_in, verdict, trial))
    if estimated := any(isinstance(own, Estimated) for own in controllers.values()):
        notes.append("With a sensor link, these controllers have no exact costs: use evaluate.")
    for assumed in dict.fromkeys(result.stand_in for result in results if result.stand_in):
        notes.append(
            f"The theory does not apply exactly here. A stand-in figure is what would hold if "
            f"{assumed}. Use evaluate for the env's own costs."
        )
    floor, floor_notes = floor_if_it_holds(task, horizon)
    episodes = max(min(500, _CHECK_STEPS // horizon, _CHECK_NUMBERS // task.observation_size), 20)
    outcomes = run_paired(controllers, task, horizon, episodes, 0)
    return Analysis(
        **scenario.describe(),
        options=dict(options or {}),
        sequence_length=task.sequence_length,
        exact=not estimated and not any(result.stand_in for result in results),
        floor=floor,
        notes=notes
        + floor_notes
        + weight_notes(task)
        + limit_notes(outcomes, task, POOR_GUIDE)
        + runaway_notes(outcomes),
        results=results,
        trace_sha256=scenario.digests,
        bearable_loss=bearable_loss(task),
        empty_share=float(age_law(task.network, task.sequence_length)[-1]),
    )


def _network_notes(task: Task) -> list[str]:
    S = task.sequence_length
    empty = (
        "The actuator holds a packet's last entry" if task.packets.holds else "The buffer is empty"
    )
    used_up = f"{empty} in {age_law(task.network, S)[-1]:.2%} of steps. "
    always_holds = task.packets.holds and S == 1
    notes = [loss_note(task) if always_holds else used_up + loss_note(task)]
    if outgrows_outages(task):
        notes.append(outage_note(task))
    return notes + measured_notes(task.measured, task.dt) + late_notes(links_of(task))


def _verdict(figures: Figures, controller: Controller | None, task: Task) -> str:
    if figures.stable is None and isinstance(controller, Estimated):
        return "not known: use evaluate"
    if figures.stable is None:
        return "undecided" if figures.undecided else "-"
    word = "stable" if figures.stable else "unstable"
    if is_hopeless(task) and not drops_late_packets(task):
        return word
    if abs((figures.spectral_radius or 0) - 1) <= 1 - STABLE_BELOW:
        word = "marginal"
    return f"{word} if {figures.stand_in}" if figures.stand_in else word


def _tried(
    own: Compensator, task: Task, horizon: int, figures: Figures, verdict: str
) -> tuple[Figures, str, Trial, list[str]]:
    """On a trace, or a user's network model, the theory is a stand-in and long runs judge."""
    trial = long_runs(own, task, horizon)
    remarks = [f"{trial}."]
    if all(is_markov(network) for _, network in links_of(task).values()):
        if figures.stable and trial.disturbed and not trial.holds:
            verdict = f"{verdict} without the limits; runs lose the plant"
        elif verdict == "unstable" and trial.holds:
            remarks.append("the runs are too short for the instability, or the limit bounds it.")
        return figures, verdict, trial, remarks
    if not trial.disturbed:
        return figures._replace(stable=None), "undecided", trial, remarks
    # The input limit can turn an instability into a lasting oscillation.
    unlimited = without_input_limit(task)
    free = long_runs(own.on(unlimited), unlimited, horizon) if trial.saturation_share else trial
    if not (trial.holds and free.holds):
        if trial.holds:
            remarks.append(f"only the input limit bounds it. Without that, {free}.")
        elif free.holds:
            remarks.append("without the input limit, the runs would hold.")
        figures, verdict = figures._replace(stable=False), "does not survive the long runs"
    elif figures.stable:
        verdict = "survives the long runs"
    else:
        return (
            figures._replace(stable=None),
            f"undecided: the runs hold, but {verdict}",
            trial,
            remarks,
        )
    if drops_late_packets(task):
        verdict += " if the latest packets were lost"
    return figures, verdict, trial, remarks


def _checked_sweep(
    design: Callable[[Task], Controller],
    task: Task,
    horizon: int,
    figures: Figures,
    progress: Progress,
) -> tuple[LengthSweep, Trial | None, list[str]]:
    sweep, remarks = sweep_for_advice(design, task, horizon, progress), []
    exact = bool(sweep.points) and not (figures.stand_in or stand_in(task, knows_age=False))
    if not sweep.complete:
        remarks.append(
            f"the theory tried lengths up to the limit of {len(sweep.points)}, "
            "and longer packets may do better."
        )
    length, trial = sweep.shortest_near_best, None
    if not (_is_timed(design, task) or (length is None and exact)):
        length, trial, reason = advise(design, task, horizon, sweep, exact)
        remarks.append(
            f"with a length of {length}, {trial}."
            if length
            else f"no length is recommended. {reason}"
        )
    shown = NO_SWEEP if task.sensor else sweep  # whose costs leave out the sensor's noise
    return dataclasses.replace(shown, shortest_near_best=length), trial, remarks


def _is_timed(design: Callable[[Task], Controller], task: Task) -> bool:
    """Whether the controller is made for one episode, and so has no long run."""
    with contextlib.suppress(InputError):
        return isinstance(design(with_length(task.without_sensor, 1)), OptimalFinite)
    return False
