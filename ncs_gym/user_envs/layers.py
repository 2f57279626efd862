"""The wrappers around a user's env, and which of them matter to an agent."""

import re
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import gymnasium as gym

from ncs_gym.policies.transforms import Normalise, Transform
from ncs_gym.user_envs.containers import ask, descriptions, has, in_workers, local_stacks

_LIBRARIES = ("gymnasium.", "stable_baselines3.", "ncs_gym.")
_NEUTRAL = {
    "PassiveEnvChecker", "OrderEnforcing", "TimeLimit", "Monitor", "RecordEpisodeStatistics",
    "NativeVecEnv", "VecMonitor", "VecCheckNan", "VecTransposeImage",
}  # fmt: skip
_VIEWERS = {"RecordVideo", "RenderCollection", "HumanRendering", "VecVideoRecorder"}
_OF_THE_REWARD = {"NormalizeReward", "ClipReward", "TransformReward"}
_OURS = ("TransformedEnv", "TransformedVectorEnv")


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
    if has(env, "ncs_description") and getattr(
        descriptions(env)[0], "replaces_step_or_reset", False
    ):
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


def transform_of(layer: Layer) -> Transform | None:
    """What a wrapper does, if that is known exactly."""
    if layer.name == "VecNormalize" and not isinstance(layer.source.obs_rms, dict):
        return Normalise.of(layer.source)
    transform = getattr(layer.source, "transform", None)
    return (
        transform if isinstance(transform, Transform) and layer.source.name == layer.name else None
    )
