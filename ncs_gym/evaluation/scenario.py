"""An env id with its settings: what every report is about."""

import dataclasses
import json
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cloudpickle
import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from ncs_gym.checks import InputError
from ncs_gym.envs.face import LoopFace
from ncs_gym.envs.registry import episode_length, make_env, task_of, time_limit
from ncs_gym.envs.single import NetworkedEnv
from ncs_gym.envs.stack import visit
from ncs_gym.envs.vector import NetworkedVectorEnv
from ncs_gym.storage import plain
from ncs_gym.system.network_settings import as_json_data
from ncs_gym.system.task import Task
from ncs_gym.wrappers.survey import Effect, names_in

_NO_ID = "unregistered"
_NOT_OF_THE_TASK = (
    "render_mode",
    "num_envs",
    "vectorization_mode",
    "vector_kwargs",
    "autoreset_mode",
    "wrappers",
    "max_episode_steps",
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
        """From an id, or a plain env that `gym.make` or `gym.make_vec` made."""
        made = make_env(env, settings) if isinstance(env, str) else env
        scenario = cls.under(made)
        if wrappers := names_in(made, Effect.REWARD):
            raise InputError(
                f"this needs the plain env, but this one has {', '.join(wrappers)} around it. "
                "Only evaluate takes any wrappers, and then no settings"
            )
        if isinstance(env, str):
            return dataclasses.replace(scenario, settings=dict(settings or {}))
        if not settings:
            return scenario
        own = {key: scenario.task.measured.get(key, was) for key, was in scenario.settings.items()}
        return cls.of(scenario.env_id, own | dict(settings))

    @classmethod
    def under(cls, env: Any) -> "Scenario":
        """That of the plain env beneath any wrappers."""
        task, horizon = task_of(env), episode_length(env, "an evaluation")
        (spec, *_), *others = specs = visit(env, _spec)
        if spec.id == _NO_ID:
            raise InputError("env must be an id, or an env from gym.make or gym.make_vec")
        limits = {min(own, default=None) for own in visit(env, time_limit)}
        if others and (len(limits) > 1 or len({_identity(own[0]) for own in specs}) > 1):
            raise InputError(
                "the envs of this batch have different keywords, so no one plain env stands for "
                "them: make a batch of one kind, with the same wrappers, for each score"
            )
        registered = gym.registry.get(spec.id, EnvSpec(spec.id))
        settings = {
            key: value
            for key, value in spec.kwargs.items()
            if key not in _NOT_OF_THE_TASK
            and not (key in registered.kwargs and plain(value) == plain(registered.kwargs[key]))
        }
        if horizon != registered.max_episode_steps:
            settings["max_episode_steps"] = horizon
        return cls(spec.id, settings, task, horizon)

    def make_env(self) -> gym.Env[Any, Any]:
        """From the task itself, so it needs no registered id and no file."""
        return gym.wrappers.TimeLimit(NetworkedEnv(task=self.task), self.horizon)

    def make_vector_env(self, num_envs: int, autoreset_mode: str) -> gym.vector.VectorEnv:
        return NetworkedVectorEnv(num_envs, self.horizon, autoreset_mode, task=self.task)

    @property
    def digests(self) -> dict[str, str]:
        """The checksum of each measured network, by its keyword."""
        return {name: trace.sha256 for name, trace in self.task.traces.items()}

    def describe(self) -> dict[str, Any]:
        """The fields that a stored result needs to be run again."""
        return {"env": self.env_id, "settings": self.settings, "max_episode_steps": self.horizon}


def env_title(env_id: str, settings: Mapping[str, Any]) -> str:
    changes = ", ".join(f"{key}={json.dumps(value)}" for key, value in plain(settings).items())
    return f"{env_id} with {textwrap.shorten(changes, 160)}" if changes else env_id


def _spec(layer: Any) -> EnvSpec | None:
    """Without the entry point, which another process may be unable to send."""
    if not isinstance(layer, LoopFace):
        return None
    spec = getattr(layer, "spec", None) or EnvSpec(_NO_ID)
    return EnvSpec(spec.id, kwargs=spec.kwargs)


def _identity(spec: EnvSpec) -> str:
    own = {key: value for key, value in spec.kwargs.items() if key not in _NOT_OF_THE_TASK}
    return identity([spec.id, own])


def identity(settings: Any) -> str:
    """Equal for equal settings. Python objects among them count by their content."""
    data = as_json_data(settings)
    return json.dumps(data, sort_keys=True, default=lambda value: cloudpickle.dumps(value).hex())
