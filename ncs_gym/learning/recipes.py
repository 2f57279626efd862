"""Training recipes, as data."""

import dataclasses
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ncs_gym.checks import InputError, check_names, unknown
from ncs_gym.user_envs.containers import AnyEnv, task_of
from ncs_gym.wrappers.actions import residual, smooth_packets
from ncs_gym.wrappers.observations import estimated_state, expected_inputs, time_aware
from ncs_gym.wrappers.shaped_reward import shaped_reward

WRAPPERS: dict[str, Callable[..., Any]] = {
    wrapper.__name__: wrapper
    for wrapper in (
        estimated_state,
        expected_inputs,
        time_aware,
        smooth_packets,
        residual,
        shaped_reward,
    )
}
SCHEDULES = ("learning_rate", "delta_std", "clip_range", "clip_range_vf")
"""The parameters that may be a function of the share of the run that remains."""
ALGORITHMS = ("PPO", "SAC", "ARS", "APG", "PacketPPO")
_SCHEDULE_INTERVALS = 20  # a schedule is stored as its values at the ends of these


@dataclass(frozen=True)
class Recipe:
    """An algorithm with its settings, for `train`. `ncs_gym.RECIPES` has the built-in ones by name.

    Attributes:
        name: The recipe's name, in letters, digits and dashes, as it also names a folder.
        algorithm: "PPO", "SAC", "ARS", "APG" or "PacketPPO".
        steps: How many env steps it trains for, unless `train` is told otherwise.
        envs: How many envs run side by side.
        wrappers: Names in `ncs_gym.wrappers` with their keywords, innermost first.
        parameters: The algorithm's keywords. A learning rate falls during the run, unless it is a
            function of the share of the run that remains.

    Raises:
        InputError: If the algorithm or a wrapper is unknown.

    Examples:
        >>> import dataclasses
        >>> dataclasses.replace(ncs_gym.RECIPES["ppo"], name="short", steps=10_000).algorithm
        'PPO'
    """

    name: str
    algorithm: str
    steps: int
    envs: int
    wrappers: dict[str, dict[str, Any]] = field(default_factory=dict)
    parameters: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not re.fullmatch(r"\w[\w.+-]*", self.name):
            raise InputError(
                f"a recipe's name also names a folder, so {self.name!r} will not do: "
                "use letters, digits and dashes"
            )
        check_names("algorithm", [self.algorithm], ALGORITHMS)
        check_names("wrapper", self.wrappers, WRAPPERS)

    def describe(self) -> dict[str, Any]:
        """The recipe as it is stored. A schedule becomes its values, which outlive the process."""
        fields = dataclasses.asdict(self)
        remaining = [1 - step / _SCHEDULE_INTERVALS for step in range(_SCHEDULE_INTERVALS + 1)]
        for name, value in self.parameters.items():
            if name in SCHEDULES and callable(value):
                fields["parameters"][name] = [float(value(share)) for share in remaining]
        return fields

    def wrap(self, env: AnyEnv, *, shaped: bool = True) -> Any:
        """The env in the recipe's wrappers. Unless `shaped`, it keeps its true reward."""
        wrappers = self.wrappers
        needs_the_state = "expected_inputs" in wrappers or "residual" in wrappers
        if task_of(env).sensor and needs_the_state:
            wrappers = {"estimated_state": {}} | wrappers
        for name, keywords in wrappers.items():
            if shaped or name != "shaped_reward":
                env = WRAPPERS[name](env, **keywords)
        return env

    @property
    def labels(self) -> list[str]:
        """What a reader of this recipe's score must know."""
        labels = []
        if "time_aware" in self.wrappers:
            labels.append("sees the time")
        if self.algorithm == "APG":
            labels.append("uses the simulator's gradient")
        if self.algorithm == "PacketPPO" and not self.wrappers:
            labels.append("uses no model")
        if "residual" in self.wrappers:
            controller = self.wrappers["residual"].get("controller", "vci")
            labels.append(f"on top of {controller}")
        return labels


def _on_vci(scale: float) -> dict[str, dict[str, Any]]:
    return {"residual": {"controller": "vci", "scale": scale}}


_SHAPED = {"shaped_reward": {"scale": 1.0}}
_REDUCED: dict[str, dict[str, Any]] = {"expected_inputs": {}, "smooth_packets": {"knots": 4}}
_PPO = {
    "n_steps": 16,
    "batch_size": 512,
    "n_epochs": 4,
    "learning_rate": 1e-3,
    "gamma": 0.95,
    "gae_lambda": 0.9,
}
_ARS = {"n_delta": 128, "learning_rate": 0.04, "delta_std": 0.025, "warm_up": 0.3}

RECIPES = {
    recipe.name: recipe
    for recipe in [
        Recipe(
            "apg",
            "APG",
            steps=10_000_000,
            envs=256,
            parameters={"learning_rate": 0.02, "hidden": 64, "cost_scale": 35.0, "clip": 0.1},
        ),
        Recipe("packet-ppo", "PacketPPO", steps=8_000_000, envs=256),
        Recipe(
            "ppo",
            "PPO",
            steps=2_000_000,
            envs=256,
            wrappers=_SHAPED | _REDUCED,
            parameters=_PPO | {"policy_kwargs": {"log_std_init": -2.5}},
        ),
        Recipe(
            "ppo-residual",
            "PPO",
            steps=500_000,
            envs=256,
            wrappers=_SHAPED | _on_vci(0.25) | _REDUCED,
            parameters=_PPO | {"learning_rate": 2e-4, "policy_kwargs": {"log_std_init": -1.0}},
        ),
        Recipe(
            "sac",
            "SAC",
            steps=400_000,
            envs=64,
            wrappers=_SHAPED | _on_vci(0.1) | _REDUCED,
            parameters={
                "learning_rate": 2e-3,
                "batch_size": 256,
                "buffer_size": 300_000,
                "learning_starts": 5000,
                "gamma": 0.95,
                "tau": 0.02,
                "ent_coef": "auto_0.01",
                "target_entropy": -8.0,
                "policy_kwargs": {"net_arch": [64, 64]},
            },
        ),
        Recipe(
            "ars",
            "ARS",
            steps=45_000_000,
            envs=1024,
            wrappers=_SHAPED | _REDUCED,
            parameters=_ARS,
        ),
        Recipe(
            "ars-residual",
            "ARS",
            steps=15_000_000,
            envs=1024,
            wrappers=_on_vci(1.0) | _REDUCED,
            parameters=_ARS | {"learning_rate": 0.01, "delta_std": 0.008, "warm_up": 0.0},
        ),
        Recipe(
            "ars-timed",
            "ARS",
            steps=45_000_000,
            envs=1024,
            wrappers=_SHAPED | _REDUCED | {"time_aware": {}},
            parameters=_ARS,
        ),
    ]
}


def as_recipe(recipe: str | Recipe) -> Recipe:
    if isinstance(recipe, Recipe):
        return recipe
    if recipe not in RECIPES:
        raise unknown("recipe", recipe, RECIPES)
    return RECIPES[recipe]
