"""Asks a user's env about itself, through the documented interfaces of Gymnasium and SB3.

The env may be single, or a *container* of several: a Gymnasium vector env or a Stable-Baselines3
one. A container's envs may live in subprocesses, its *workers*.
"""

import pickle
from typing import Any, Protocol, TypeAlias

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, VectorEnv, VectorWrapper

from ncs_gym.checks import Array, InputError, as_integer
from ncs_gym.envs.published import Description, Published, TaskDescription
from ncs_gym.envs.registry import DEFAULT_ENV
from ncs_gym.envs.spaces import Space
from ncs_gym.loop.task import EPISODE_STEPS, MAX_EPISODE_STEPS, Task
from ncs_gym.networked.remote_actions import RemoteActions
from ncs_gym.networked.wrapper import NetworkedDescription


class Sb3VecEnv(Protocol):
    """A `VecEnv` of Stable-Baselines3, which need not be installed."""

    num_envs: int
    observation_space: Space
    action_space: Space

    def seed(self, seed: int | None = None) -> Any: ...

    def reset(self) -> Any: ...

    def step(self, actions: Array) -> Any: ...

    def close(self) -> None: ...

    def env_method(self, method_name: str, *arguments: Any, **keywords: Any) -> list[Any]: ...


AnyEnv: TypeAlias = gym.Env[Any, Any] | VectorEnv[Any, Any, Any] | Sb3VecEnv
"""An env with any wrappers: single, a Gymnasium vector env, or a Stable-Baselines3 `VecEnv`."""


def layers(env: AnyEnv) -> list[Any]:
    """The env and all that it wraps, outermost first, down to a plain env or a container."""
    if isinstance(env, gym.Wrapper | VectorWrapper):
        return [env, *layers(env.env)]
    if isinstance(env, gym.Env | VectorEnv):
        return [env]
    # SB3's wrappers have a `venv`, and our own VecEnv has a `vector_env`.
    inner = env.venv if hasattr(env, "venv") else getattr(env, "vector_env", None)
    return [env] if inner is None else [env, *layers(inner)]


def core_of(env: AnyEnv) -> Any:
    """The plain env or the container beneath all wrappers."""
    return layers(env)[-1]


def in_workers(env: AnyEnv) -> bool:
    core = core_of(env)
    is_sb3_subproc = hasattr(core, "env_method") and not hasattr(core, "envs")
    return is_sb3_subproc or isinstance(core, AsyncVectorEnv)


def is_closed(env: AnyEnv) -> bool:
    """Whether the container's envs lived in workers that have ended."""
    return in_workers(env) and getattr(core_of(env), "closed", False)


def local_stacks(env: AnyEnv) -> list[list[Any]]:
    """For each env of a container, the layers that live in this process."""
    *wrappers, core = layers(env)
    if isinstance(env, gym.Env) or not hasattr(core, "envs"):
        return [[*wrappers, core]]
    return [wrappers + layers(member) for member in core.envs]


def ask(env: AnyEnv, method: str, *arguments: object) -> list[Any]:
    """Call the outermost `method` in each env of a container. Results must be plain data."""
    if isinstance(env, gym.Env):
        return [env.get_wrapper_attr(method)(*arguments)]
    core = core_of(env)
    if isinstance(core, Published):  # our native vector env answers for its whole batch
        return [getattr(core, method)(*arguments)]
    if is_closed(env):
        raise InputError(f"this {type(core).__name__} is closed: pass an open env")
    call = core.env_method if hasattr(core, "env_method") else core.call
    return list(call(method, *arguments))


def has(env: AnyEnv, name: str) -> bool:
    """Whether each env has this attribute. To ask a worker for one that it lacks would kill it."""
    core = core_of(env)
    if isinstance(env, gym.Env) or in_workers(env) or hasattr(core, "envs"):
        return all(ask(env, "has_wrapper_attr", name))
    return hasattr(core, name)


def spaces_of(env: AnyEnv) -> tuple[Space, Space]:
    """The spaces of one observation and one action, also for a container."""
    if isinstance(env, VectorEnv):
        return env.single_observation_space, env.single_action_space
    return env.observation_space, env.action_space


def has_network(env: AnyEnv) -> bool:
    """Whether the env is one of ncs-gym's, or behind `networked`."""
    return has(env, "ncs_description")


def descriptions(env: AnyEnv) -> list[Description]:
    """The `Description` of a single env, or of each env of a container."""
    if not has_network(env):
        raise InputError(
            f"expected one of ncs-gym's envs, such as {DEFAULT_ENV}, got {env!r}. "
            "To evaluate on any other env, put it behind ncs_gym.wrappers.networked"
        )
    if not in_workers(env):
        return ask(env, "ncs_description")
    answers = [pickle.loads(content) for content in ask(env, "ncs_pickled_description")]
    for answer in answers:
        if isinstance(answer, str):  # the text of an error
            raise InputError(f"a subprocess cannot send its network ({answer}): pass a single env")
    return answers


def remote_of(env: AnyEnv) -> RemoteActions | None:
    """The links of an env behind `networked`; None for one of ncs-gym's envs."""
    description = descriptions(env)[0]
    return description.remote if isinstance(description, NetworkedDescription) else None


def task_of(env: AnyEnv | Task) -> Task:
    """The task of one of our envs, under any wrappers."""
    if isinstance(env, Task):
        return env
    description = descriptions(env)[0]
    if not isinstance(description, TaskDescription):
        raise InputError(
            f"this needs the equations of one of ncs-gym's own envs, and {description.name} behind "
            "networked has none. Train on it with any RL library, and score with evaluate"
        )
    return description.task


# `TimeLimit`'s private field. A spec is the documented way, but a hand-made env has none, and a
# worker cannot send one that holds lambdas.
_TIME_LIMIT_FIELD = "_max_episode_steps"


def time_limits(env: AnyEnv) -> list[int | None]:
    """The time limit in steps of a single env, or of each env of a container."""
    if in_workers(env):
        if not has(env, _TIME_LIMIT_FIELD):
            return [None]
        return ask(env, "get_wrapper_attr", _TIME_LIMIT_FIELD)
    limits = []
    for stack in local_stacks(env):
        of_layers = [_time_limit(layer) for layer in stack]
        limits.append(min(filter(None, of_layers), default=None))
    return limits


def _time_limit(layer: object) -> int | None:
    if isinstance(layer, gym.wrappers.TimeLimit):
        return layer.spec.max_episode_steps if layer.spec else getattr(layer, _TIME_LIMIT_FIELD)
    if isinstance(layer, Published):  # our native vector env counts the steps itself
        return getattr(layer, "max_episode_steps", None)
    return None


def horizon_of(env: AnyEnv | Task) -> int | None:
    """The env's time limit in steps, or None if it has none."""
    return EPISODE_STEPS if isinstance(env, Task) else time_limits(env)[0]


def episode_length(env: AnyEnv, purpose: str) -> int:
    """The env's time limit. Without one it raises an error that names the `purpose`."""
    horizon = horizon_of(env)
    if horizon is None:
        raise InputError(f"{purpose} needs a time limit: make the env with max_episode_steps")
    return as_integer("max_episode_steps", horizon, 1, MAX_EPISODE_STEPS)
