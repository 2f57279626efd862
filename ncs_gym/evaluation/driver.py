"""One way to reset and step a single env, a Gymnasium vector env or a Stable-Baselines3 one."""

from collections.abc import Mapping, Sequence
from operator import itemgetter
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from ncs_gym.checks import Array, InputError
from ncs_gym.controllers.agents import each_array
from ncs_gym.wrappers.transformed_env import spaces_of


class Driver:
    """Steps envs of one kind as one batch. Its env i gets the seed `seed` + i."""

    def __init__(self, envs: list[Any]) -> None:
        self.envs, self._action_shape = envs, spaces_of(envs[0])[1].shape
        self._each: int = 1 if isinstance(envs[0], gym.Env) else envs[0].num_envs
        self.size = self._each * len(envs)

    def reset(self, seed: int | None) -> Any:
        seeds = (
            None if seed is None else seed + index * self._each for index in range(len(self.envs))
        )
        return _joined(list(map(_reset, self.envs, seeds)))

    def step(self, actions: Any) -> tuple[Any, Array]:
        """The next observations, and which episodes ended."""
        actions, outcomes = self._checked(actions), []
        for index, env in enumerate(self.envs):
            own = itemgetter(slice(index * self._each, (index + 1) * self._each))
            outcomes.append(_step(env, each_array(own, actions)))
        return _joined(outcomes)

    def _checked(self, actions: Any) -> Any:
        """An env's own refusal would end the process that it lives in."""
        if self._action_shape is None:
            return actions
        actions, shape = np.asarray(actions), (self.size, *self._action_shape)
        if actions.ndim == 3 and (len(actions), actions[0].size) == shape:  # packets as (S, m)
            actions = actions.reshape(shape)
        if actions.shape != shape:
            raise InputError(f"the actions must have shape {shape} here, not {actions.shape}")
        if actions.dtype.kind not in "fiub" or not np.isfinite(actions).all():
            raise InputError("an action holds NaN, infinity or no number; all must be finite")
        return actions


def _reset(env: Any, seed: int | None) -> Any:
    if isinstance(env, gym.Env):
        return each_array(_as_batch, env.reset(seed=seed)[0])
    if isinstance(env, VectorEnv):
        return env.reset(seed=seed)[0]
    if seed is not None:
        env.seed(seed)
    return env.reset()


def _step(env: Any, actions: Any) -> tuple[Any, Array]:
    if isinstance(env, gym.Env):
        observation, _, *endings, _ = env.step(each_array(itemgetter(0), actions))
        if any(endings):  # others may still be at work
            observation = env.reset()[0]
        return each_array(_as_batch, observation), np.array([any(endings)])
    if not isinstance(env, VectorEnv):
        observations, _, ended, _ = env.step(actions)
        return observations, ended
    observations, _, terminated, truncated, _ = env.step(actions)
    ended = np.logical_or(terminated, truncated)
    if env.metadata.get("autoreset_mode") is AutoresetMode.DISABLED and ended.any():
        observations = env.reset(options={"reset_mask": ended.copy()})[0]
    return observations, ended


def _as_batch(value: Any) -> Array:
    return np.asarray(value)[None]


def _joined(batches: Sequence[Any]) -> Any:
    if isinstance(batches[0], Mapping):
        return {key: _joined([batch[key] for batch in batches]) for key in batches[0]}
    if isinstance(batches[0], tuple):
        return tuple(map(_joined, zip(*batches, strict=True)))
    return np.concatenate(batches)
