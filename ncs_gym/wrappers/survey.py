"""Tells what each layer of an env does to the agent in it. What is not known may do anything."""

import enum
from typing import Any, NamedTuple

import gymnasium as gym

from ncs_gym.envs.single import NetworkedEnv
from ncs_gym.envs.stack import is_from_a_library, visit
from ncs_gym.envs.vector import NetworkedVectorEnv
from ncs_gym.wrappers.normalise import Normalise
from ncs_gym.wrappers.transform import Transform
from ncs_gym.wrappers.transformed_env import TransformedEnv, TransformedVectorEnv

_NEUTRAL = {
    "PassiveEnvChecker", "OrderEnforcing", "TimeLimit", "Monitor", "RecordEpisodeStatistics",
    "RecordVideo", "RenderCollection", "HumanRendering", "SyncVectorEnv", "AsyncVectorEnv",
    "DummyVecEnv", "SubprocVecEnv", "NativeVecEnv", "VecMonitor", "VecCheckNan", "VecVideoRecorder",
}  # fmt: skip
_OF_THE_REWARD = {"NormalizeReward", "VecNormalize"}


class Effect(enum.IntEnum):
    REWARD = 1
    """On the reward alone."""
    KNOWN = 2
    """On observations or actions, by a `Transform`."""
    UNKNOWN = 3


class Layer(NamedTuple):
    name: str
    effect: Effect
    transform: Transform | None = None


def survey(env: Any, least: Effect = Effect.KNOWN) -> list[list[Layer]]:
    """For each env of a container, the layers with at least this effect, outermost first."""
    return [[layer for layer in own if layer.effect >= least] for own in visit(env, describe)]


def names_in(env: Any, least: Effect = Effect.KNOWN) -> list[str]:
    return list(dict.fromkeys(layer.name for own in survey(env, least) for layer in own))


def describe(layer: Any) -> Layer | None:
    name = type(layer).__name__
    known_as = name if is_from_a_library(layer) else None
    if known_as in _NEUTRAL or _acts_as(layer, NetworkedEnv, NetworkedVectorEnv):
        return None
    if _acts_as(layer, TransformedEnv, TransformedVectorEnv):
        if layer.transform.changes("observation") or layer.transform.changes("action"):
            return Layer(layer.name, Effect.KNOWN, layer.transform)
        return Layer(layer.name, Effect.REWARD)
    if known_as == "VecNormalize" and layer.norm_obs:
        if isinstance(layer.obs_rms, dict):
            return Layer(name, Effect.UNKNOWN)
        return Layer(name, Effect.KNOWN, Normalise.of(layer))
    if known_as in _OF_THE_REWARD or _acts_as(
        layer, gym.RewardWrapper, gym.vector.VectorRewardWrapper
    ):
        return Layer(name, Effect.REWARD)
    return Layer(name, Effect.UNKNOWN)


def _acts_as(layer: Any, *kinds: Any) -> bool:
    """A subclass counts only if it leaves `step` and `reset` alone."""
    own = type(layer)
    return any(
        isinstance(layer, kind) and own.step is kind.step and own.reset is kind.reset
        for kind in kinds
    )
