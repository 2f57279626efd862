"""A Stable-Baselines3 model knows the env that it was trained in. This holds a score to it."""

import contextlib
import itertools
import warnings
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from ncs_gym.checks import Array, InputError
from ncs_gym.envs import spaces as task_spaces
from ncs_gym.envs.single import NetworkedEnv
from ncs_gym.loop.task import Task
from ncs_gym.networked.inner_env import step_seconds
from ncs_gym.networked.wrapper import Networked
from ncs_gym.policies.protocol import Policy
from ncs_gym.policies.transforms import TransformedPolicy
from ncs_gym.user_envs.containers import is_closed, layers
from ncs_gym.user_envs.layers import Layer, transform_of, wrappers_in
from ncs_gym.user_envs.scenario import identity

_WAY = "Pass the env that it was trained in"
_NORMALISERS = ("VecNormalize", "NormalizeObservation")


@dataclass(frozen=True)
class Place:
    """Where a policy is to act: in an env or, as feedback, beneath its network."""

    observations: spaces.Space[Any]
    actions: spaces.Space[Any]
    wrappers: list[Layer]
    dt: float | None = None
    task: Task | None = None

    @classmethod
    def on_states(cls, task: Task) -> "Place":
        bare = task.without_network
        return cls(
            task_spaces.observation_space(bare),
            task_spaces.action_space(bare),
            [],
            task.seconds,
            task,
        )


def home_of(model: Any) -> Any:
    return model.get_env() if hasattr(model, "get_vec_normalize_env") else None


def with_own_wrappers(model: Any, place: Place) -> tuple[Policy, list[str]]:
    """The model, with those of its wrappers that the place lacks; and notes for the report."""
    if (home := home_of(model)) is None:
        _check_spaces(model, getattr(model, "action_space", None), place)
        return model, doubted(_guess_at_lost_wrappers(model, place))
    own, others = _wrappers_of(home), list(place.wrappers)
    missing, doubts = list[Layer](), list[str]()
    for layer in reversed(own):
        if twin := next((other for other in others[::-1] if other.name == layer.name), None):
            others.remove(twin)
            doubts += _differences(layer, twin)
        else:
            missing.insert(0, layer)
    # Only the outermost can move into the policy: the others act before the env's own do.
    outer = list(itertools.takewhile(lambda one: one in missing and _can_move(one), own))
    policy, lacking = _InWrappers(model, outer) if outer else model, missing[len(outer) :]
    if lacking and not place.wrappers and all(map(transform_of, lacking)):
        transforms = list(filter(None, map(transform_of, lacking[::-1])))
        policy, lacking = TransformedPolicy(policy, transforms), []
    else:
        rescaled = [layer.source.env for layer in outer if layer.name == "RescaleAction"]
        _check_spaces(model, [model, *rescaled][-1].action_space, place)
    if lacking:
        lacks = f"was trained inside {_names(lacking)}, which this env lacks. {_WAY}"
        if any(transform_of(layer) or layer.name == "VecNormalize" for layer in lacking):
            raise InputError(f"it {lacks}")
        doubts.append(f"{lacks}, unless that is meant.")
    moved = [layer for layer in missing if layer not in lacking]
    return policy, ([f"takes {_names(moved)} from its own env."] if moved else []) + doubted(doubts)


def doubted(doubts: list[str]) -> list[str]:
    for doubt in doubts:
        warnings.warn(f"the model {doubt}", stacklevel=2)
    return doubts


def _names(wrappers: list[Layer]) -> str:
    return ", ".join(layer.name for layer in wrappers)


def _wrappers_of(home: Any) -> list[Layer]:
    if not is_closed(home):
        return wrappers_in(home)[0]
    outer = [Layer(type(own).__name__, own) for own in layers(home) if getattr(own, "norm_obs", 0)]
    normaliser = [layer for layer in outer if layer.name == "VecNormalize"]
    return [*normaliser, Layer("whatever wrappers its closed subprocesses had")]


def _differences(own: Layer, other: Layer) -> list[str]:
    if own.source is other.source or None in (own.source, other.source):
        return []
    if own.name in _NORMALISERS and _statistics(own.source) != _statistics(other.source):
        if own.name == "VecNormalize":
            raise InputError(
                "this env's VecNormalize has other statistics than the model's own: pass the "
                "model's env, or call sync_envs_normalization(model.get_env(), env) first"
            )
        return [f"was trained with other statistics in {own.name}, so its score is off. {_WAY}."]
    keywords = _keywords(own.source), _keywords(other.source)
    with contextlib.suppress(Exception):  # a keyword that cannot be compared
        if (
            own.name != "Networked"
            and None not in keywords
            and len(set(map(identity, keywords))) > 1
        ):
            was, now = keywords
            return [f"was trained under {own.name} with {was}, and this env has {now}. {_WAY}."]
    return []


def _statistics(normaliser: Any) -> list[Any]:
    seen = normaliser.obs_rms
    parts = seen.values() if isinstance(seen, dict) else [seen]
    return [(part.mean.tolist(), part.var.tolist()) for part in parts]


def _keywords(wrapper: Any) -> dict[str, Any] | None:
    """As Gymnasium's spec records them, or as our own wrappers publish them."""
    if hasattr(wrapper, "transform") and hasattr(wrapper, "keywords"):
        return wrapper.keywords
    spec = wrapper.spec if isinstance(wrapper, gym.Wrapper) else None
    return spec.additional_wrappers[-1].kwargs if spec and spec.additional_wrappers else None


def _check_spaces(model: Any, actions: Any, place: Place) -> None:
    own = getattr(model, "observation_space", None)
    if isinstance(own, spaces.Space) and _shapes(own) != _shapes(place.observations):
        raise InputError(
            f"its observation_space is {own}, and this env's is {place.observations}. {_WAY}"
        )
    if isinstance(actions, spaces.Space) and not all(
        np.array_equal(getattr(actions, key, 0), getattr(place.actions, key, 0))
        for key in ("shape", "low", "high")
    ):
        raise InputError(
            f"its action_space is {actions}, and this env's is {place.actions}. {_WAY}"
        )


def _shapes(space: Any) -> Any:
    """A CnnPolicy has an image's channels first, and turns those that it is given."""
    if isinstance(space, spaces.Dict):
        return {key: _shapes(part) for key, part in space.items()}
    return sorted(space.shape) if _is_image(space) else space.shape


def _is_image(space: Any) -> bool:
    return space.dtype == np.uint8 and len(space.shape) == 3


def _guess_at_lost_wrappers(model: Any, place: Place) -> list[str]:
    """A saved model has lost its wrappers, but SB3's private fields keep the last observations."""
    space: Any = getattr(model, "observation_space", None)
    seen: Any = getattr(model, "_last_obs", None)
    lost = "comes from a file, which holds no wrappers. If it had any, pass an env inside them."
    normalised = any(layer.name == "VecNormalize" for layer in place.wrappers)
    if normalised or getattr(model, "_last_original_obs", None) is None:
        differs = (
            isinstance(space, spaces.Box) and not _is_image(space) and space != place.observations
        )
        return [f"has another observation_space than this env, and {lost}"] if differs else []
    way = (
        "Pass an env inside VecNormalize.load(path, env), or load the model with that env in a "
        "module:factory"
    )
    bounded = isinstance(space, spaces.Box) and seen is not None
    if bounded and ((seen < space.low) | (seen > space.high)).any():
        raise InputError(f"it was trained under VecNormalize, which its file lacks. {way}")
    if getattr(model, "buffer_size", None):  # these keep an "original" in any case
        return [f"{lost} With VecNormalize, this score is wrong. {way}."]
    return [f"was trained under VecNormalize. If that scaled observations, this is wrong. {way}."]


def _can_move(layer: Layer) -> bool:
    known = layer.name in _NORMALISERS or type(layer.source) is gym.wrappers.RescaleAction
    return known and layer.source is not None


class _InWrappers:
    """A model inside its own normalisers and `RescaleAction`, which are given outermost first."""

    def __init__(self, model: Policy, wrappers: list[Layer]) -> None:
        self._model, self._wrappers = model, wrappers

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        for layer in reversed(self._wrappers):
            if layer.name == "VecNormalize":
                observation = layer.source.normalize_obs(observation)
            elif layer.name == "NormalizeObservation":
                seen, epsilon = layer.source.obs_rms, layer.source.epsilon
                observation = np.float32((observation - seen.mean) / np.sqrt(seen.var + epsilon))
        actions, state = self._model.predict(observation, state, episode_start, deterministic)
        for layer in self._wrappers:
            if layer.name == "RescaleAction":
                actions = layer.source.action(actions)
        return actions, state


def without_network(env: Any) -> tuple[gym.Env[Any, Any], Place]:
    """The env beneath its network, and the place that a policy has in it."""
    if not isinstance(env, gym.Env):
        raise InputError("fit_model takes a single env, as from gym.make")
    dt = step_seconds(env)
    for layer in layers(env):
        if isinstance(layer, NetworkedEnv):
            return NetworkedEnv(task=layer.task.without_network), Place.on_states(layer.task)
        if isinstance(layer, Networked):
            env, dt = layer.env, layer.remote.dt
            break
    return env, Place(env.observation_space, env.action_space, wrappers_in(env)[0], dt)
