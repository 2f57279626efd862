"""Makes any Gymnasium env from its id and settings, behind `networked` if they name a network."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from ncs_gym.checks import InputError, import_from_here, nearest
from ncs_gym.envs.registry import make_env
from ncs_gym.networked.wrapper import DEFAULTS, networked
from ncs_gym.user_envs.containers import AnyEnv, has

EnvLike: TypeAlias = str | AnyEnv | Callable[[], AnyEnv]
"""What the argument `env` takes: an id, an env, or a function that makes one."""


def spec_of(env_id: str) -> EnvSpec:
    module, _, name = env_id.rpartition(":")
    if module:
        import_from_here(module, env_id)
    if name not in gym.registry:
        close = nearest(name, gym.registry)
        hint = f"Did you mean {close!r}? " if close else ""
        raise InputError(
            f"unknown env {env_id!r}. {hint}Write MODULE:ID to import its package first"
        )
    return gym.spec(name)


def make_plant(spec: EnvSpec, settings: Mapping[str, Any]) -> gym.Env[Any, Any]:
    try:
        return gym.make(spec, **settings)
    except (TypeError, ImportError, gym.error.Error) as error:
        raise InputError(f"{spec.id} cannot be made: {error}") from error


def split_settings(settings: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The env's own keywords, and those of `networked`."""
    link = {key: value for key, value in settings.items() if key in DEFAULTS}
    return {key: value for key, value in settings.items() if key not in link}, link


def make_any(
    env_id: str, settings: Mapping[str, Any] | None, **for_the_plant: Any
) -> gym.Env[Any, Any]:
    own, link = split_settings(settings or {})
    if "network" in link and "ncs_gym." not in str((spec := spec_of(env_id)).entry_point):
        plant = make_plant(spec, for_the_plant | own)
        if not has(plant, "ncs_description"):  # a user's id for one of our envs takes a network
            return networked(plant, **link)
    return make_env(env_id, settings)
