"""Compares the env that a Stable-Baselines3 model is scored in with the one it was trained in.

Wrappers that it was trained under, and that the env at hand lacks, move into the policy where
that is exact. Otherwise there is a refusal or a warning.
"""

import dataclasses
import functools
import itertools
import warnings
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from ncs_gym import wording
from ncs_gym.agents.frame_stack import FrameStacked
from ncs_gym.agents.interface import EnvInterface
from ncs_gym.checks import Array, InputError
from ncs_gym.envs.spaces import Space
from ncs_gym.notes import Note
from ncs_gym.policies.batches import Nested
from ncs_gym.policies.protocol import Policy
from ncs_gym.policies.transforms import TransformedPolicy
from ncs_gym.user_envs.containers import AnyEnv, is_closed, layers
from ncs_gym.user_envs.scenario import identity
from ncs_gym.user_envs.wrapper_list import WrapperInfo, wrappers_in
from ncs_gym.wording import PASS_ITS_ENV, PASS_STATISTICS

NORMALISERS = ("VecNormalize", "NormalizeObservation")


def training_env_of(agent: Any) -> AnyEnv | None:
    is_sb3_model = hasattr(agent, "get_vec_normalize_env")
    return agent.get_env() if is_sb3_model else None


def with_training_wrappers(
    model: Policy, interface: EnvInterface, rebuilt_env: AnyEnv | None = None, *, guess: bool = True
) -> tuple[Policy, list[Note]]:
    """The model, with those of its wrappers that the env lacks; and notes for the report.

    For a saved model, `rebuilt_env` has the wrappers that are known. With `guess`, the model is
    also checked for signs of a `VecNormalize` that is not among them.
    """
    training_env = rebuilt_env or training_env_of(model)
    if training_env is None:
        check_spaces(model, [], interface)
        return model, _warn(_guess_at_lost_wrappers(model, interface) if guess else [])

    trained_under = _training_wrappers(training_env)
    missing, cautions = _compare(trained_under, interface.wrappers)
    policy, moved = _move_into_policy(model, trained_under, missing, interface)
    lacking = missing[len(moved) :]
    if lacking:
        problem = wording.LACKS_WRAPPERS(wrappers=_names(lacking))
        surely_matters = any(one.transform or one.name == "VecNormalize" for one in lacking)
        if surely_matters:
            raise InputError(f"it {problem}")
        cautions.append(wording.UNLESS_MEANT(problem=problem))
    if guess and rebuilt_env is not None and not _vec_normalisers(rebuilt_env):
        stacked = dataclasses.replace(interface, observation_space=rebuilt_env.observation_space)
        cautions += _guess_at_lost_wrappers(model, stacked)
    notes = [wording.TAKES_WRAPPERS(wrappers=_names(moved))] if moved and not rebuilt_env else []
    return policy, notes + _warn(cautions)


def _warn(cautions: list[Note]) -> list[Note]:
    for caution in cautions:
        warnings.warn(f"the model {caution}", stacklevel=2)
    return cautions


def _names(wrappers: list[WrapperInfo]) -> str:
    return ", ".join(wrapper.name for wrapper in wrappers)


def _training_wrappers(training_env: AnyEnv) -> list[WrapperInfo]:
    if not is_closed(training_env):
        return wrappers_in(training_env)[0]
    normalisers = [
        WrapperInfo("VecNormalize", layer)
        for layer in _vec_normalisers(training_env)
        if layer.norm_obs
    ]
    return [*normalisers, WrapperInfo("whatever wrappers its closed subprocesses had")]


def _vec_normalisers(env: AnyEnv) -> list[Any]:
    return [layer for layer in layers(env) if type(layer).__name__ == "VecNormalize"]


def _compare(
    trained_under: list[WrapperInfo], present: list[WrapperInfo]
) -> tuple[list[WrapperInfo], list[Note]]:
    """The training wrappers that have no twin here, and how the others differ from theirs.

    The lists are outermost first, and twins are paired from the inside.
    """
    unpaired = present[::-1]
    missing: list[WrapperInfo] = []
    differences = []
    for wrapper in reversed(trained_under):
        twin = next((other for other in unpaired if other.name == wrapper.name), None)
        if twin is None:
            missing.insert(0, wrapper)
        else:
            unpaired.remove(twin)
            differences += _differences(wrapper, twin)
    return missing, differences


def _move_into_policy(
    model: Policy,
    trained_under: list[WrapperInfo],
    missing: list[WrapperInfo],
    interface: EnvInterface,
) -> tuple[Policy, list[WrapperInfo]]:
    """The model inside as many of the `missing` wrappers as can move, and those wrappers."""

    def can_move(wrapper: WrapperInfo) -> bool:
        return wrapper in missing and _is_movable(wrapper)

    # Only the outermost can move: any others act before the env's own wrappers do.
    outermost = list(itertools.takewhile(can_move, trained_under))
    policy = functools.reduce(_inside, outermost, model)

    # Around the plain env, our own wrappers can move too.
    rest = missing[len(outermost) :]
    transforms = [wrapper.transform for wrapper in reversed(rest) if wrapper.transform]
    if rest and len(transforms) == len(rest) and not interface.wrappers:
        return TransformedPolicy(policy, transforms), missing
    check_spaces(model, outermost, interface)
    return policy, outermost


def _differences(trained: WrapperInfo, present: WrapperInfo) -> list[Note]:
    name = trained.name
    if trained.source is present.source or trained.source is None or present.source is None:
        return []
    if name in NORMALISERS and _statistics(trained.source) != _statistics(present.source):
        if name == "VecNormalize":
            raise InputError(
                "this env's VecNormalize has other statistics than the model's own: pass the "
                "model's env, or call sync_envs_normalization(model.get_env(), env) first"
            )
        return [wording.OTHER_STATISTICS(wrapper=name)]
    before = _keywords(trained.source)
    now = _keywords(present.source)
    # To try a model on another network is the very point of an evaluation.
    if name == "Networked" or before is None or now is None or not _differ(before, now):
        return []
    return [wording.OTHER_KEYWORDS(wrapper=name, before=str(before), now=str(now))]


def _differ(keywords: object, other_keywords: object) -> bool:
    try:
        return identity(keywords) != identity(other_keywords)
    except Exception:  # a keyword that cannot be compared
        return False


def _statistics(normaliser: Any) -> list[tuple[list[float], list[float]]]:
    running = normaliser.obs_rms
    parts = running.values() if isinstance(running, dict) else [running]
    return [(part.mean.tolist(), part.var.tolist()) for part in parts]


def _keywords(wrapper: object) -> dict[str, Any] | None:
    """A wrapper's keywords, as our own wrappers publish them or Gymnasium's spec records them."""
    if hasattr(wrapper, "transform") and hasattr(wrapper, "keywords"):
        return wrapper.keywords
    spec = wrapper.spec if isinstance(wrapper, gym.Wrapper) else None
    if spec is None or not spec.additional_wrappers:
        return None
    return spec.additional_wrappers[-1].kwargs


def check_spaces(model: Policy, moved: list[WrapperInfo], interface: EnvInterface) -> None:
    """Refuses a model that, inside the `moved` wrappers, declares other spaces than the env's."""
    observations = getattr(model, "observation_space", None)
    actions = getattr(model, "action_space", None)
    for wrapper in moved:
        if wrapper.name == "RescaleAction":
            actions = wrapper.source.env.action_space
        if wrapper.name == "VecFrameStack":
            observations = wrapper.source.venv.observation_space
    if isinstance(observations, spaces.Space) and (
        shapes_in(observations) != shapes_in(interface.observation_space)
    ):
        raise InputError(
            f"its observation_space is {observations}, and this env's is "
            f"{interface.observation_space}. {PASS_ITS_ENV} or, after VecFrameStack, the right "
            "frame_stack"
        )
    if isinstance(actions, spaces.Space) and not _same_actions(actions, interface.action_space):
        raise InputError(
            f"its action_space is {actions}, and this env's is {interface.action_space}. "
            f"{PASS_ITS_ENV}"
        )


def _same_actions(space: Space, other: Space) -> bool:
    return all(
        np.array_equal(getattr(space, attribute, 0), getattr(other, attribute, 0))
        for attribute in ("shape", "low", "high", "n", "nvec", "start")
    )


def shapes_in(space: Space) -> object:
    if isinstance(space, spaces.Dict):
        return {key: shapes_in(part) for key, part in space.items()}
    if _is_image(space):  # a CnnPolicy has the channels first, and turns images that it is given
        return sorted(space.shape or ())
    return space.shape


def _is_image(space: Space) -> bool:
    return space.dtype == np.uint8 and len(space.shape or ()) == 3


def _guess_at_lost_wrappers(model: Policy, interface: EnvInterface) -> list[Note]:
    """Guesses a saved model's lost wrappers from the last observations in SB3's private fields."""
    space = getattr(model, "observation_space", None)
    may_have_been_normalised = getattr(model, "_last_original_obs", None) is not None
    is_normalised_here = any(wrapper.name == "VecNormalize" for wrapper in interface.wrappers)
    if is_normalised_here or not may_have_been_normalised:
        is_plain_box = isinstance(space, spaces.Box) and not _is_image(space)
        if is_plain_box and space != interface.observation_space:
            return [wording.OTHER_SPACE()]
        return []

    if _out_of_bounds(getattr(model, "_last_obs", None), space):  # as only a normalised one is
        raise InputError(
            f"it was trained under VecNormalize, which its file lacks. {PASS_STATISTICS}"
        )
    if getattr(model, "buffer_size", None):  # off-policy models keep an "original" in any case
        return [wording.MAY_LACK_STATISTICS()]
    return [wording.LACKS_STATISTICS()]


def _out_of_bounds(observations: Array | None, space: object) -> bool:
    if observations is None or not isinstance(space, spaces.Box):
        return False
    return bool(((observations < space.low) | (observations > space.high)).any())


def _is_movable(wrapper: WrapperInfo) -> bool:
    if wrapper.source is None:
        return False
    is_rescaling = type(wrapper.source) is gym.wrappers.RescaleAction
    return is_rescaling or wrapper.name in (*NORMALISERS, "VecFrameStack")


def _inside(policy: Policy, wrapper: WrapperInfo) -> Policy:
    """The policy, made to act in the env beneath this wrapper."""
    if wrapper.name == "VecFrameStack":
        stack = wrapper.source
        return FrameStacked(policy, stack.venv.observation_space, stack.observation_space)
    return _InWrapper(policy, wrapper)


class _InWrapper:
    """A policy inside its own normaliser or `RescaleAction`."""

    def __init__(self, policy: Policy, wrapper: WrapperInfo) -> None:
        self._policy = policy
        self._wrapper = wrapper

    def predict(
        self,
        observation: Nested,
        state: Any = None,
        episode_start: Array | None = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        name = self._wrapper.name
        source = self._wrapper.source
        if name == "VecNormalize":
            observation = source.normalize_obs(observation)
        elif name == "NormalizeObservation":  # whose own method would update its statistics
            scale = np.sqrt(source.obs_rms.var + source.epsilon)
            observation = np.float32((observation - source.obs_rms.mean) / scale)
        actions, state = self._policy.predict(observation, state, episode_start, deterministic)
        if name == "RescaleAction":
            actions = source.action(actions)
        return actions, state
