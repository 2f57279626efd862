"""Stable-Baselines3's `VecFrameStack`, as the memory of a policy."""

import functools
from typing import Any, NamedTuple

import numpy as np
from gymnasium.vector.utils import create_empty_array

from ncs_gym.checks import Array
from ncs_gym.envs.spaces import Space, axes_of
from ncs_gym.policies.batches import (
    Nested,
    batch_of_one,
    batch_size,
    each_array,
    is_single,
    start_flags,
)
from ncs_gym.policies.protocol import Policy


class _State(NamedTuple):
    stacks: Nested
    policy_state: Any


class FrameStacked:
    """A policy that is shown stacks of frames, which start as zeros and have the newest last.

    The stack lives in `state`, so a predicting controller can also fill it with imagined steps.
    """

    def __init__(self, policy: Policy, frame_space: Space, stack_space: Space) -> None:
        self._policy = policy
        self._axes = axes_of(frame_space)
        self._stack_space = stack_space

    def predict(
        self,
        observation: Nested,
        state: _State | None = None,
        episode_start: Array | None = None,
        deterministic: bool = True,
    ) -> tuple[Array, _State]:
        single = is_single(observation, self._axes)
        frames = batch_of_one(observation) if single else observation
        if state is None:
            state = _State(create_empty_array(self._stack_space, batch_size(frames)), None)
        stacks, policy_state = state
        starts = start_flags(episode_start, batch_size(frames))
        stacks = each_array(functools.partial(_pushed, starts), stacks, frames)
        actions, policy_state = self._policy.predict(stacks, policy_state, starts, deterministic)
        return (actions[0] if single else actions), _State(stacks, policy_state)


def _pushed(starts: Array, stacks: Array, frames: Array) -> Array:
    # Frames lie side by side on the first axis for some images, and otherwise on the last.
    axis = 1 if stacks.shape[1] != frames.shape[1] else -1
    _, older = np.split(stacks.copy(), [frames.shape[axis]], axis)
    older[starts] = 0
    return np.concatenate([older, frames], axis).astype(stacks.dtype)
