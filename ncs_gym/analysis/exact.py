"""Exact costs and stability for a set of controllers."""

import dataclasses
import math
from collections.abc import Mapping

from ncs_gym import wording
from ncs_gym.analysis.advice import advise
from ncs_gym.analysis.figures import (
    Figures,
    assumptions,
    empty_share,
    figures_of,
    loss_note,
    outage_note,
    outgrows_outages,
    unstable_figures,
)
from ncs_gym.analysis.findings import Finding, combined
from ncs_gym.analysis.long_runs import long_runs
from ncs_gym.analysis.packet_length import NO_SWEEP, Designer, sweep_for_advice, without_costs
from ncs_gym.analysis.report import Analysis
from ncs_gym.analysis.verdicts import Verdict, by_theory, with_long_runs
from ncs_gym.checks import InputError, Settings
from ncs_gym.controllers import Controller
from ncs_gym.controllers.base import task_for
from ncs_gym.controllers.compensator import Compensator
from ncs_gym.controllers.estimator import Estimated
from ncs_gym.controllers.linear import sign_notes
from ncs_gym.controllers.optimal import OptimalFinite
from ncs_gym.evaluation import caveats
from ncs_gym.evaluation.rollouts import run_paired
from ncs_gym.evaluation.step_response import signal_notes
from ncs_gym.loop.cases import Case, cases_of, episodes_differ, with_draw
from ncs_gym.loop.system_plant import is_transfer_function
from ncs_gym.loop.task import Task
from ncs_gym.networks.models import IndependentNetwork
from ncs_gym.networks.settings import rounding_notes
from ncs_gym.notes import Note, about, joined, worded
from ncs_gym.reports.progress import Progress, no_progress, part_of
from ncs_gym.survival.thresholds import THRESHOLDS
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
_Analysed = tuple[Finding, Controller | None, list[Note]]
"""A design's finding, its controller if it could be designed, and the notes on it."""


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
    cases = cases_of(task) if episodes_differ(task) else []
    if cases:
        caveat = wording.CORNERS_ARE_NO_PROOF() if task.variation else ""
        notes.insert(
            0, joined([wording.CASES(cases=len(cases)), caveat, wording.NO_LENGTHS_FOR_CASES()])
        )
    if task.has_signals:
        notes.append(wording.SIGNALS_CHANGE_COSTS())
    notes += signal_notes(task, scenario.horizon)
    results = []
    controllers = {}
    for index, (name, design) in enumerate(designs.items()):
        part = part_of(progress, index, len(designs))
        if cases:
            analysed = _analyze_cases(name, design, scenario, cases=cases, progress=part)
        else:
            analysed = _analyze_design(
                name, design, task, scenario.horizon, packet_lengths=packet_lengths, progress=part
            )
        finding, controller, notes_on_design = analysed
        results.append(finding.result(name))
        notes += notes_on_design + about(name, sign_notes(design))
        if controller is not None:
            controllers[name] = controller

    estimated = any(isinstance(controller, Estimated) for controller in controllers.values())
    if estimated:
        notes.append(wording.ESTIMATED())
        if is_transfer_function(task.settings.get("system")):
            notes.append(wording.TRANSFER_FUNCTION_HAS_SENSOR())
    stand_ins = dict.fromkeys(result.stand_in for result in results if result.stand_in)
    notes += [wording.STAND_IN(assumed=assumed) for assumed in stand_ins]
    floor, floor_notes = caveats.floor_if_it_holds(task, scenario.horizon)
    notes += floor_notes
    notes += caveats.weight_notes(task)
    notes += _simulation_notes(controllers, task, scenario.horizon)
    return Analysis(
        **scenario.describe(),
        options=dict(options or {}),
        sequence_length=task.sequence_length,
        exact=not (estimated or stand_ins or task.variation),
        floor=floor,
        notes=worded(notes),
        results=results,
        trace_sha256=scenario.digests,
        bearable_loss=None if task.variation else bearable_loss(task),
        empty_share=empty_share(task.network, task.sequence_length),
    )


def _analyze_cases(
    name: str, design: Design, scenario: Scenario, *, cases: list[Case], progress: Progress
) -> _Analysed:
    """Analyses one controller, made for the whole task, in each case that an episode may draw."""
    task = scenario.task
    try:
        controller = design if isinstance(design, Controller) else design(task)
    except (NotStabilisableError, UndecidedError) as error:
        finding = Finding(Figures(math.nan), Verdict(wording.CANNOT_BE_DESIGNED, stable=None))
        return finding, None, about(f"{name}:", [wording.NO_NOMINAL_DESIGN(cause=str(error))])
    findings = []
    for done, case in enumerate(cases, start=1):
        finding, _, _ = _analyze_design(
            name, controller, with_draw(task, case.draw), scenario.horizon
        )
        findings.append(finding)
        progress(done, len(cases))
    finding, remarks = combined(task, cases, findings)
    return finding, controller, about(f"{name}:", remarks)


def _analyze_design(
    name: str,
    design: Design,
    task: Task,
    horizon: int,
    *,
    packet_lengths: bool = False,
    progress: Progress = no_progress,
) -> _Analysed:
    notes = []
    controller = None
    try:
        controller = design if isinstance(design, Controller) else design(task)
        figures = figures_of(controller, task, horizon)
    except NotStabilisableError as error:
        figures = unstable_figures()
        remark = wording.NO_DESIGN(cause=str(error))
        # Only controllers that design for independent delays and a known age raise this error.
        if not isinstance(task.network, IndependentNetwork):
            figures = unstable_figures((wording.IF_INDEPENDENT(),))
            remark = wording.NO_DESIGN_IF(assumed=wording.IF_INDEPENDENT(), cause=str(error))
        notes += about(f"{name}:", [remark])
    except UndecidedError as error:
        figures = Figures(expected_cost=math.nan, undecided=str(error))
    if figures.undecided:
        has_radius = figures.spectral_radius is not None
        kind = wording.LONG_RUN_COST_UNDECIDED if has_radius else wording.FIGURES_UNDECIDED
        notes.append(kind(name=name, cause=figures.undecided))

    controller_task = task_for(controller, task)
    finding = Finding(figures, by_theory(figures, controller, controller_task))
    remarks: list[Note] = []
    if isinstance(design, Compensator):
        trial = long_runs(design, task, horizon)
        verdict, remarks = with_long_runs(finding.verdict, trial, design, task, horizon)
        finding = Finding(figures, verdict, trial)
        remarks.insert(0, wording.LONG_RUNS(trial=trial))
    elif packet_lengths and not isinstance(design, Controller):
        finding, remarks = _with_packet_lengths(finding, design, controller_task, horizon, progress)
    return finding, controller, notes + about(f"{name}:", remarks)


def _network_notes(task: Task) -> list[Note]:
    sentences = []
    if not task.packets.holds or task.sequence_length > 1:  # with one entry, it always holds
        used_up = wording.LAST_ENTRY_HELD if task.packets.holds else wording.BUFFER_EMPTY
        sentences.append(used_up(share=empty_share(task.network, task.sequence_length)))
    if not task.variation:
        sentences.append(loss_note(task))
    notes = [joined(sentences)] if sentences else []
    if outgrows_outages(task) and not task.variation:
        notes.append(outage_note(task))
    if not task.has_lqr:
        notes.append(wording.NO_LQR())
    notes += caveats.measured_notes(task.measured, task.dt)
    notes += rounding_notes(task.settings, task.dt)
    return notes + caveats.late_notes(caveats.links_of(task))


def _simulation_notes(
    controllers: Mapping[str, Controller], task: Task, horizon: int
) -> list[Note]:
    affordable = min(_CHECK_STEPS // horizon, _CHECK_NUMBERS // task.observation_size)
    episodes = max(min(affordable, _MOST_CHECK_EPISODES), _FEWEST_CHECK_EPISODES)
    outcomes = run_paired(
        controllers, task, horizon, episodes, first_seed=0, watched=THRESHOLDS.judged_episodes
    )
    losses = {
        name: outcome.judge.losses(horizon, first_seed=0) for name, outcome in outcomes.items()
    }
    notes = caveats.limit_notes(outcomes, task, wording.POOR_GUIDE)
    return notes + caveats.runaway_notes(losses, episodes) + caveats.settling_notes(losses, task)


def _with_packet_lengths(
    theory: Finding, design: Designer, task: Task, horizon: int, progress: Progress
) -> tuple[Finding, list[Note]]:
    """The finding with a sweep and a length that long runs bear out, and remarks on them."""
    sweep = sweep_for_advice(design, task, horizon, progress)
    assumed = theory.figures.assumed or assumptions(task, knows_age=False)
    exact = bool(sweep.points) and not assumed and not task.has_signals
    remarks = []
    if not sweep.complete:
        remarks.append(wording.LENGTHS_CUT_SHORT(longest=len(sweep.points)))

    length = sweep.shortest_near_best
    trial = None
    certainly_no_length = exact and length is None
    if not _is_timed(design, task) and not certainly_no_length:
        length, trial, reason = advise(design, task, horizon, sweep=sweep, exact=exact)
        if length:
            remarks.append(wording.LENGTH(length=length, trial=trial))
        else:
            remarks.append(wording.NO_LENGTH(reason=reason))

    if task.sensor:
        sweep = NO_SWEEP  # as the sweep's costs leave out the sensor's noise
    if task.has_signals:
        sweep = without_costs(sweep)
    sweep = dataclasses.replace(sweep, shortest_near_best=length)
    return theory._replace(sweep=sweep, trial=trial), remarks


def _is_timed(design: Designer, task: Task) -> bool:
    """Whether the controller is made for one episode, and so has no long run."""
    try:
        controller = design(task.without_sensor.changed(sequence_length=1))
    except InputError:
        return False
    return isinstance(controller, OptimalFinite)
