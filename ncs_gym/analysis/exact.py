"""Exact costs and stability for a set of controllers."""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

from ncs_gym.analysis.advice import advise
from ncs_gym.analysis.figures import (
    INDEPENDENT_DELAYS,
    Figures,
    empty_share,
    figures_of,
    is_hopeless,
    is_marginal,
    links_are_markov,
    loss_note,
    outage_note,
    outgrows_outages,
    stand_in,
    unstable_figures,
)
from ncs_gym.analysis.long_runs import Trial, long_runs, without_input_limit
from ncs_gym.analysis.mixtures import checked_cases, combined, mixture_note
from ncs_gym.analysis.packet_length import (
    NO_SWEEP,
    Designer,
    sweep_for_advice,
    with_length,
    without_costs,
)
from ncs_gym.analysis.report import Analysis, ExactResult
from ncs_gym.checks import InputError, Settings
from ncs_gym.controllers import Controller
from ncs_gym.controllers.base import task_for
from ncs_gym.controllers.compensator import Compensator
from ncs_gym.controllers.estimator import Estimated
from ncs_gym.controllers.linear import sign_notes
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
from ncs_gym.evaluation.settling import (
    JUDGED_EPISODES,
    judge_first_episodes,
    linearisation_misleads,
    settling_notes,
)
from ncs_gym.evaluation.step_response import signal_notes
from ncs_gym.loop.cases import Case, episodes_differ, with_draw
from ncs_gym.loop.system_plant import is_transfer_function
from ncs_gym.loop.task import Task
from ncs_gym.networks.models import IndependentNetwork
from ncs_gym.networks.settings import rounding_notes
from ncs_gym.plants.plant import LinearPlant
from ncs_gym.reports.progress import Progress, no_progress, part_of
from ncs_gym.theory import NotStabilisableError, UndecidedError
from ncs_gym.theory.riccati import bearable_loss
from ncs_gym.user_envs.scenario import Scenario

# A short simulation shows whether limits and crashes matter. These bound its episodes.
_CHECK_STEPS = 75_000  # in all
_CHECK_NUMBERS = 30_000  # in the observations of one step
_FEWEST_CHECK_EPISODES = 20
_MOST_CHECK_EPISODES = 500

Design = Controller | Designer
"""A fixed controller, or a way to design one for any packet length."""


class _Finding(NamedTuple):
    """What the analysis of one design gives."""

    result: ExactResult
    controller: Controller | None
    """None if it could not be designed."""
    notes: list[str]


class _Judgement(NamedTuple):
    """What the theory and the long runs say together."""

    stable: bool | None
    verdict: str
    remark: str | None = None


def analyze_designs(
    designs: Mapping[str, Design],
    scenario: Scenario,
    *,
    options: Settings | None = None,
    packet_lengths: bool = True,
    progress: Progress = no_progress,
) -> Analysis:
    task = scenario.task
    notes = _network_notes(task)
    cases = checked_cases(task) if episodes_differ(task) else []
    if cases:
        notes.insert(0, mixture_note(task, cases))
    if task.has_signals:
        notes.append(
            "Set-points and loads do not change a linear loop's stability. They do change its "
            "costs, and whether its input stays within the limits: use evaluate for those. "
            "Excursions count from the set-point's steady state."
        )
    notes += signal_notes(task, scenario.horizon)
    results = []
    controllers = {}
    for index, (name, design) in enumerate(designs.items()):
        part = part_of(progress, index, len(designs))
        if cases:
            finding = _analyze_cases(name, design, scenario, cases=cases, progress=part)
        else:
            finding = _analyze_design(
                name, design, scenario, packet_lengths=packet_lengths, progress=part
            )
        results.append(finding.result)
        notes += finding.notes
        if finding.controller is not None:
            controllers[name] = finding.controller

    estimated = any(isinstance(controller, Estimated) for controller in controllers.values())
    if estimated:
        notes.append("With a sensor link, these controllers have no exact costs: use evaluate.")
        if is_transfer_function(task.settings.get("system")):
            notes.append(
                "A transfer function has such a link, as only its outputs are measured. A "
                "state-space system shows its whole state."
            )
    assumptions = [result.stand_in for result in results if result.stand_in]
    for assumed in dict.fromkeys(assumptions):  # each once, in order
        notes.append(
            f"The theory does not apply exactly here. A stand-in figure is what would hold if "
            f"{assumed}. Use evaluate for the env's own costs."
        )
    floor, floor_notes = floor_if_it_holds(task, scenario.horizon)
    notes += floor_notes
    notes += weight_notes(task)
    notes += _simulation_notes(controllers, task, scenario.horizon)
    return Analysis(
        **scenario.describe(),
        options=dict(options or {}),
        sequence_length=task.sequence_length,
        exact=not (estimated or assumptions or task.variation),
        floor=floor,
        notes=notes,
        results=results,
        trace_sha256=scenario.digests,
        bearable_loss=None if task.variation else bearable_loss(task),
        empty_share=empty_share(task.network, task.sequence_length),
    )


def _analyze_cases(
    name: str, design: Design, scenario: Scenario, *, cases: list[Case], progress: Progress
) -> _Finding:
    """One controller, made for the whole task, in each case that an episode may draw."""
    task = scenario.task
    try:
        controller = design if isinstance(design, Controller) else design(task)
    except (NotStabilisableError, UndecidedError) as error:
        result = ExactResult(name, math.nan, None, None, stable=None, verdict="cannot be designed")
        return _Finding(result, None, [f"{name}: for the nominal plant and the mean law, {error}."])
    findings = []
    for done, case in enumerate(cases, start=1):
        one = dataclasses.replace(scenario, task=with_draw(task, case.draw))
        findings.append(
            _analyze_design(name, controller, one, packet_lengths=False, progress=no_progress)
        )
        progress(done, len(cases))
    result, remarks = combined(task, cases, [finding.result for finding in findings])
    if result.long_runs:
        remarks.append(f"there, {result.long_runs}.")
    notes = [f"{name}: {remark}" for remark in remarks]
    return _Finding(result, controller, notes + [f"{name} {note}" for note in sign_notes(design)])


def _analyze_design(
    name: str, design: Design, scenario: Scenario, *, packet_lengths: bool, progress: Progress
) -> _Finding:
    task = scenario.task
    horizon = scenario.horizon
    notes = []
    controller = None
    try:
        controller = design if isinstance(design, Controller) else design(task)
        figures = figures_of(controller, task, horizon)
    except NotStabilisableError as error:
        # Only controllers that design for independent delays and a known age refuse so.
        assumed = None if isinstance(task.network, IndependentNetwork) else INDEPENDENT_DELAYS
        figures = unstable_figures(assumed)
        condition = f"if {assumed}, " if assumed else ""
        notes.append(f"{name}: {condition}{error}.")
    except UndecidedError as error:
        figures = Figures(expected_cost=math.nan, undecided=str(error))
    if figures.undecided:
        subject = name if figures.spectral_radius is None else f"{name}'s long-run cost"
        notes.append(f"{subject} is undecided: {figures.undecided}.")

    controller_task = task_for(controller, task)
    result = ExactResult(
        policy=name,
        expected_cost=figures.expected_cost,
        long_run_cost=figures.long_run_cost,
        spectral_radius=figures.spectral_radius,
        stable=figures.stable,
        stand_in=figures.stand_in,
        verdict=_verdict(figures, controller, controller_task),
    )
    remarks: list[str] = []
    if isinstance(design, Compensator):
        result, remarks = _with_long_runs(result, design, scenario)
    elif packet_lengths and not isinstance(design, Controller):
        result, remarks = _with_packet_lengths(
            result, design, controller_task, horizon=horizon, progress=progress
        )
    notes += [f"{name}: {remark}" for remark in remarks]
    notes += [f"{name} {note}" for note in sign_notes(design)]
    return _Finding(result, controller, notes)


def _network_notes(task: Task) -> list[str]:
    note = "" if task.variation else loss_note(task)
    always_holds = task.packets.holds and task.sequence_length == 1
    if not always_holds:
        if task.packets.holds:
            used_up = "The actuator holds a packet's last entry"
        else:
            used_up = "The buffer is empty"
        share = empty_share(task.network, task.sequence_length)
        note = f"{used_up} in {share:.2%} of steps. {note}".strip()
    notes = [note] if note else []
    if outgrows_outages(task) and not task.variation:
        notes.append(outage_note(task))
    if not task.has_lqr:
        notes.append(
            "LQR cannot stabilise the plant's linear model, as where a state is constant or the "
            "input has a dead zone. So the radius may say nothing of a controller: see its runs."
        )
    notes += measured_notes(task.measured, task.dt)
    notes += rounding_notes(task.settings, task.dt)
    return notes + late_notes(links_of(task))


def _simulation_notes(controllers: Mapping[str, Controller], task: Task, horizon: int) -> list[str]:
    affordable = min(_CHECK_STEPS // horizon, _CHECK_NUMBERS // task.observation_size)
    episodes = max(min(affordable, _MOST_CHECK_EPISODES), _FEWEST_CHECK_EPISODES)
    outcomes = run_paired(
        controllers, task, horizon, episodes, first_seed=0, watched=JUDGED_EPISODES
    )
    for name, controller in controllers.items():
        judge_first_episodes(controller, outcomes[name], task, horizon=horizon, first_seed=0)
    notes = limit_notes(outcomes, task, POOR_GUIDE)
    return notes + runaway_notes(outcomes) + settling_notes(outcomes, task)


def _verdict(figures: Figures, controller: Controller | None, task: Task) -> str:
    """By the theory alone."""
    if figures.stable is None:
        if isinstance(controller, Estimated):
            return "not known: use evaluate"
        return "undecided" if figures.undecided else "-"
    word = "stable" if figures.stable else "unstable"
    if is_hopeless(task) and not drops_late_packets(task):
        return word
    if is_marginal(figures.spectral_radius or 0):
        word = "marginal"
    return f"{word} if {figures.stand_in}" if figures.stand_in else word


def _with_long_runs(
    theory: ExactResult, compensator: Compensator, scenario: Scenario
) -> tuple[ExactResult, list[str]]:
    """The result once long runs have had their say, and remarks on them."""
    trial = long_runs(compensator, scenario.task, scenario.horizon)
    if links_are_markov(scenario.task) and not linearisation_misleads(scenario.task):
        judgement = _judge_by_theory(theory, trial, scenario.task)
    else:
        judgement = _judge_by_runs(theory, trial, compensator, scenario)
    remarks = [f"{trial}."]
    if judgement.remark:
        remarks.append(judgement.remark)
    result = dataclasses.replace(
        theory, stable=judgement.stable, verdict=judgement.verdict, long_runs=trial
    )
    return result, remarks


def _judge_by_theory(theory: ExactResult, trial: Trial, task: Task) -> _Judgement:
    """The theory knows this network. Runs that disagree only qualify its verdict."""
    if theory.stable and trial.disturbed and not trial.holds:
        verdict = f"{theory.verdict} without the limits; runs lose the plant"
        # Of a nonlinear plant the theory knows only the linearisation.
        return _Judgement(isinstance(task.plant, LinearPlant), verdict)
    if theory.verdict == "unstable" and trial.holds:
        remark = "the runs are too short for the instability, or the limit bounds it."
        return _Judgement(theory.stable, theory.verdict, remark)
    return _Judgement(theory.stable, theory.verdict)


def _judge_by_runs(
    theory: ExactResult, trial: Trial, compensator: Compensator, scenario: Scenario
) -> _Judgement:
    """On a trace, or a user's network model, the theory is a stand-in and long runs judge."""
    if not trial.disturbed:
        return _Judgement(stable=None, verdict="undecided")
    # The input limit can turn an instability into a lasting oscillation.
    unlimited_trial = trial
    if trial.saturation_share:
        unlimited = without_input_limit(scenario.task)
        unlimited_trial = long_runs(compensator.on(unlimited), unlimited, scenario.horizon)

    condition = " if the latest packets were lost" if drops_late_packets(scenario.task) else ""
    if trial.holds and unlimited_trial.holds:
        if theory.stable or linearisation_misleads(scenario.task):
            return _Judgement(True, f"survives the long runs{condition}")
        return _Judgement(stable=None, verdict=f"undecided: the runs hold, but {theory.verdict}")

    remark = None
    if trial.holds:
        remark = f"only the input limit bounds it. Without that, {unlimited_trial}."
    elif unlimited_trial.holds:
        remark = "without the input limit, the runs would hold."
    verdict = f"does not survive the long runs{condition}"
    return _Judgement(stable=False, verdict=verdict, remark=remark)


def _with_packet_lengths(
    theory: ExactResult, design: Designer, task: Task, horizon: int, progress: Progress
) -> tuple[ExactResult, list[str]]:
    """The result with a sweep and a length that long runs bear out, and remarks on them."""
    sweep = sweep_for_advice(design, task, horizon, progress)
    assumed = theory.stand_in or stand_in(task, knows_age=False)
    exact = bool(sweep.points) and not assumed and not task.has_signals
    remarks = []
    if not sweep.complete:
        remarks.append(
            f"the theory tried lengths up to the limit of {len(sweep.points)}, "
            "and longer packets may do better."
        )

    length = sweep.shortest_near_best
    trial = None
    certainly_no_length = exact and length is None
    if not _is_timed(design, task) and not certainly_no_length:
        length, trial, reason = advise(design, task, horizon, sweep=sweep, exact=exact)
        if length:
            remarks.append(f"with a length of {length}, {trial}.")
        else:
            remarks.append(f"no length is recommended. {reason}")

    if task.sensor:
        sweep = NO_SWEEP  # as the sweep's costs leave out the sensor's noise
    if task.has_signals:
        sweep = without_costs(sweep)
    sweep = dataclasses.replace(sweep, shortest_near_best=length)
    return dataclasses.replace(theory, packet_length=sweep, long_runs=trial), remarks


def _is_timed(design: Designer, task: Task) -> bool:
    """Whether the controller is made for one episode, and so has no long run."""
    try:
        controller = design(with_length(task.without_sensor, length=1))
    except InputError:
        return False
    return isinstance(controller, OptimalFinite)
