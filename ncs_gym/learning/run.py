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
_SAME_COST = 1e-6  # the relative tolerance within which two networks count as one


@dataclass(frozen=True)
class RunSpec:
    scenario: Scenario
    recipe: Recipe
    seed: int
    budget: int
    """The env steps to train for."""

    @classmethod
    def of(
        cls, scenario: Scenario, recipe: str | Recipe, seed: int, steps: int | None
    ) -> "RunSpec":
        recipe = as_recipe(recipe)
        if steps is None:
            steps = recipe.steps
        budget = as_integer("steps", steps, 1, MAX_STEPS)
        seed = as_integer("seed", seed, 0, MAX_SEED)
        # An id's own keywords may name a file too, and the folder must know how to read it.
        settings = scenario.settings | scenario.task.settings_with_traces
        scenario = dataclasses.replace(scenario, settings=settings)
        return cls(scenario=scenario, recipe=recipe, seed=seed, budget=budget)

    def describe(self) -> dict[str, Any]:
        fields = {"recipe": self.recipe.describe(), "seed": self.seed, "budget": self.budget}
        return storage.plain(self.scenario.describe() | fields)

    def check_same(self, earlier: Training, path: Path) -> None:
        """Refuse this plan if it differs from the `earlier` run, which is stored at `path`."""
        check_same_env(self.scenario, earlier, path)
        description = self.describe()
        for key in ("recipe", "seed", "budget"):
            stored = getattr(earlier, key)
            if stored != description[key]:
                raise mismatch(path, key, stored=stored, requested=description[key])


def selection_point(policy: Policy, scenario: Scenario, steps: int) -> CurvePoint:
    """Score a policy on the selection episodes, which choose the policy that a run keeps."""
    outcomes = run_paired(
        {"trained": policy},
        scenario.task,
        scenario.horizon,
        episodes=SELECTION_EPISODES,
        first_seed=FIRST_SELECTION_SEED,
    )
    outcome = outcomes["trained"]
    return CurvePoint(
        steps=steps,
        cost=float(outcome.costs.mean()),
        failure_rate=outcome.failures / SELECTION_EPISODES,
    )


def vci_selection_cost(scenario: Scenario) -> float:
    vci = make_controller("vci", scenario.task, scenario.horizon)
    return selection_point(vci, scenario, steps=0).cost


def check_same_env(scenario: Scenario, earlier: Training | Report, path: Path) -> None:
    for key, requested in storage.plain(scenario.describe()).items():
        stored = getattr(earlier, key)
        if key == "settings":
            stored = without_paths(stored)
            requested = without_paths(requested)
        if stored != requested:
            raise mismatch(path, key, stored=stored, requested=requested)
    if not _same_traces(scenario, earlier):
        raise InputError(
            f"{path} holds a run on another measured network, as the trace's content differs: "
            "give the same measurements, or name another folder"
        )


def _same_traces(scenario: Scenario, earlier: Training | Report) -> bool:
    if scenario.digests == earlier.trace_sha256:
        return True
    if earlier.trace_sha256:
        return False
    # Format 1 has no checksum of a trace, but VCI's stored cost tells the network too.
    if isinstance(earlier, Training):
        return math.isclose(vci_selection_cost(scenario), earlier.vci_cost, rel_tol=_SAME_COST)
    vci = make_controller("vci", scenario.task, scenario.horizon)
    again = score({"vci": vci}, scenario, episodes=earlier.episodes, seed=earlier.seed)
    return math.isclose(again["vci"].mean_cost, earlier["vci"].mean_cost, rel_tol=_SAME_COST)


def mismatch(path: Path, key: str, *, stored: object, requested: object) -> InputError:
    return InputError(
        f"{path} holds a run with another {key} ({reprlib.repr(stored)}, not "
        f"{reprlib.repr(requested)}): give the same arguments, or name another folder"
    )


@contextlib.contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Make the folder, and keep other runs out of it. A lock dies with its process."""
    import filelock

    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(folder / ".lock").acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(
            f"another run is writing to {folder}: wait, or name another folder"
        ) from None
    except OSError as error:
        raise InputError(f"cannot use {folder} as a folder: {error.strerror}") from None
    with lock:
        storage.check_writable(folder / MANIFEST, [".json"])
        storage.remove_scratch(folder)
        yield
