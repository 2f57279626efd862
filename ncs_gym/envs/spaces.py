"""The spaces of our own envs, and what the package needs to know of any env's."""

from typing import Any, TypeAlias

import numpy as np
from gymnasium import spaces

from ncs_gym.checks import Array
from ncs_gym.loop.task import Task
from ncs_gym.policies.batches import Axes

Space: TypeAlias = spaces.Space[Any]

LARGEST_FLOAT32 = np.finfo(np.float32).max
"""Stands for no bound, as Gymnasium warns of infinite ones."""


def action_space(task: Task) -> spaces.Box:
    return spaces.Box(-1.0, 1.0, (task.packet_size,), np.float32)


def observation_space(task: Task) -> spaces.Box:
    high = np.ones(task.observation_size, np.float32)
    high[: task.outputs] = LARGEST_FLOAT32  # a crashed state lies beyond the task's limits
    low = -high
    if task.acknowledge:
        age_index = task.outputs + task.pending_size
        low[age_index] = 0
        high[age_index] = task.packets.reach
    if task.sensor:  # the measurement's age comes last
        low[-1] = 0
        high[-1] = LARGEST_FLOAT32
    return spaces.Box(low, high, dtype=np.float32)


def action_bounds(space: Space) -> tuple[Array, Array] | None:
    """The least and the greatest action, if an action is one array."""
    if isinstance(space, spaces.Box):
        return space.low, space.high
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        counts = space.n if isinstance(space, spaces.Discrete) else space.nvec
        last = space.start + (counts - 1)
        return np.array(space.start, space.dtype), np.array(last, space.dtype)
    return None


def axes_of(space: Space) -> Axes:
    """What `is_single` needs to tell one observation from a batch."""
    if isinstance(space, spaces.Dict):
        return {key: axes_of(part) for key, part in space.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(axes_of(part) for part in space)
    return len(space.shape or ())
