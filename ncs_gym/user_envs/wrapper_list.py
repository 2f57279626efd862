"""Lists the wrappers around a user's env that may matter to an agent."""

import re
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import gymnasium as gym

from ncs_gym.envs.published import TaskDescription
from ncs_gym.policies.transforms import Normalise, Transform
from ncs_gym.user_envs.containers import (
    AnyEnv,
    ask,
    descriptions,
    has,
    has_network,
    in_workers,
    local_stacks,
)

# In these libraries a wrapper's name tells what it does.
_LIBRARIES = ("gymnasium.", "stable_baselines3.", "ncs_gym.")
_NEUTRAL = {
    "PassiveEnvChecker", "OrderEnforcing", "TimeLimit", "Monitor", "RecordEpisodeStatistics",
    "NativeVecEnv", "VecMonitor", "VecCheckNan", "VecTransposeImage",
}  # fmt: skip
_VIEWERS = {"RecordVideo", "RenderCollection", "HumanRendering", "VecVideoRecorder"}
_REWARD_ONLY = {"NormalizeReward", "ClipReward", "TransformReward"}
_WITH_A_TRANSFORM = {"TransformedEnv", "TransformedVectorEnv"}


@dataclass(frozen=True, eq=False)
class WrapperInfo:
    name: str
    source: Any = None
    """The wrapper or, from a worker, those of its public attributes that could be fetched."""
    reward_only: bool = False

    @property
    def transform(self) -> Transform | None:
        """What the wrapper does, if that is known exactly."""
        if self.name == "VecNormalize" and not isinstance(self.source.obs_rms, dict):
            return Normalise.of(self.source)
        transform = getattr(self.source, "transform", None)
        # A user's subclass of one of ours goes by another name, and may do more.
        if isinstance(transform, Transform) and self.source.name == self.name:
            return transform
        return None


def wrappers_in(env: AnyEnv, *, with_reward_only: bool = False) -> list[list[WrapperInfo]]:
    """For each env of a container, the wrappers that may matter to an agent, outermost first."""
    stacks = [[_local_info(wrapper) for wrapper in stack[:-1]] for stack in local_stacks(env)]
    if in_workers(env):
        around_container = stacks[0]
        stacks = [around_container + in_worker for in_worker in _infos_from_workers(env)]
    if _replaces_step_or_reset(env):
        stacks = [[*stack, WrapperInfo("its own step or reset")] for stack in stacks]
    return [
        [info for info in stack if info and (with_reward_only or not info.reward_only)]
        for stack in stacks
    ]


def wrapper_names(env: AnyEnv, *, with_reward_only: bool = False) -> list[str]:
    stacks = wrappers_in(env, with_reward_only=with_reward_only)
    return list(dict.fromkeys(info.name for stack in stacks for info in stack))


def must_be_stepped(env: AnyEnv) -> bool:
    """Whether an agent has to act in this very env, whose wrappers change or film the episodes."""
    class_names = {type(layer).__name__ for layer in local_stacks(env)[0]}
    return bool(wrapper_names(env) or class_names & _VIEWERS)


def _replaces_step_or_reset(env: AnyEnv) -> bool:
    if not has_network(env):
        return False
    description = descriptions(env)[0]
    return isinstance(description, TaskDescription) and description.replaces_step_or_reset


def _local_info(wrapper: Any) -> WrapperInfo | None:
    kind = type(wrapper)
    if kind.__module__.startswith(_LIBRARIES):
        return _library_info(kind.__name__, wrapper)
    reward_only = any(
        kind.step is base.step and kind.reset is base.reset
        for base in (gym.RewardWrapper, gym.vector.VectorRewardWrapper)
    )
    return WrapperInfo(kind.__name__, wrapper, reward_only)


def _library_info(name: str, source: Any) -> WrapperInfo | None:
    """The info on a library's wrapper, or None if it changes nothing that an agent sees or does."""
    if name in _NEUTRAL or name in _VIEWERS:
        return None
    if name in _WITH_A_TRANSFORM:
        transform = source.transform
        matters = transform.changes("observation") or transform.changes("action")
        return WrapperInfo(source.name, source, reward_only=not matters)
    if name == "VecNormalize":
        return WrapperInfo(name, source, reward_only=not source.norm_obs)
    return WrapperInfo(name, source, reward_only=name in _REWARD_ONLY)


def _infos_from_workers(env: AnyEnv) -> list[list[WrapperInfo | None]]:
    """Each worker's wrappers, from their names and some attributes: it cannot send them whole."""
    printed = ask(env, "__str__")
    transforms: list[list[SimpleNamespace]] = [[] for _ in printed]
    if has(env, "ncs_transforms"):
        transforms = ask(env, "ncs_transforms")
    stacks = []
    for worker, text in enumerate(printed):
        names = _wrapper_names_in(text)
        stack: list[WrapperInfo | None] = []
        for name in names:
            if name in _WITH_A_TRANSFORM and transforms[worker]:
                stack.append(_library_info(name, transforms[worker].pop(0)))
            elif name in _WITH_A_TRANSFORM:
                stack.append(WrapperInfo(name))
            elif name == "NormalizeObservation" and names.count(name) == 1:
                stack.append(_library_info(name, _outermost_normaliser(env, worker)))
            else:
                stack.append(_library_info(name, None))
        stacks.append(stack)
    return stacks


def _wrapper_names_in(text: str) -> list[str]:
    """The wrappers in Gymnasium's `<Outer<Env<id>>>` or, without an id, `<Outer<Env instance>>`."""
    names = re.findall(r"<(\w+)(?=<)", text)
    return names if " instance>" in text else names[:-1]


def _outermost_normaliser(env: AnyEnv, worker: int) -> SimpleNamespace | None:
    if not has(env, "obs_rms"):
        return None
    return SimpleNamespace(
        obs_rms=ask(env, "get_wrapper_attr", "obs_rms")[worker],
        epsilon=ask(env, "get_wrapper_attr", "epsilon")[worker],
    )
