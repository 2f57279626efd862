"""What the analysis of one controller finds, in one case or in all that episodes may draw."""

import math
from typing import NamedTuple

from ncs_gym import wording
from ncs_gym.analysis.figures import Figures
from ncs_gym.analysis.long_runs import Trial
from ncs_gym.analysis.packet_length import LengthSweep
from ncs_gym.analysis.report import ExactResult
from ncs_gym.analysis.verdicts import Verdict
from ncs_gym.loop.cases import Case
from ncs_gym.loop.task import Task
from ncs_gym.notes import Note, joined

_NAMED_CASES = 3


class Finding(NamedTuple):
    figures: Figures
    verdict: Verdict
    trial: Trial | None = None
    sweep: LengthSweep | None = None

    def result(self, name: str) -> ExactResult:
        return ExactResult(
            policy=name,
            expected_cost=self.figures.expected_cost,
            long_run_cost=self.figures.long_run_cost,
            spectral_radius=self.figures.spectral_radius,
            stable=self.verdict.stable,
            packet_length=self.sweep,
            stand_in=str(joined(self.figures.assumed, " and ")) or None,
            verdict=str(self.verdict.as_note()),
            long_runs=self.trial,
        )


def _severity(finding: Finding) -> tuple[int, bool, bool, float]:
    """A sort key, by which certain instability is the worst and a plain "stable" the best."""
    verdict = finding.verdict
    rank = {True: 0, None: 1, False: 2}[verdict.stable]
    is_stronger = verdict.is_plain if verdict.stable is False else not verdict.is_plain
    runs_fail = finding.trial is not None and not finding.trial.holds
    return rank, is_stronger, runs_fail, finding.figures.spectral_radius or 0


def combined(task: Task, cases: list[Case], findings: list[Finding]) -> tuple[Finding, list[Note]]:
    """One finding that claims nothing which is false for one of the cases, and remarks on it."""
    by_case = list(zip(cases, findings, strict=True))
    worst_case, worst = max(by_case, key=lambda pair: _severity(pair[1]))
    all_figures = [finding.figures for finding in findings]
    assumed = tuple(dict.fromkeys(part for one in all_figures for part in one.assumed))
    radii = [one.spectral_radius for one in all_figures if one.spectral_radius is not None]

    verdict = worst.verdict
    if verdict.finding is wording.STABLE and verdict.assumed:
        verdict = verdict._replace(assumed=assumed)
    if task.variation and verdict.stable:
        verdict = verdict.qualified(wording.ONLY_AT_SAMPLES, stable=True)
        assumed += (wording.IF_SAMPLES_SUFFICE(),)

    def mean(costs: list[float | None]) -> float | None:
        known = [cost for cost in costs if cost is not None]
        if task.variation or len(known) < len(costs):
            return None
        return sum(case.chance * cost for case, cost in zip(cases, known, strict=True))

    expected_cost = mean([one.expected_cost for one in all_figures])
    figures = Figures(
        expected_cost=math.nan if expected_cost is None else expected_cost,
        long_run_cost=mean([one.long_run_cost for one in all_figures]),
        spectral_radius=max(radii) if len(radii) == len(findings) else None,
        assumed=assumed,
    )
    failing = [str(case) for case, one in by_case if one.verdict.stable is False]
    remarks = []
    if failing:
        examples = "; with ".join(failing[:_NAMED_CASES])
        remarks.append(
            wording.FAILS_IN_CASES(failing=len(failing), cases=len(cases), examples=examples)
        )
    if radii or worst.trial:
        remarks.append(wording.WORST_CASE(case=str(worst_case)))
    if worst.trial:
        remarks.append(wording.RUNS_OF_WORST_CASE(trial=worst.trial))
    return Finding(figures, verdict, worst.trial), remarks
