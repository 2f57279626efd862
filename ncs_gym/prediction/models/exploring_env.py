"""The env that a neural model's data come from."""

import json
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from ncs_gym.checks import Array, InputError
from ncs_gym.envs.spaces import Space
from ncs_gym.policies.batches import Nested
from ncs_gym.prediction.models.neural import Shapes, encode, flatten
from ncs_gym.prediction.models.trajectories import Trajectory

WINDOW = 50  # steps


class UnsuitedError(InputError):
    """The env's observations are of a kind that the neural model cannot take."""


class ExploringEnv(gym.Wrapper[Any, Any, Any, Any]):
    """Adds noise to each action, and keeps the trajectories."""

    def __init__(self, env: gym.Env[Any, Any], generator: np.random.Generator) -> None:
        super().__init__(env)
        self.generator = generator
        self.noise = 0.0
        """The noise's size: a share of half the action's range, or a probability if Discrete."""
        self.max_steps: int | None = None
        self.reward_floor = -np.inf
        """An episode is cut once its mean reward over the last `WINDOW` steps is below this."""
        self.trajectories: list[Trajectory] = []
        self.rewards: list[float] = []
        """The rewards of the present episode."""

        self._shapes, boxes = _shapes_and_boxes(env.observation_space)
        self.low = np.concatenate([box.low.ravel() for box in boxes])
        self.high = np.concatenate([box.high.ravel() for box in boxes])
        actions = env.action_space
        self._choices = np.array([])
        if isinstance(actions, spaces.Discrete):
            self._choices = actions.start + np.arange(actions.n)
        elif isinstance(actions, spaces.Box):
            half_range = actions.high / 2 - actions.low / 2
            self._half_range = np.where(np.isfinite(half_range), half_range, 1.0)
            self._box = actions

    def model_fields(self, margin: float | None) -> dict[str, Any]:
        """The fields of a `NeuralModel` that the env decides. `margin` is that of a `Design`."""
        low, high = self.low, self.high
        if margin is not None:
            seen = np.vstack([trajectory.observations for trajectory in self.trajectories])
            room = margin * np.ptp(seen, axis=0)
            low = np.maximum(low, seen.min(axis=0) - room)
            high = np.minimum(high, seen.max(axis=0) + room)
        return {
            "env": self.env.spec.id if self.env.spec else type(self.unwrapped).__name__,
            "parts": json.dumps(self._shapes),
            "choices": self._choices,
            "low": low,
            "high": high,
        }

    def random_action(self) -> Nested:
        if len(self._choices):
            return self.generator.choice(self._choices).astype(self.action_space.dtype)
        middle = np.where(self._box.is_bounded(), self._box.low + self._half_range, 0.0)
        return middle + self._half_range * self.generator.uniform(-1, 1, self._box.shape)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Nested, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self.first_observation = observation
        self._observations = [flatten(observation, self._shapes).copy()]
        self._actions: list[Array] = []
        self.rewards = []
        return observation, info

    def step(self, action: Nested) -> tuple[Nested, Any, bool, bool, dict[str, Any]]:
        action = self._with_noise(action)
        self._actions.append(encode(np.array(action).ravel(), self._choices))
        observation, reward, terminated, truncated, info = self.env.step(action)
        self._observations.append(flatten(observation, self._shapes).copy())
        self.rewards.append(float(reward))
        truncated = truncated or len(self._actions) == self.max_steps or self._has_failed()
        if terminated or truncated:
            self._keep_trajectory()
        return observation, reward, terminated, truncated, info

    def _has_failed(self) -> bool:
        recent = self.rewards[-WINDOW:]
        return len(recent) == WINDOW and sum(recent) < WINDOW * self.reward_floor

    def _with_noise(self, action: Nested) -> Nested:
        if len(self._choices):
            return self.random_action() if self.generator.random() < self.noise else action
        noisy = action + self.noise * self._half_range * self.generator.normal(size=action.shape)
        return noisy.clip(self._box.low, self._box.high).astype(self._box.dtype)

    def _keep_trajectory(self) -> None:
        observations = np.array(self._observations, np.float32)
        if not np.isfinite(observations).all():
            raise InputError("the env gave NaN or infinity, which no model can be fitted to")
        self.trajectories.append(Trajectory(observations, np.array(self._actions, np.float32)))


def _shapes_and_boxes(space: Space) -> tuple[Shapes, list[spaces.Box]]:
    if isinstance(space, spaces.Dict):
        boxes = {key: _checked_box(part) for key, part in space.items()}
        return {key: box.shape for key, box in boxes.items()}, list(boxes.values())
    box = _checked_box(space)
    return box.shape, [box]


def _checked_box(space: Space) -> spaces.Box:
    if not isinstance(space, spaces.Box) or len(space.shape) > 2:
        raise UnsuitedError(
            "the neural model needs a Box observation, or a Dict of them, and no images: fit "
            "it to the state, or write a model of your own"
        )
    return space
