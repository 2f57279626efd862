"""An env id with its settings: what every report is about."""

import dataclasses
import json
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import gymnasium as gym

from ncs_gym.checks import InputError
from ncs_gym.envs.registry import check_env_id, episode_length, make_env, make_vector_env, task_of
from ncs_gym.storage import plain
from ncs_gym.system.network_settings import read_measured
from ncs_gym.system.task import EPISODE_STEPS, Task

_NEUTRAL_WRAPPERS = (
    "PassiveEnvChecker", "OrderEnforcing", "TimeLimit", "Monitor", "RecordEpisodeStatistics",
)  # fmt: skip
_NOT_OF_THE_TASK = (
    "render_mode",
    "num_envs",
    "vectorization_mode",
    "vector_kwargs",
    "autoreset_mode",
)


@dataclass(frozen=True)
class Scenario:
    env_id: str
    settings: dict[str, Any]
    """The keywords given on top of the id's own."""
    task: Task
    horizon: int

    @classmethod
    def of(cls, env: Any, settings: Mapping[str, Any] | None = None) -> "Scenario":
        """From an id, or from an env that `gym.make` or `gym.make_vec` made."""
        settings = dict(settings or {})
        if not isinstance(env, str):
            env, settings = _id_and_settings(env, settings)
        made = make_env(env, settings)
        return cls(
            check_env_id(env), settings, task_of(made), episode_length(made, "an evaluation")
        )

    def make_env(self) -> gym.Env[Any, Any]:
        return make_env(self.env_id, self.settings)

    def make_vector_env(self, num_envs: int, autoreset_mode: str) -> gym.vector.VectorEnv:
        return make_vector_env(self.env_id, num_envs, autoreset_mode, self.settings)

    def portable(self) -> "Scenario":
        """The same, with any measured network read in, so that another machine needs no file."""
        network = self.settings.get("network")
        if not (isinstance(network, Mapping) and "trace" in network):
            return self
        network = {**network, "trace": read_measured(network)[0]}
        return dataclasses.replace(self, settings={**self.settings, "network": network})

    def describe(self) -> dict[str, Any]:
        """The fields that a stored result needs to be run again."""
        return {"env": self.env_id, "settings": self.settings, "max_episode_steps": self.horizon}


def env_title(env_id: str, settings: Mapping[str, Any]) -> str:
    changes = ", ".join(f"{key}={json.dumps(value)}" for key, value in plain(settings).items())
    return f"{env_id} with {textwrap.shorten(changes, 120)}" if changes else env_id


def _id_and_settings(env: Any, changes: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    if not isinstance(env, gym.Env | gym.vector.VectorEnv) or env.unwrapped.spec is None:
        raise InputError(f"env must be an id, or an env from gym.make or gym.make_vec; got {env!r}")
    layer: Any = env
    while layer is not env.unwrapped:
        if type(layer).__name__ not in _NEUTRAL_WRAPPERS:
            raise InputError(
                f"policies are scored on the plain env, but this one has {type(layer).__name__} "
                "around it: pass the plain env, and see ncs_gym.wrappers.for_plain_env"
            )
        layer = layer.env
    spec = env.unwrapped.spec
    registered = {"max_episode_steps": EPISODE_STEPS, **gym.spec(check_env_id(spec.id)).kwargs}
    given = {**spec.kwargs, "max_episode_steps": episode_length(env, "an evaluation")}
    own = {
        key: value
        for key, value in given.items()
        if key not in _NOT_OF_THE_TASK
        and not (key in registered and plain(value) == plain(registered[key]))
    }
    return spec.id, own | changes
