"""What an agent meets: the spaces and wrappers of the env, or of its part without a network."""

from dataclasses import dataclass
from typing import Any

import gymnasium as gym

from ncs_gym.envs.single import NetworkedEnv
from ncs_gym.envs.spaces import Space, action_space, observation_space
from ncs_gym.loop.task import Task
from ncs_gym.networked.remote_actions import RemoteActions
from ncs_gym.networked.settings import step_seconds
from ncs_gym.networked.wrapper import Networked
from ncs_gym.user_envs.containers import AnyEnv, layers, spaces_of
from ncs_gym.user_envs.wrapper_list import WrapperInfo, wrappers_in


@dataclass(frozen=True)
class EnvInterface:
    observation_space: Space
    action_space: Space
    wrappers: list[WrapperInfo]
    """The env's wrappers, outermost first."""
    dt: float | None = None
    task: Task | None = None
    """The task, if the agent sees the state of one of our own plants."""

    @classmethod
    def of(cls, env: AnyEnv, dt: float | None = None) -> "EnvInterface":
        return cls(*spaces_of(env), wrappers_in(env)[0], dt)

    @classmethod
    def of_plant(cls, task: Task) -> "EnvInterface":
        """What a feedback meets on our envs: the state in, and one input out, in action units."""
        plant = task.without_network
        return cls(observation_space(plant), action_space(plant), [], task.seconds, task)

    @classmethod
    def of_inner_env(cls, env: AnyEnv, remote: RemoteActions) -> "EnvInterface":
        """What a feedback meets behind `networked`."""
        wrappers = wrappers_in(env)[0]
        names = [wrapper.name for wrapper in wrappers]
        inner_wrappers = wrappers[names.index("Networked") + 1 :]
        return cls(
            remote.inner_observation_space, remote.inner_action_space, inner_wrappers, remote.dt
        )


def without_network(env: gym.Env[Any, Any]) -> tuple[gym.Env[Any, Any], EnvInterface]:
    """The env beneath its network, if it has one; and what an agent meets there."""
    for layer in layers(env):
        if isinstance(layer, NetworkedEnv):
            return NetworkedEnv(task=layer.task.without_network), EnvInterface.of_plant(layer.task)
        if isinstance(layer, Networked):
            return layer.env, EnvInterface.of(layer.env, layer.remote.dt)
    return env, EnvInterface.of(env, step_seconds(env))
