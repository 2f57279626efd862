"""An env id with its settings: what every report is about."""

import dataclasses
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cloudpickle
import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from ncs_gym.checks import InputError
from ncs_gym.envs.registry import make_env
from ncs_gym.envs.single import NetworkedEnv
from ncs_gym.envs.vector import NetworkedVectorEnv
from ncs_gym.loop.task import Task
from ncs_gym.networks.models import CheckedNetwork, Network
from ncs_gym.networks.settings import as_json_data, trace_digests
from ncs_gym.storage import plain
from ncs_gym.theory.true_age import seeded_ages
from ncs_gym.user_envs.containers import (
    descriptions,
    episode_length,
    is_maker,
    remote_of,
    task_of,
    time_limits,
)
from ncs_gym.user_envs.layers import names_in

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
        """From an id, a plain env of `gym.make` or `gym.make_vec`, or a function that makes one."""
        made: Any = make_env(env, settings) if isinstance(env, str) else env
        made = made() if is_maker(made) else made
        if settings and remote_of(made):
            raise InputError(
                "settings are keywords of ncs-gym's own envs. Give this env's keywords to "
                "gym.make, and those of its network to networked"
            )
        scenario = cls.under(made)
        if wrappers := names_in(made, of_the_reward=True):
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
        first, *others = described = descriptions(env)
        if first.name is None:
            raise InputError("env must be an id, or an env from gym.make or gym.make_vec")
        kinds = (identity([own.name, _of_the_task(own.keywords)]) for own in described)
        if others and (len(set(time_limits(env))) > 1 or len(set(kinds)) > 1):
            raise InputError(
                "the envs of this batch have different keywords, so no one plain env stands for "
                "them: make a batch of one kind, with the same wrappers, for each score"
            )
        registered = gym.registry.get(first.name, EnvSpec(first.name))
        settings = {
            key: value
            for key, value in _of_the_task(first.keywords).items()
            if not (key in registered.kwargs and plain(value) == plain(registered.kwargs[key]))
        }
        if horizon != registered.max_episode_steps:
            settings["max_episode_steps"] = horizon
        return cls(first.name, settings, task, horizon)

    def make_env(self) -> gym.Env[Any, Any]:
        """From the task itself, so it needs no registered id and no file."""
        return gym.wrappers.TimeLimit(NetworkedEnv(task=self.task), self.horizon)

    def make_vector_env(self, num_envs: int, autoreset_mode: str) -> gym.vector.VectorEnv:
        return NetworkedVectorEnv(num_envs, self.horizon, autoreset_mode, task=self.task)

    @property
    def digests(self) -> dict[str, str]:
        """The checksum of each measured network, by its keyword."""
        return trace_digests(self.task.measured)

    def describe(self) -> dict[str, Any]:
        """The fields that a stored result needs to be run again."""
        return {"env": self.env_id, "settings": self.settings, "max_episode_steps": self.horizon}


def _of_the_task(keywords: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in keywords.items() if key not in _NOT_OF_THE_TASK}


def identity(settings: Any) -> str:
    """Equal for equal settings. Python objects among them count by their content."""
    data = as_json_data(settings)
    return json.dumps(data, sort_keys=True, default=_content)


def _content(value: Any) -> Any:
    if isinstance(value, Network):  # a local class is another one in each subprocess
        network = CheckedNetwork(value)
        return [network.delay_law.tolist(), seeded_ages(network, 200, 20).tolist()]
    return cloudpickle.dumps(value).hex()
