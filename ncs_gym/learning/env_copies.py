"""Copies of a wrapped env, in this process, so that one call of an agent serves many episodes.

A network takes several times longer on one observation than the env's step, and a subprocess longer
still. baselines/SPEED.md has what the copies gain.
"""

import copy
import pickle
from collections.abc import Callable
from typing import Any

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

from ncs_gym.envs.stack import is_from_a_library, is_remote, layers, visit


def copies_of(env: Any, count: int) -> list[Any]:
    """None are made where a layer may have effects outside itself, or cannot be copied."""
    if any(any(own) for own in visit(env, _may_have_effects)):
        return []
    try:
        container = layers(env)[-1]
        stand_in = _local_container(container) if is_remote(container) else lambda: None
        return [_copy(env, stand_in()) for _ in range(count)]
    except (TypeError, ValueError, AttributeError, ImportError, pickle.PickleError):
        return []  # an open log file, say


def _may_have_effects(layer: Any) -> bool:
    shows = getattr(layer, "__dict__", {}).get("render_mode") == "human"
    return shows or "Video" in type(layer).__name__ or not is_from_a_library(layer)


def _copy(env: Any, container: Any) -> Any:
    """Layer by layer, as `VecNormalize` would leave out what it wraps."""
    chain = layers(env)
    copied = {id(chain.pop()): container} if container is not None else {}
    for layer in reversed(chain):
        twin = copied[id(layer)] = object.__new__(type(layer))
        for name, value in vars(layer).items():
            shared = name == "class_attributes"  # Stable-Baselines3's cache of its own class
            vars(twin)[name] = value if shared else copy.deepcopy(value, copied)
    return copied[id(env)]


def _local_container(remote: Any) -> Callable[[], Any]:
    stacks = [own[0] for own in visit(remote, _pickled)]
    makers = [lambda stack=stack: pickle.loads(stack) for stack in stacks]
    if isinstance(remote, AsyncVectorEnv):
        return lambda: SyncVectorEnv(makers, autoreset_mode=remote.autoreset_mode)
    from stable_baselines3.common.vec_env import DummyVecEnv

    return lambda: DummyVecEnv(list(makers))


def _pickled(layer: Any) -> bytes | None:
    if not isinstance(layer, gym.Env):
        return None
    try:
        return pickle.dumps(layer)
    except Exception:  # which would end the worker
        return b"not a pickle"
