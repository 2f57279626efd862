"""Asks a user's env what it is made of, through the documented interfaces of Gymnasium and SB3.

The env may be single, a Gymnasium vector env or a Stable-Baselines3 one, also in subprocesses.
"""

import pickle
import re
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, VectorEnv, VectorWrapper

from ncs_gym.checks import InputError, as_integer
from ncs_gym.envs.published import Description, Published
from ncs_gym.envs.registry import DEFAULT_ENV
from ncs_gym.system.task import EPISODE_STEPS, MAX_EPISODE_STEPS, Task

_LIBRARIES = ("gymnasium.", "stable_baselines3.", "ncs_gym.")
_NEUTRAL = {
    "PassiveEnvChecker", "OrderEnforcing", "TimeLimit", "Monitor", "RecordEpisodeStatistics",
    "NativeVecEnv", "VecMonitor", "VecCheckNan", "VecTransposeImage",
}  # fmt: skip
_VIEWERS = {"RecordVideo", "RenderCollection", "HumanRendering", "VecVideoRecorder"}
_OF_THE_REWARD = {"NormalizeReward", "ClipReward", "TransformReward"}
_OURS = ("TransformedEnv", "TransformedVectorEnv")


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


def task_of(env: Any) -> Task:
    """The task of one of our envs, under any wrappers."""
    if isinstance(env, Task):
        return env
    described = descriptions(env)[0]
    if described.task is None:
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


@dataclass(frozen=True, eq=False)
class Layer:
    name: str
    source: Any = None
    """The wrapper or, from a subprocess, those of its public attributes that could be fetched."""
    reward_only: bool = False


def wrappers_in(env: Any, *, of_the_reward: bool = False) -> list[list[Layer]]:
    """For each env of a container, the wrappers that may matter to an agent, outermost first."""
    found = [[_local(layer) for layer in stack[:-1]] for stack in local_stacks(env)]
    if in_workers(env):
        found = [found[0] + own for own in _in_each_worker(env)]
    if has(env, "ncs_description") and descriptions(env)[0].own_rules:
        found = [[*own, Layer("its own step or reset")] for own in found]
    return [
        [layer for layer in own if layer and (of_the_reward or not layer.reward_only)]
        for own in found
    ]


def names_in(env: Any, *, of_the_reward: bool = False) -> list[str]:
    stacks = wrappers_in(env, of_the_reward=of_the_reward)
    return list(dict.fromkeys(layer.name for own in stacks for layer in own))


def must_be_stepped(env: Any) -> bool:
    """Whether an agent has to act in this very env, as it changes or films the episodes."""
    kinds = {type(layer).__name__ for layer in local_stacks(env)[0]}
    return bool(names_in(env) or kinds & _VIEWERS)


def _local(wrapper: Any) -> Layer | None:
    kind = type(wrapper)
    if kind.__module__.startswith(_LIBRARIES):
        return _from_a_library(kind.__name__, wrapper)
    rewards = (gym.RewardWrapper, gym.vector.VectorRewardWrapper)
    unchanged = any(kind.step is own.step and kind.reset is own.reset for own in rewards)
    return Layer(kind.__name__, wrapper, unchanged)


def _from_a_library(name: str, source: Any) -> Layer | None:
    if name in _NEUTRAL | _VIEWERS:
        return None
    if name in _OURS:
        matters = source.transform.changes("observation") or source.transform.changes("action")
        return Layer(source.name, source, not matters)
    of_the_reward = name in _OF_THE_REWARD or (name == "VecNormalize" and not source.norm_obs)
    return Layer(name, source, of_the_reward)


def _in_each_worker(env: Any) -> list[list[Layer | None]]:
    """A wrapper prints as `<Name<what it wraps>>`, and ours publish their settings."""
    stacks: list[list[Layer | None]] = []
    ours = ask(env, "ncs_transforms") if has(env, "ncs_transforms") else []
    normalisers = ask(env, "get_wrapper_attr", "obs_rms") if has(env, "obs_rms") else []
    for worker, text in enumerate(ask(env, "__str__")):
        names = re.findall(r"<(\w+)(?=<)", text)[: None if " instance>" in text else -1]
        stacks.append([])
        for name in names:
            source = None
            if name in _OURS and ours:
                source = ours[worker].pop(0)
            elif name == "NormalizeObservation" and normalisers and names.count(name) == 1:
                epsilon = ask(env, "get_wrapper_attr", "epsilon")[worker]
                source = SimpleNamespace(obs_rms=normalisers[worker], epsilon=epsilon)
            stacks[-1].append(
                Layer(name) if name in _OURS and not source else _from_a_library(name, source)
            )
    return stacks
