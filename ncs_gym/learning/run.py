"""What a training run is asked to do, and the folder it has to itself."""

import contextlib
import dataclasses
import math
import reprlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ncs_gym import storage
from ncs_gym.agents.curve import CurvePoint
from ncs_gym.agents.trained import MANIFEST, Training, without_paths
from ncs_gym.checks import InputError, as_integer
from ncs_gym.controllers import make_controller
from ncs_gym.envs.seeds import FIRST_SELECTION_SEED, MAX_SEED
from ncs_gym.evaluation.harness import score
from ncs_gym.evaluation.report import Report
from ncs_gym.evaluation.rollouts import run_paired
from ncs_gym.learning.recipes import Recipe, as_recipe
from ncs_gym.policies.protocol import Policy
from ncs_gym.user_envs.scenario import Scenario

MAX_STEPS = 10**11
SELECTION_EPISODES = 1000


@dataclass(frozen=True)
class RunSpec:
    scenario: Scenario
    recipe: Recipe
    seed: int
    budget: int

    @classmethod
    def of(
        cls, scenario: Scenario, recipe: str | Recipe, seed: int, steps: int | None
    ) -> "RunSpec":
        recipe = as_recipe(recipe)
        budget = as_integer("steps", recipe.steps if steps is None else steps, 1, MAX_STEPS)
        # An id's own keywords may name a file too, and the folder must know how to read it.
        scenario = dataclasses.replace(
            scenario, settings=scenario.settings | scenario.task.measured
        )
        return cls(scenario, recipe, as_integer("seed", seed, 0, MAX_SEED), budget)

    def with_seed(self, seed: int) -> "RunSpec":
        return dataclasses.replace(self, seed=seed)

    def describe(self) -> dict[str, Any]:
        fields = {"recipe": self.recipe.describe(), "seed": self.seed, "budget": self.budget}
        return storage.plain(self.scenario.describe() | fields)

    def check_same(self, earlier: Training, place: Path) -> None:
        check_same_env(self.scenario, earlier, place)
        for key in ("recipe", "seed", "budget"):
            if (was := getattr(earlier, key)) != (value := self.describe()[key]):
                raise mismatch(place, key, was, value)


def selection_point(policy: Policy, scenario: Scenario, steps: int) -> CurvePoint:
    (outcome,) = run_paired(
        {"trained": policy},
        scenario.task,
        scenario.horizon,
        SELECTION_EPISODES,
        FIRST_SELECTION_SEED,
    ).values()
    return CurvePoint(steps, float(outcome.costs.mean()), outcome.failures / SELECTION_EPISODES)


def vci_selection_cost(scenario: Scenario) -> float:
    vci = make_controller("vci", scenario.task, scenario.horizon)
    return selection_point(vci, scenario, 0).cost


def check_same_env(scenario: Scenario, earlier: Training | Report, place: Path) -> None:
    for key, value in storage.plain(scenario.describe()).items():
        was = getattr(earlier, key)
        if key == "settings":
            was, value = without_paths(was), without_paths(value)
        if was != value:
            raise mismatch(place, key, was, value)
    if scenario.digests != earlier.trace_sha256 and not _vci_agrees(scenario, earlier):
        raise InputError(
            f"{place} holds a run on another measured network, as the trace's content differs: "
            "give the same measurements, or name another folder"
        )


def _vci_agrees(scenario: Scenario, earlier: Training | Report) -> bool:
    """Format 1 has no checksum of a trace, but VCI's stored cost tells the network too."""
    if earlier.trace_sha256:
        return False
    if isinstance(earlier, Training):
        return math.isclose(vci_selection_cost(scenario), earlier.vci_cost, rel_tol=1e-6)
    vci = {"vci": make_controller("vci", scenario.task, scenario.horizon)}
    again = score(vci, scenario, earlier.episodes, earlier.seed)
    return math.isclose(again["vci"].mean_cost, earlier["vci"].mean_cost, rel_tol=1e-6)


def mismatch(place: Path, key: str, was: Any, value: Any) -> InputError:
    return InputError(
        f"{place} holds a run with another {key} ({reprlib.repr(was)}, not "
        f"{reprlib.repr(value)}): give the same arguments, or name another folder"
    )


@contextlib.contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Make the folder, and keep other runs out of it. A lock dies with its process."""
    import filelock

    try:
        folder.mkdir(parents=True, exist_ok=True)
        held = filelock.FileLock(folder / ".lock").acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(
            f"another run is writing to {folder}: wait, or name another folder"
        ) from None
    except OSError as error:
        raise InputError(f"cannot use {folder} as a folder: {error.strerror}") from None
    with held:
        storage.check_writable(folder / MANIFEST, [".json"])
        storage.remove_scratch(folder)
        yield
