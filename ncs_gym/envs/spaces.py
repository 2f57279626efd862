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
    low, high = np.tile(task.action_range, task.sequence_length)
    return spaces.Box(low, high, dtype=np.float32)


def observation_space(task: Task) -> spaces.Box:
    # A crashed state lies beyond the task's limits, so states have no bounds.
    high = np.full(task.observation_size, LARGEST_FLOAT32)
    low = -high
    ages = slice(task.outputs + task.pending_size, task.observation_size - task.setpoint_size)
    pending = slice(task.outputs, ages.start)
    low[pending], high[pending] = np.tile(task.action_range, task.pending_size // task.inputs)
    low[ages] = 0
    if task.acknowledge:
        high[ages.start] = task.packets.reach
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
