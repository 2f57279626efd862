"""A verdict on a loop as data, and how the theory and the long runs come to one."""

from typing import NamedTuple

from ncs_gym import wording
from ncs_gym.analysis.figures import Figures, is_hopeless, is_marginal, links_are_markov
from ncs_gym.analysis.long_runs import Trial, long_runs, without_input_limit
from ncs_gym.controllers import Controller
from ncs_gym.controllers.compensator import Compensator
from ncs_gym.controllers.estimator import Estimated
from ncs_gym.evaluation.caveats import drops_late_packets
from ncs_gym.loop.task import Task
from ncs_gym.notes import Kind, Note, joined
from ncs_gym.plants.plant import LinearPlant
from ncs_gym.survival.settling import linearisation_misleads


class Verdict(NamedTuple):
    finding: Kind
    stable: bool | None
    assumed: tuple[Note, ...] = ()
    """What the finding assumes that is not so."""
    qualifiers: tuple[Kind, ...] = ()
    """What else limits the finding, such as runs that disagree with it."""

    @property
    def is_plain(self) -> bool:
        """Whether the verdict is "stable" or "unstable", with no condition."""
        is_decided = self.finding in (wording.STABLE, wording.UNSTABLE)
        return is_decided and not self.assumed and not self.qualifiers

    def qualified(self, qualifier: Kind, stable: bool | None) -> "Verdict":
        return self._replace(stable=stable, qualifiers=(*self.qualifiers, qualifier))

    def as_note(self) -> Note:
        note = self.finding()
        if self.assumed:
            note = wording.ONLY_IF(verdict=note, assumed=joined(self.assumed, " and "))
        for qualifier in self.qualifiers:
            note = qualifier(verdict=note)
        return note


def by_theory(figures: Figures, controller: Controller | None, task: Task) -> Verdict:
    if figures.stable is None:
        if isinstance(controller, Estimated):
            return Verdict(wording.NOT_KNOWN, stable=None)
        return Verdict(wording.UNDECIDED if figures.undecided else wording.NO_VERDICT, stable=None)
    finding = wording.STABLE if figures.stable else wording.UNSTABLE
    if is_hopeless(task) and not drops_late_packets(task):
        return Verdict(finding, figures.stable)
    if is_marginal(figures.spectral_radius or 0):
        finding = wording.MARGINAL
    return Verdict(finding, figures.stable, figures.assumed)


def with_long_runs(
    theory: Verdict, trial: Trial, compensator: Compensator, task: Task, horizon: int
) -> tuple[Verdict, list[Note]]:
    """The verdict once the `trial` has had its say, and remarks on why."""
    if not links_are_markov(task) or linearisation_misleads(task):
        return _by_runs(theory, trial, compensator, task, horizon)
    # The theory knows this network. Runs that disagree only qualify its verdict.
    if theory.stable and trial.disturbed and not trial.holds:
        # Of a nonlinear plant the theory knows only the linearisation.
        return theory.qualified(wording.BUT_RUNS_LOSE, isinstance(task.plant, LinearPlant)), []
    if theory.is_plain and not theory.stable and trial.holds:
        return theory, [wording.RUNS_MISS_INSTABILITY()]
    return theory, []


def _by_runs(
    theory: Verdict, trial: Trial, compensator: Compensator, task: Task, horizon: int
) -> tuple[Verdict, list[Note]]:
    """The long runs' verdict where the theory is a stand-in, as on a trace or a user's network."""
    if not trial.disturbed:
        return Verdict(wording.UNDECIDED, stable=None), []
    # The input limit can turn an instability into a lasting oscillation.
    unlimited_trial = trial
    if trial.saturation_share:
        unlimited = without_input_limit(task)
        unlimited_trial = long_runs(compensator.on(unlimited), unlimited, horizon)

    assumed = (wording.IF_LATE_ARE_LOST(),) if drops_late_packets(task) else ()
    if trial.holds and unlimited_trial.holds:
        if theory.stable or linearisation_misleads(task):
            return Verdict(wording.SURVIVES, True, assumed), []
        return theory.qualified(wording.BUT_RUNS_HOLD, stable=None), []

    remarks = []
    if trial.holds:
        remarks.append(wording.ONLY_LIMIT_BOUNDS(trial=unlimited_trial))
    elif unlimited_trial.holds:
        remarks.append(wording.HOLDS_WITHOUT_LIMIT())
    return Verdict(wording.DOES_NOT_SURVIVE, False, assumed), remarks
