"""A Stable-Baselines3 model knows the env that it was trained in. This holds a score to it."""

import warnings
from typing import Any

import numpy as np
from gymnasium import Space

from ncs_gym.checks import Array, InputError
from ncs_gym.controllers import Policy
from ncs_gym.envs.stack import is_closed, layers
from ncs_gym.wrappers import for_plain_env
from ncs_gym.wrappers.for_plain_env import TransformedPolicy
from ncs_gym.wrappers.normalise import Normalise
from ncs_gym.wrappers.survey import Effect, Layer, describe, names_in, survey
from ncs_gym.wrappers.transformed_env import spaces_of

_NORMALISER = "VecNormalize"
_WAY = "Pass the env that it was trained in"


def home_of(model: Any) -> Any:
    return model.get_env() if hasattr(model, "get_vec_normalize_env") else None


def wrapped_home(model: Any) -> Any:
    """Its env, if that is open and has wrappers that the model cannot do without."""
    home = home_of(model)
    return home if home is not None and not is_closed(home) and names_in(home) else None


def fit_to_env(model: Any, env: Any) -> tuple[Policy, list[str]]:
    """The model, with those of its own wrappers that `env` lacks; and what a reader must know."""
    if isinstance(model, TransformedPolicy):
        normalised = any(isinstance(part, Normalise) for part in model.transforms)
        return model, [] if normalised else _normaliser_notes(model.policy)
    home, present = home_of(model), names_in(env)
    own = [] if home is None else _layers_of(home)
    missing = [layer for layer in own if layer.name not in present]
    names = [layer.name for layer in missing]
    if missing and not present and all(layer.transform for layer in own) and not is_closed(home):
        return for_plain_env(model, home), [f"takes {', '.join(names)} from its own env."]
    _check_spaces(model, env)
    if home is None:
        return model, [] if _normaliser_of(env) else _normaliser_notes(model)
    policy, notes = model, []
    if not _same_statistics(_normaliser_of(home), _normaliser_of(env)):
        raise InputError(
            "this env's VecNormalize has other statistics than the model's own: pass the model's "
            "env, or call sync_envs_normalization(model.get_env(), env) first"
        )
    if missing and missing[0] is own[0] and names[0] == _NORMALISER:
        policy, notes = _Normalised(model), [f"takes {names.pop(0)} from its own env."]
        del missing[0]
    lacks = f"was trained inside {', '.join(names)}, which this env lacks. {_WAY}"
    if any(layer.effect is Effect.KNOWN or layer.name == _NORMALISER for layer in missing):
        raise InputError(f"it {lacks}")
    return policy, notes + [f"{lacks}, unless that is meant."] * bool(missing)


def with_own_normaliser(model: Any) -> Policy:
    if home_of(model) is None:
        for note in _normaliser_notes(model) * (not getattr(model, "buffer_size", None)):
            warnings.warn(f"the feedback {note}", stacklevel=2)
        return model
    return _Normalised(model) if model.get_vec_normalize_env() else model


def _layers_of(home: Any) -> list[Layer]:
    if not is_closed(home):
        return survey(home)[0]
    outer = [layer for layer in map(describe, layers(home)) if layer]
    gone = Layer("whatever wrappers its closed subprocesses had", Effect.UNKNOWN)
    return [*(layer for layer in outer if layer.effect >= Effect.KNOWN), gone]


def _check_spaces(model: Any, env: Any) -> None:
    for name, space in zip(("observation_space", "action_space"), spaces_of(env), strict=True):
        own = getattr(model, name, None)
        if not isinstance(own, Space):
            continue
        same_units = name == "observation_space" or all(
            np.array_equal(getattr(own, end, 0), getattr(space, end, 0)) for end in ("low", "high")
        )
        if own.shape != space.shape or not same_units:
            raise InputError(f"its {name} is {own}, and this env's is {space}. {_WAY}")


def _normaliser_of(env: Any) -> Any:
    return next((layer for layer in layers(env) if hasattr(type(layer), "normalize_obs")), None)


def _same_statistics(one: Any, other: Any) -> bool:
    if not (one and other and one.norm_obs and other.norm_obs) or isinstance(one.obs_rms, dict):
        return True
    return np.array_equal(one.obs_rms.mean, other.obs_rms.mean)


def _normaliser_notes(model: Any) -> list[str]:
    """A saved model has lost its `VecNormalize`, but not the last observations that it saw."""
    if getattr(model, "_last_original_obs", None) is None or home_of(model) is not None:
        return []
    way = (
        "Pass an env inside VecNormalize.load(path, env), or load the model with that env in a "
        "module:factory"
    )
    space, seen = model.observation_space, model._last_obs
    if isinstance(seen, np.ndarray) and ((seen < space.low) | (seen > space.high)).any():
        raise InputError(f"it was trained under VecNormalize, which its file does not hold. {way}")
    if getattr(model, "buffer_size", None):  # these keep an "original" in any case
        return ["comes from a file, which holds no wrappers. If it had any, pass that env."]
    return [f"was trained under VecNormalize. If that scaled observations, this is wrong. {way}."]


class _Normalised:
    def __init__(self, model: Any) -> None:
        self._model, self._normaliser = model, model.get_vec_normalize_env()

    def predict(
        self,
        observation: Array,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        seen = self._normaliser.normalize_obs(observation)
        return self._model.predict(seen, state, episode_start, deterministic)
