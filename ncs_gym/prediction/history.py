"""Supports models that predict from the last few observations, where the env hides some state.

Such a model is one of the env inside Gymnasium's `FrameStackObservation`. It takes and gives
*stacks* of shape (frames, size), with the newest last.
"""

from typing import Any, NamedTuple

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.envs.spaces import Space
from ncs_gym.policies.memory import is_sequential
from ncs_gym.policies.protocol import Policy
from ncs_gym.prediction.models.neural import NeuralModel


def frames_for(model: object, observation_space: Space) -> int | None:
    """How many frames the model's stacks have, or None for a model of single observations."""
    shape = model.observation_shape if isinstance(model, NeuralModel) else None
    if shape is None or len(shape) != 2 or shape[1:] != observation_space.shape:
        return None
    return shape[0]


class History(NamedTuple):
    stacks: Array
    ages: Array
    """How old each stack's newest frame is when the next packet is due."""

    @classmethod
    def starting_with(cls, observations: Array, frames: int) -> "History":
        stacks = np.repeat(observations[:, None], frames, axis=1)
        return cls(stacks, np.zeros(len(stacks), int))

    def stacks_up_to(self, observations: Array, ages: Array, starts: Array) -> Array:
        """The stacks that end in these observations. Frames never seen are interpolated."""
        frames = self.stacks.shape[1]
        new = observations[:, None]
        gaps = (self.ages - ages)[:, None, None]
        steps_back = np.arange(frames)[::-1, None]
        unseen = new + (self.stacks[:, -1:] - new) * steps_back / np.maximum(gaps, 1)
        old_positions = np.minimum(np.arange(frames)[:, None] + gaps, frames - 1)
        old = np.take_along_axis(self.stacks, old_positions.clip(0), axis=1)
        stacks = np.where(steps_back < gaps, unseen, old).astype(observations.dtype)
        stacks[starts] = new[starts]
        return stacks


class OnNewestFrame:
    """A policy for single observations, which is shown a batch of stacks."""

    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self.sequential = is_sequential(policy)

    def predict(
        self,
        observation: Array,
        state: Any = None,
        episode_start: Array | None = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        return self._policy.predict(observation[:, -1], state, episode_start, deterministic)
