"""The folder that a benchmark fills, and the records in it."""

import dataclasses
import math
from dataclasses import dataclass
from pathlib import Path

from ncs_gym import storage
from ncs_gym.agents.trained import Training
from ncs_gym.checks import InputError
from ncs_gym.evaluation.report import Result
from ncs_gym.loop.task import MAX_EPISODE_STEPS
from ncs_gym.user_envs.scenario import Scenario

_LONGER = 10


def long_scenario(scenario: Scenario) -> Scenario:
    """The scenario with episodes ten times as long, which show what is owed to an early end."""
    horizon = min(_LONGER * scenario.horizon, MAX_EPISODE_STEPS)
    settings = scenario.settings | {"max_episode_steps": horizon}
    return dataclasses.replace(scenario, settings=settings, horizon=horizon)


def long_episodes(episodes: int) -> int:
    return math.ceil(episodes / _LONGER)


@dataclass(frozen=True)
class RunResult:
    """One finished run, and its score on the evaluation episodes."""

    training: Training
    episodes: int
    seed: int
    """The seed of the evaluation episodes. The training has its own."""
    result: Result
    long: Result | None = None
    """The result on the `long_scenario`. Format 1 has none until its policy is scored again."""

    def save(self, path: Path) -> None:
        fields = dataclasses.asdict(self)
        fields["result"] = self.result.to_dict()
        fields["long"] = self.long.to_dict() if self.long else None
        path.parent.mkdir(parents=True, exist_ok=True)
        storage.write_record(path, storage.record("run", **fields))

    @classmethod
    def load(cls, path: Path) -> "RunResult":
        data = storage.read_record(path, "run")
        try:
            training = Training.from_dict(data["training"])
            result = Result.from_dict(data["result"])
            long = Result.from_dict(data["long"]) if data.get("long") else None
            return cls(
                training, episodes=data["episodes"], seed=data["seed"], result=result, long=long
            )
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path} is damaged ({error}): delete it to run it again") from None


@dataclass(frozen=True)
class ResultsFolder:
    """The paths in a benchmark's folder.

    `results/` has the scores, `runs/` every run's policy, and `trained/` the selected ones.
    """

    root: Path

    def _results_of(self, env: str) -> Path:
        return self.root / "results" / _folder_name(env)

    def references(self, env: str) -> Path:
        return self._results_of(env) / "references.json"

    def long_references(self, env: str) -> Path:
        return self._results_of(env) / "references-long.json"

    def result(self, env: str, recipe: str, seed: int) -> Path:
        return self._results_of(env) / recipe / f"seed-{seed}.json"

    def run(self, env: str, recipe: str, seed: int) -> Path:
        return self.root / "runs" / _folder_name(env) / recipe / f"seed-{seed}"

    def selected(self, env: str, recipe: str) -> Path:
        return self.root / "trained" / _folder_name(env) / recipe

    @property
    def leaderboard(self) -> Path:
        return self.root / "LEADERBOARD.md"

    @property
    def figure(self) -> Path:
        return self.root / "LEADERBOARD.png"

    def remove_scratch(self) -> None:
        for part in ("results", "runs", "trained"):
            for folder in (self.root / part).glob("**/"):
                storage.remove_scratch(folder)

    def envs(self) -> list[str]:
        return sorted(path.parent.name for path in self.root.glob("results/*/references.json"))

    def runs(self, env: str) -> dict[str, list[RunResult]]:
        """Each recipe's stored runs, sorted by training seed."""
        by_recipe: dict[str, list[RunResult]] = {}
        for path in sorted(self._results_of(env).glob("*/seed-*.json")):
            by_recipe.setdefault(path.parent.name, []).append(RunResult.load(path))
        return {
            recipe: sorted(runs, key=lambda run: run.training.seed)
            for recipe, runs in by_recipe.items()
        }


def _folder_name(env: str) -> str:
    return env.replace("/", "+")  # an id may have a namespace


def selected_run(runs: list[RunResult]) -> RunResult:
    """The run that did best on the selection episodes. The evaluation episodes have no say."""
    return min(runs, key=lambda run: run.training.best.cost)
