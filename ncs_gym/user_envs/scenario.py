"""One of ncs-gym's envs as an id, settings and a task: what a report is about."""

import dataclasses
import json
from dataclasses import dataclass
from typing import Any

import cloudpickle
import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from ncs_gym.checks import InputError, Settings
from ncs_gym.envs.single import NetworkedEnv
from ncs_gym.envs.vector import NetworkedVectorEnv
from ncs_gym.loop.task import Task
from ncs_gym.networks.models import CheckedNetwork, Network
from ncs_gym.networks.settings import as_json_data, trace_digests
from ncs_gym.storage import plain
from ncs_gym.theory.true_age import seeded_ages
from ncs_gym.user_envs.containers import AnyEnv, descriptions, episode_length, task_of, time_limits
from ncs_gym.user_envs.resolve import EnvLike, ResolvedEnv
from ncs_gym.user_envs.wrapper_list import wrapper_names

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
    def of(cls, env: EnvLike, settings: Settings | None = None) -> "Scenario":
        """The scenario for a call that needs the plain env, and so refuses wrappers."""
        return cls.of_resolved(ResolvedEnv(env, settings), allow_wrappers=False)

    @classmethod
    def of_resolved(cls, resolved: ResolvedEnv, *, allow_wrappers: bool) -> "Scenario":
        changes = resolved.unapplied_settings
        if changes:
            resolved.is_behind_networked()  # which refuses settings there, and says where they go
        scenario = cls.beneath(resolved.env)
        if changes or not allow_wrappers:
            _refuse_wrappers(resolved.env)
        if resolved.is_from_id:
            return dataclasses.replace(scenario, settings=resolved.settings)
        if not changes:
            return scenario
        # The task has read its traces, and their files may be gone by now.
        measured = scenario.task.settings_with_traces
        settings = {name: measured.get(name, value) for name, value in scenario.settings.items()}
        return cls.of(scenario.env_id, {**settings, **changes})

    @classmethod
    def beneath(cls, env: AnyEnv) -> "Scenario":
        """The scenario of the plain env beneath any wrappers."""
        task = task_of(env)
        horizon = episode_length(env, "an evaluation")
        description = descriptions(env)[0]
        if description.name is None:
            raise InputError("env must be an id, or an env from gym.make or gym.make_vec")
        _refuse_mixed_batch(env)
        registered = gym.registry.get(description.name, EnvSpec(description.name))
        settings = {
            name: value
            for name, value in _of_the_task(description.keywords).items()
            if name not in registered.kwargs or plain(value) != plain(registered.kwargs[name])
        }
        if horizon != registered.max_episode_steps:
            settings["max_episode_steps"] = horizon
        return cls(description.name, settings, task, horizon)

    def make_env(self) -> gym.Env[Any, Any]:
        """A single env made from the task itself, so it needs no registered id and no file."""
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


def _refuse_wrappers(env: AnyEnv) -> None:
    names = wrapper_names(env, with_reward_only=True)
    if names:
        raise InputError(
            f"this needs the plain env, but this one has {', '.join(names)} around it. "
            "Only evaluate takes any wrappers, and then no settings"
        )


def _refuse_mixed_batch(env: AnyEnv) -> None:
    members = descriptions(env)
    if len(members) == 1:
        return
    kinds = {identity([member.name, _of_the_task(member.keywords)]) for member in members}
    if len(kinds) > 1 or len(set(time_limits(env))) > 1:
        raise InputError(
            "the envs of this batch have different keywords, so no one plain env stands for "
            "them: make a batch of one kind, with the same wrappers, for each score"
        )


def _of_the_task(keywords: Settings) -> dict[str, Any]:
    return {name: value for name, value in keywords.items() if name not in _NOT_OF_THE_TASK}


def identity(settings: object) -> str:
    """A string that is equal for equal settings. Python objects in them count by their content."""
    return json.dumps(as_json_data(settings), sort_keys=True, default=_content)


def _content(value: object) -> object:
    if isinstance(value, Network):  # a local class is another one in each subprocess
        network = CheckedNetwork(value)
        return [network.delay_law.tolist(), seeded_ages(network, 200, 20).tolist()]
    return cloudpickle.dumps(value).hex()
