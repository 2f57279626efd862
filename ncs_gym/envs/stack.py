"""Reaches every layer of an env: wrappers, vector containers, and envs in other processes."""

import functools
import gc
from collections.abc import Callable
from typing import Any, TypeVar

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, VectorWrapper

from ncs_gym.checks import InputError

_Found = TypeVar("_Found")
_ENVOY = "_ncs_gym_envoy"


def layers(env: Any) -> list[Any]:
    """The env and all that it wraps, outermost first, down to a plain env or a container."""
    # Stable-Baselines3's wrappers pass on every attribute, so only their own ones tell.
    own = getattr(env, "__dict__", {})
    if isinstance(env, gym.Wrapper | VectorWrapper):
        return [env, *layers(env.env)]
    inner = own.get("venv", own.get("vector_env"))
    return [env] if inner is None else [env, *layers(inner)]


def visit(env: Any, function: Callable[[Any], _Found | None]) -> list[list[_Found]]:
    """Call `function` once on each layer, in the process where that lives.

    Gives, for each env of a container, the results that are not None, outermost first. The function
    and its results must survive pickling.
    """
    outer = layers(env)
    found = [result for result in map(function, outer) if result is not None]
    container = outer[-1]
    if is_remote(container):
        inner = _visit_workers(container, function)
    elif "envs" in getattr(container, "__dict__", {}):
        inner = [visit(one, function)[0] for one in container.envs]
    else:
        inner = [[]]
    return [found + own for own in inner]


def is_from_a_library(layer: Any) -> bool:
    """Whether Gymnasium, Stable-Baselines3 or this package wrote its class."""
    return type(layer).__module__.startswith(("gymnasium.", "stable_baselines3.", "ncs_gym."))


def is_closed(env: Any) -> bool:
    """Whether its envs lived in processes that have ended."""
    container = layers(env)[-1]
    return is_remote(container) and container.closed


def is_remote(container: Any) -> bool:
    return isinstance(container, AsyncVectorEnv) or "remotes" in getattr(container, "__dict__", {})


def _visit_workers(container: Any, function: Callable[[Any], Any]) -> list[list[Any]]:
    if container.closed:
        raise InputError(f"this {type(container).__name__} is closed: pass an open env")
    if _ENVOY not in vars(container):
        container.set_attr(_ENVOY, _Envoy())
        setattr(container, _ENVOY, None)
    call = container.call if isinstance(container, AsyncVectorEnv) else container.env_method
    return list(call(_ENVOY, function))


class _Envoy:
    """Sits on a worker's outermost wrapper, and visits the layers from there.

    The containers' own calls stop at the first layer that has a name, so they cannot reach a
    second normaliser; and sending a stack back fails on any lambda in it.
    """

    @functools.cached_property
    def _host(self) -> Any:
        envs = (thing for thing in gc.get_objects() if issubclass(type(thing), gym.Env))
        return next(env for env in envs if vars(env).get(_ENVOY) is self)

    def __call__(self, function: Callable[[Any], Any]) -> list[Any]:
        return visit(self._host, function)[0]
