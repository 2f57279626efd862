"""What a training run is asked to do, and the folder it has to itself."""

import contextlib
import dataclasses
import reprlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ncs_gym import storage
from ncs_gym.checks import InputError, as_integer
from ncs_gym.evaluation.rollouts import MAX_SEED
from ncs_gym.evaluation.scenario import Scenario
from ncs_gym.learning.recipes import Recipe, as_recipe
from ncs_gym.learning.trained import Training

MAX_STEPS = 10**11


@dataclass(frozen=True)
class Plan:
    scenario: Scenario
    recipe: Recipe
    seed: int
    budget: int

    @classmethod
    def of(cls, scenario: Scenario, recipe: str | Recipe, seed: int, steps: int | None) -> "Plan":
        recipe = as_recipe(recipe)
        budget = as_integer("steps", recipe.steps if steps is None else steps, 1, MAX_STEPS)
        return cls(scenario.portable(), recipe, as_integer("seed", seed, 0, MAX_SEED), budget)

    def with_seed(self, seed: int) -> "Plan":
        return dataclasses.replace(self, seed=seed)

    def describe(self) -> dict[str, Any]:
        recipe = dataclasses.asdict(self.recipe)
        fields = {"recipe": recipe, "seed": self.seed, "budget": self.budget}
        return storage.plain(self.scenario.describe() | fields)

    def check_same(self, earlier: Training, place: Path) -> None:
        for key, value in self.describe().items():
            if (was := getattr(earlier, key)) != value:
                raise InputError(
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
        yield
