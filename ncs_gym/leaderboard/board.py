"""A benchmark's stored results, gathered by task."""

import statistics
from dataclasses import dataclass

from ncs_gym.checks import InputError
from ncs_gym.envs.registry import SUITE
from ncs_gym.evaluation.report import Report, Result
from ncs_gym.leaderboard.results import ResultsFolder, RunResult
from ncs_gym.learning.recipes import Recipe

# One has no network, and the other sees the time.
_NO_RIVALS = ("cs", "optimal-finite")
_OFTEN = 0.01  # of the episodes


def limit_binds(references: Report) -> bool:
    """Whether VCI, or the best linear controller, often reaches the input limit."""
    linear = [own for own in references.results if own.policy not in (*_NO_RIVALS, "mpc")]
    judged = references["vci"], min(linear, key=lambda own: own.mean_cost)
    return any((own.saturation_rate or 0) > _OFTEN for own in judged)


@dataclass(frozen=True)
class Standing:
    """One task's."""

    references: Report
    long_references: Report | None
    runs: dict[str, list[RunResult]]

    @property
    def name(self) -> str:
        return self.references.env.removeprefix("NetworkedPendulum")

    @property
    def best_reference(self) -> Result:
        rivals = (result for result in self.references.results if result.policy not in _NO_RIVALS)
        return min(rivals, key=lambda result: result.mean_cost)

    @property
    def from_scratch(self) -> list[str]:
        """The recipes with no controller inside, and no sight of the time."""
        recipes = {name: Recipe(**runs[0].training.recipe) for name, runs in self.runs.items()}
        return [
            name
            for name, own in recipes.items()
            if not own.wrappers.keys() & {"residual", "time_aware"}
        ]

    def long(self, reference: str) -> Result | None:
        results = self.long_references.results if self.long_references else []
        return next((result for result in results if result.policy == reference), None)

    def ratios(self, recipe: str, *, long: bool = False) -> list[float]:
        """To VCI, for each training seed that has one."""
        return _ratios(self.runs.get(recipe, []), long)

    def median(self, recipe: str, *, long: bool = False) -> float | None:
        return median_ratio(self.runs.get(recipe, []), long)


def _ratios(runs: list[RunResult], long: bool) -> list[float]:
    results = (run.long if long else run.result for run in runs)
    return [own.ratio_to_vci for own in results if own and own.ratio_to_vci is not None]


def median_ratio(runs: list[RunResult], long: bool = False) -> float | None:
    ratios = _ratios(runs, long)
    return statistics.median(ratios) if ratios else None


@dataclass(frozen=True)
class Board:
    standings: list[Standing]

    @classmethod
    def of(cls, folder: ResultsFolder) -> "Board":
        order = {env: place for place, env in enumerate(SUITE)}
        envs = sorted(folder.envs(), key=lambda env: order.get(env, len(order)))
        return cls([_standing(folder, env) for env in envs])

    @property
    def from_scratch(self) -> list[str]:
        return sorted({name for standing in self.standings for name in standing.from_scratch})


def _standing(folder: ResultsFolder, env: str) -> Standing:
    references, runs = Report.load(folder.references(env)), folder.runs(env)
    for recipe, seeds in runs.items():
        if any((run.episodes, run.seed) != (references.episodes, references.seed) for run in seeds):
            raise InputError(
                f"{recipe} on {references.env} was scored on other episodes than its references: "
                "delete references.json there, and run the benchmark with the runs' arguments"
            )
    long = folder.long_references(env)
    return Standing(references, Report.load(long) if long.exists() else None, runs)
