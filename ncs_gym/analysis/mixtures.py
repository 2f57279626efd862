"""One result from those of a task's cases. It claims nothing that is false for one of them."""

import math

from ncs_gym.analysis.report import ExactResult
from ncs_gym.checks import InputError
from ncs_gym.loop.cases import Case, cases_of
from ncs_gym.loop.task import Task

MAX_CASES = 1000
_NAMED_CASES = 3
_ONLY_SAMPLES = "the corners and the middle stood for all of vary"


def checked_cases(task: Task) -> list[Case]:
    cases = cases_of(task)
    if len(cases) > MAX_CASES:
        raise InputError(
            f"one_of and vary give {len(cases):,} cases to judge, past the limit of {MAX_CASES:,}: "
            "list fewer networks, vary fewer numbers, or use evaluate"
        )
    return cases


def _severity(result: ExactResult) -> tuple[int, bool, bool, float]:
    """Certain instability is the worst, and a plain "stable" the best."""
    rank = {True: 0, None: 1, False: 2}[result.stable]
    is_qualified = result.verdict not in ("stable", "unstable")
    is_stronger = not is_qualified if result.stable is False else is_qualified
    runs_fail = result.long_runs is not None and not result.long_runs.holds
    return rank, is_stronger, runs_fail, result.spectral_radius or 0


def combined(
    task: Task, cases: list[Case], results: list[ExactResult]
) -> tuple[ExactResult, list[str]]:
    """The result for the whole task, and remarks on it."""
    worst_case, worst = max(zip(cases, results, strict=True), key=lambda pair: _severity(pair[1]))
    assumptions = [part for one in results if one.stand_in for part in one.stand_in.split(" and ")]
    radii = [one.spectral_radius for one in results if one.spectral_radius is not None]

    verdict = worst.verdict
    if verdict.startswith("stable if"):
        verdict = verdict.replace(str(worst.stand_in), " and ".join(dict.fromkeys(assumptions)))
    if task.variation and worst.stable:
        verdict = f"at the corners and the middle, {verdict}"
        assumptions.append(_ONLY_SAMPLES)

    def mean(costs: list[float | None]) -> float | None:
        known = [cost for cost in costs if cost is not None]
        if task.variation or len(known) < len(costs):
            return None
        return sum(case.chance * cost for case, cost in zip(cases, known, strict=True))

    expected_cost = mean([one.expected_cost for one in results])
    result = ExactResult(
        policy=worst.policy,
        expected_cost=math.nan if expected_cost is None else expected_cost,
        long_run_cost=mean([one.long_run_cost for one in results]),
        spectral_radius=max(radii) if len(radii) == len(results) else None,
        stable=worst.stable,
        stand_in=" and ".join(dict.fromkeys(assumptions)) or None,
        verdict=verdict,
        long_runs=worst.long_runs,
    )
    failing = [str(case) for case, one in zip(cases, results, strict=True) if one.stable is False]
    remarks = []
    if failing:
        count = f"it fails in {len(failing):,} of {len(cases):,} cases"
        remarks.append(f"{count}, as with {'; with '.join(failing[:_NAMED_CASES])}.")
    if radii or worst.long_runs:
        remarks.append(f"its worst case is that with {worst_case}.")
    return result, remarks


def mixture_note(task: Task, cases: list[Case]) -> str:
    note = (
        f"Episodes differ, so each controller is designed once and judged in {len(cases):,} cases. "
        "The radius and the verdict are the worst of them."
    )
    if task.variation:
        note += (
            " Of vary, only the corners and the middle are judged. That is no proof: a loop may be "
            "unstable in between. For the costs, use evaluate."
        )
    return f"{note} For packet lengths, analyze one case alone."
