"""Judges a sweep's model on the agent's own episodes in the sweep's env, without a network."""

import copy
import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

import gymnasium as gym
import numpy as np

from ncs_gym.policies.batches import Nested, each_array
from ncs_gym.prediction.history import frames_for
from ncs_gym.prediction.models.trajectories import Trajectory, mean_error_after
from ncs_gym.prediction.predicting import Model, predicted_by
from ncs_gym.sweeps.jobs import Job, run_job

_EPISODES = 5
_MOST_STEPS = 1000
_MOST_NUMBERS = 2_000_000  # in one episode's observations, which may be images


def model_errors(
    model: Model, env: gym.Env[Any, Any], undelayed: Job, horizons: Iterable[int]
) -> dict[int, float | None]:
    """The model's error over each horizon, in steps, on the first episodes of `undelayed`."""
    recording = _Recording(env)
    episodes = min(undelayed.episodes, _EPISODES)
    run_job(dataclasses.replace(undelayed, inner_env=recording, episodes=episodes))
    trajectories = recording.trajectories
    entries = slice(None)
    frames = frames_for(model, env.observation_space)
    if frames:
        trajectories = [_in_stacks(trajectory, frames) for trajectory in trajectories]
        entries = slice(-gym.spaces.flatdim(env.observation_space), None)  # the newest frame
    step = functools.partial(predicted_by, model)
    return {
        horizon: mean_error_after(horizon, step, trajectories, entries)
        for horizon in set(horizons) - {0}
    }


def _in_stacks(trajectory: Trajectory, frames: int) -> Trajectory:
    steps = np.arange(len(trajectory.observations))[:, None] + np.arange(1 - frames, 1)
    return Trajectory(trajectory.observations[steps.clip(0)], trajectory.actions)


class _Recording(gym.Wrapper[Any, Any, Any, Any]):
    """Keeps each episode, and cuts one that grows too large."""

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        super().__init__(env)
        self.trajectories: list[Trajectory] = []

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Nested, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._observations = [copy.deepcopy(observation)]
        self._actions: list[Nested] = []
        sizes: list[int] = []
        each_array(lambda part: sizes.append(np.size(part)), observation)
        self._max_steps = min(_MOST_STEPS, _MOST_NUMBERS // sum(sizes))
        return observation, info

    def step(self, action: Nested) -> tuple[Nested, Any, bool, bool, dict[str, Any]]:
        self._actions.append(np.array(action))
        observation, reward, terminated, truncated, info = self.env.step(action)
        self._observations.append(copy.deepcopy(observation))
        truncated = truncated or len(self._actions) >= self._max_steps
        if terminated or truncated:
            observations = each_array(lambda *steps: np.array(steps), *self._observations)
            self.trajectories.append(Trajectory(observations, np.array(self._actions)))
        return observation, reward, terminated, truncated, info
