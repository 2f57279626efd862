"""Asks a user's env what it is made of, through the documented interfaces of Gymnasium and SB3.

The env may be single, a Gymnasium vector env or a Stable-Baselines3 one, also in subprocesses.
"""

import pickle
from typing import Any, Protocol, TypeAlias

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, VectorEnv, VectorWrapper

from ncs_gym.checks import Array, InputError, as_integer
from ncs_gym.envs.published import Description, Published, TaskDescription
from ncs_gym.envs.registry import DEFAULT_ENV
from ncs_gym.loop.task import EPISODE_STEPS, MAX_EPISODE_STEPS, Task
from ncs_gym.networked.remote_actions import RemoteActions
from ncs_gym.networked.wrapper import NetworkedDescription


class Sb3VecEnv(Protocol):
    """A `VecEnv` of Stable-Baselines3, which need not be installed."""

    num_envs: int
    observation_space: gym.Space[Any]
    action_space: gym.Space[Any]

    def seed(self, seed: int | None = None) -> Any: ...

    def reset(self) -> Any: ...

    def step(self, actions: Array) -> Any: ...

    def close(self) -> None: ...

    def env_method(self, method_name: str, *arguments: Any, **keywords: Any) -> list[Any]: ...


AnyEnv: TypeAlias = gym.Env[Any, Any] | VectorEnv[Any, Any, Any] | Sb3VecEnv
"""An env with any wrappers: single, a Gymnasium vector env, or a Stable-Baselines3 `VecEnv`."""


def layers(env: Any) -> list[Any]:
    """The env and all that it wraps, outermost first, down to a plain env or a container."""
    if isinstance(env, gym.Wrapper | VectorWrapper):
        return [env, *layers(env.env)]
    if isinstance(env, gym.Env | VectorEnv):
        return [env]
    inner = env.venv if hasattr(env, "venv") else getattr(env, "vector_env", None)
    return [env] if inner is None else [env, *layers(inner)]


def is_maker(env: Any) -> bool:
    """Whether this is a function that makes an env."""
    return isinstance(env, type) or (callable(env) and not hasattr(env, "step"))


def in_workers(env: Any) -> bool:
    core = layers(env)[-1]
    return isinstance(core, AsyncVectorEnv) or (
        hasattr(core, "env_method") and not hasattr(core, "envs")
    )


def is_closed(env: Any) -> bool:
    """Whether its envs lived in processes that have ended."""
    return in_workers(env) and getattr(layers(env)[-1], "closed", False)


def local_stacks(env: Any) -> list[list[Any]]:
    """For each env of a container, the layers that live in this process."""
    outer = layers(env)
    if isinstance(env, gym.Env) or not hasattr(outer[-1], "envs"):
        return [outer]
    return [outer[:-1] + layers(one) for one in outer[-1].envs]


def ask(env: Any, method: str, *arguments: Any) -> list[Any]:
    """Call the outermost such method in each env of a container. Results must be plain data."""
    core = layers(env)[-1]
    if isinstance(env, gym.Env):
        return [env.get_wrapper_attr(method)(*arguments)]
    if isinstance(core, Published):
        return [getattr(core, method)(*arguments)]
    if is_closed(env):
        raise InputError(f"this {type(core).__name__} is closed: pass an open env")
    return list((core.env_method if hasattr(core, "env_method") else core.call)(method, *arguments))


def has(env: Any, name: str) -> bool:
    """To ask a worker for a name that it lacks would kill it."""
    core = layers(env)[-1]
    if isinstance(env, gym.Env) or in_workers(env) or hasattr(core, "envs"):
        return all(ask(env, "has_wrapper_attr", name))
    return hasattr(core, name)


def descriptions(env: Any) -> list[Description]:
    """One for each env of a container."""
    if not has(env, "ncs_description"):
        raise InputError(
            f"expected one of ncs-gym's envs, such as {DEFAULT_ENV}, got {env!r}. "
            "To evaluate on any other env, put it behind ncs_gym.wrappers.networked"
        )
    if not in_workers(env):
        return ask(env, "ncs_description")
    found = [pickle.loads(content) for content in ask(env, "ncs_pickled_description")]
    for error in found:
        if isinstance(error, str):
            raise InputError(f"a subprocess cannot send its network ({error}): pass a single env")
    return found


def remote_of(env: AnyEnv) -> RemoteActions | None:
    """The links of an env behind `networked`; None for one of ncs-gym's envs."""
    described = descriptions(env)[0]
    return described.remote if isinstance(described, NetworkedDescription) else None


def task_of(env: Any) -> Task:
    """The task of one of our envs, under any wrappers."""
    if isinstance(env, Task):
        return env
    described = descriptions(env)[0]
    if not isinstance(described, TaskDescription):
        raise InputError(
            f"this needs the equations of one of ncs-gym's own envs, and {described.name} behind "
            "networked has none. Train on it with any RL library, and score with evaluate"
        )
    return described.task


def time_limits(env: Any) -> list[int | None]:
    """In steps, for each env of a container."""
    # A spec can hold lambdas, which a worker cannot send, and a hand-made env has no spec.
    field = "_max_episode_steps"
    if in_workers(env):
        return ask(env, "get_wrapper_attr", field) if has(env, field) else [None]

    def limit(layer: Any) -> int | None:
        if isinstance(layer, gym.wrappers.TimeLimit):
            return layer.spec.max_episode_steps if layer.spec else getattr(layer, field)
        return getattr(layer, "max_episode_steps", None) if isinstance(layer, Published) else None

    return [min(filter(None, map(limit, stack)), default=None) for stack in local_stacks(env)]


def horizon_of(env: Any) -> int | None:
    """The env's time limit in steps, or None if it has none."""
    return EPISODE_STEPS if isinstance(env, Task) else time_limits(env)[0]


def episode_length(env: Any, purpose: str) -> int:
    """The env's time limit, which `purpose` cannot do without."""
    horizon = horizon_of(env)
    if horizon is None:
        raise InputError(f"{purpose} needs a time limit: make the env with max_episode_steps")
    return as_integer("max_episode_steps", horizon, 1, MAX_EPISODE_STEPS)
