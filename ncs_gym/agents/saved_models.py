"""A saved Stable-Baselines3 model has lost its `VecNormalize` and `VecFrameStack`.

This builds them again, around a stand-in for the env.
"""

import dataclasses
import math
import os
import pickle
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeAlias

import gymnasium as gym
from gymnasium import spaces

from ncs_gym import wording
from ncs_gym.agents import zoo
from ncs_gym.agents.files import load_agent_file, sb3_file
from ncs_gym.agents.interface import EnvInterface
from ncs_gym.agents.training_env import (
    NORMALISERS,
    check_spaces,
    shapes_in,
    training_env_of,
    with_training_wrappers,
)
from ncs_gym.checks import FilePath, InputError, Settings, as_integer
from ncs_gym.envs.spaces import Space
from ncs_gym.notes import Note
from ncs_gym.policies.protocol import Policy

MAX_FRAMES = 1000
Statistics: TypeAlias = FilePath | Literal[False] | None
"""The file of a `VecNormalize`. None looks in an RL Zoo folder, and False says there was none."""


@dataclass(frozen=True)
class SavedModel:
    model: Any
    """The path of a .zip or of an RL Zoo run, or a model that was loaded without an env."""
    vecnormalize: Statistics = None
    frame_stack: int | None = None

    def as_policy(self, interface: EnvInterface | None) -> tuple[Policy, list[Note]]:
        path = sb3_file(self.model)
        model: Any = load_agent_file(path) if path else self.model
        if interface is None:
            if self.vecnormalize or self.frame_stack:
                raise InputError("with vecnormalize or frame_stack, pass the env too")
            return model, []
        complete, notes = self._completed(path, model, interface) if path else (self, [])
        env = complete._rebuilt_env(interface)
        if env is not None:
            check_spaces(model, [], EnvInterface.of(env))
        guess = self.vecnormalize is not False
        policy, cautions = with_training_wrappers(model, interface, env, guess=guess)
        return policy, notes + cautions

    def _completed(
        self, path: Path, model: Any, interface: EnvInterface
    ) -> tuple["SavedModel", list[Note]]:
        """A copy with the wrappers that an RL Zoo folder names and the env lacks; and notes."""
        complete = self
        notes = []
        wrappers = {wrapper.name for wrapper in interface.wrappers} - {"Networked"}
        statistics = zoo.statistics_of(path)
        if statistics and self.vecnormalize is None and wrappers.isdisjoint(NORMALISERS):
            if wrappers:
                notes.append(wording.ZOO_STATISTICS_UNUSED(file=str(statistics)))
            else:
                complete = dataclasses.replace(complete, vecnormalize=statistics)
                notes.append(wording.ZOO_STATISTICS(file=str(statistics)))
        frames = _size(model.observation_space) // _size(interface.observation_space)
        if self.frame_stack is None and frames > 1 and zoo.has_setting(path, "frame_stack"):
            complete = dataclasses.replace(complete, frame_stack=frames)
            notes.append(wording.ZOO_FRAMES(frames=frames))
        notes += [
            wording.ZOO_WRAPPERS(setting=setting)
            for setting in ("env_wrapper", "vec_env_wrapper")
            if zoo.has_setting(path, setting)
        ]
        return complete, notes

    def _rebuilt_env(self, interface: EnvInterface) -> Any:
        frames = self.frame_stack or 1
        if not self.vecnormalize and frames == 1:
            return None
        from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack

        env: Any = DummyVecEnv([lambda: _Spaces(interface)])
        normaliser = _load_normaliser(self.vecnormalize) if self.vecnormalize else None
        # Its shape tells whether it was inside the stack, as in RL Zoo, or around it.
        if normaliser and _fits(normaliser, env):
            normaliser.set_venv(env)
            env, normaliser = normaliser, None
        if frames > 1:
            try:
                env = VecFrameStack(env, frames)
            except (AssertionError, TypeError, IndexError):
                raise InputError("frame_stack needs Box observations, or a Dict of them") from None
        if normaliser is None:
            return env
        if not _fits(normaliser, env):
            raise InputError(
                f"{self.vecnormalize} is for observations in {normaliser.observation_space}, and "
                f"this env's are in {env.observation_space}: check the file, and frame_stack. An "
                "agent that was trained without a network goes to sweep, or is a feedback"
            )
        normaliser.set_venv(env)
        return normaliser


@dataclass(frozen=True)
class SavedWrappers:
    """The keywords `vecnormalize` and `frame_stack` of a call."""

    vecnormalize: Statistics
    frame_stack: int | None

    def __post_init__(self) -> None:
        if self.frame_stack is not None:
            as_integer("frame_stack", self.frame_stack, 1, MAX_FRAMES)
        is_path = isinstance(self.vecnormalize, str | os.PathLike) and self.vecnormalize != ""
        if not (is_path or self.vecnormalize is None or self.vecnormalize is False):
            raise InputError("vecnormalize must be the path of a file from VecNormalize.save()")

    def around_one(self, agent: object) -> object:
        return self.around({"": agent}, {})[0][""]

    def around(
        self, agents: Mapping[str, object], options: Settings
    ) -> tuple[dict[str, object], Settings]:
        """The agents and the controllers' options, with each saved model among them wrapped."""
        if self.vecnormalize is None and self.frame_stack is None:
            return dict(agents), options
        models = list(filter(_is_saved_model, [*agents.values(), options.get("feedback")]))
        if not models:
            raise InputError(
                "vecnormalize and frame_stack are for a Stable-Baselines3 .zip, or a model that "
                "was loaded without an env, and there is none here: check the path, or leave "
                "them out"
            )
        if self.vecnormalize and any(model != models[0] for model in models):
            raise InputError(
                "each model has statistics of its own: give each to make_policy with its "
                "vecnormalize, or score one at a time"
            )
        wrapped_agents = {name: self._wrapped(agent) for name, agent in agents.items()}
        return wrapped_agents, {name: self._wrapped(value) for name, value in options.items()}

    def _wrapped(self, agent: object) -> object:
        if not _is_saved_model(agent):
            return agent
        return SavedModel(agent, self.vecnormalize, self.frame_stack)


def _is_saved_model(agent: object) -> bool:
    is_sb3_object = hasattr(agent, "get_vec_normalize_env") or hasattr(agent, "obs_to_tensor")
    return sb3_file(agent) is not None or (is_sb3_object and training_env_of(agent) is None)


def _load_normaliser(path: FilePath) -> Any:
    # `VecNormalize.load` needs the env to wrap, and only this file tells which layer that is.
    from stable_baselines3.common.vec_env import VecNormalize

    try:
        with open(path, "rb") as file:
            normaliser = pickle.load(file)
        if not isinstance(normaliser, VecNormalize):
            raise TypeError(f"it holds a {type(normaliser).__name__}")
    except Exception as error:  # unpickling can raise anything
        raise InputError(
            f"cannot open {path} ({error!r}): vecnormalize takes a file from VecNormalize.save()"
        ) from error
    return normaliser


def _fits(normaliser: Any, env: Any) -> bool:
    return shapes_in(normaliser.observation_space) == shapes_in(env.observation_space)


def _size(space: Space) -> int:
    if isinstance(space, spaces.Dict):
        return sum(map(_size, space.values()))
    return math.prod(space.shape or ())


class _Spaces(gym.Env[Any, Any]):
    """Stands for the env beneath the wrappers. It is never stepped."""

    def __init__(self, interface: EnvInterface) -> None:
        self.observation_space = interface.observation_space
        self.action_space = interface.action_space
