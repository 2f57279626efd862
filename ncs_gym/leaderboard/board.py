"""A benchmark's stored results, gathered by task."""

import statistics
from dataclasses import dataclass

from ncs_gym.checks import InputError
from ncs_gym.envs.registry import SUITE
from ncs_gym.evaluation.report import Report, Result
from ncs_gym.leaderboard.oracle import ORACLE
from ncs_gym.leaderboard.results import ResultsFolder, RunResult
from ncs_gym.learning.recipes import Recipe

# One has no network, one sees the time, and one is told the draws.
_NO_RIVALS = ("cs", "optimal-finite", ORACLE)
_OFTEN = 0.01  # of the episodes


def limit_binds(references: Report) -> bool:
    """Whether VCI, or the best linear controller, often reaches the input limit."""
    linear = [result for result in _rivals(references) if result.policy != "mpc"]
    judged = [references["vci"], _cheapest(linear)]
    return any((result.saturation_rate or 0) > _OFTEN for result in judged)


def _rivals(references: Report) -> list[Result]:
    return [result for result in references.results if result.policy not in _NO_RIVALS]


def _cheapest(results: list[Result]) -> Result:
    return min(results, key=lambda result: result.mean_cost)


@dataclass(frozen=True)
class Standing:
    """One task's results: of the reference controllers, and of each recipe's runs."""

    references: Report
    long_references: Report | None
    runs: dict[str, list[RunResult]]

    @property
    def name(self) -> str:
        return self.references.env.removeprefix("NetworkedPendulum")

    @property
    def best_reference(self) -> Result:
        return _cheapest(_rivals(self.references))

    @property
    def from_scratch(self) -> list[str]:
        """The recipes with no controller inside, and no sight of the time."""
        names = []
        for name, runs in self.runs.items():
            wrappers = Recipe(**runs[0].training.recipe).wrappers
            if "residual" not in wrappers and "time_aware" not in wrappers:
                names.append(name)
        return names

    def long(self, reference: str) -> Result | None:
        """A reference controller's result on the long episodes."""
        results = self.long_references.results if self.long_references else []
        return next((result for result in results if result.policy == reference), None)

    def ratios(self, recipe: str, *, long: bool = False) -> list[float]:
        """The recipe's ratio to VCI, for each training seed that has one."""
        return _ratios(self.runs.get(recipe, []), long=long)

    def median(self, recipe: str, *, long: bool = False) -> float | None:
        return median_ratio(self.runs.get(recipe, []), long=long)


def _ratios(runs: list[RunResult], *, long: bool) -> list[float]:
    ratios = []
    for run in runs:
        result = run.long if long else run.result
        if result is not None and result.ratio_to_vci is not None:
            ratios.append(result.ratio_to_vci)
    return ratios


def median_ratio(runs: list[RunResult], *, long: bool = False) -> float | None:
    ratios = _ratios(runs, long=long)
    return statistics.median(ratios) if ratios else None


@dataclass(frozen=True)
class Board:
    standings: list[Standing]

    @classmethod
    def of(cls, folder: ResultsFolder) -> "Board":
        """The folder's board. The suite's tasks come first, in the suite's order."""
        rank = {env: index for index, env in enumerate(SUITE)}
        envs = sorted(folder.envs(), key=lambda env: rank.get(env, len(rank)))
        return cls([_standing(folder, env) for env in envs])

    @property
    def from_scratch(self) -> list[str]:
        return sorted({name for standing in self.standings for name in standing.from_scratch})


def _standing(folder: ResultsFolder, env: str) -> Standing:
    references = Report.load(folder.references(env))
    runs = folder.runs(env)
    for recipe, recipe_runs in runs.items():
        if any(
            run.episodes != references.episodes or run.seed != references.seed
            for run in recipe_runs
        ):
            raise InputError(
                f"{recipe} on {references.env} was scored on other episodes than its references: "
                "delete references.json there, and run the benchmark with the runs' arguments"
            )
    long_path = folder.long_references(env)
    long_references = Report.load(long_path) if long_path.exists() else None
    return Standing(references, long_references, runs)
