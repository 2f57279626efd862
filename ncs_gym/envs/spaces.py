"""The spaces of our own envs, and what the package needs to know of any env's."""

from typing import Any, TypeAlias, TypeGuard

import numpy as np
from gymnasium import spaces

from ncs_gym.checks import Array
from ncs_gym.loop.observation import AGE, OBSERVATION_AGE, PENDING, ObservationLayout
from ncs_gym.loop.task import Task
from ncs_gym.policies.batches import Axes

Space: TypeAlias = spaces.Space[Any]

LARGEST_FLOAT32 = float(np.finfo(np.float32).max)
"""A space's bound for unbounded numbers, as Gymnasium warns of infinite bounds."""


def action_space(task: Task) -> spaces.Box:
    low, high = np.tile(task.action_range, task.sequence_length)
    return spaces.Box(low, high, dtype=np.float32)


def observation_space(task: Task) -> spaces.Box:
    # A crashed state lies beyond the task's limits, so states have no bounds.
    bounds = layout_bounds(task.observation_layout, task.action_range, task.packets.reach)
    low, high = np.array(bounds, np.float32)
    return spaces.Box(low, high, dtype=np.float32)


def layout_bounds(
    layout: ObservationLayout, action_range: tuple[Array, Array], reach: int
) -> tuple[Array, Array]:
    """The least and the greatest observation. Only pending actions and ages have true bounds."""
    low, high = (np.resize(limit, layout.sizes.get(PENDING, 0)) for limit in action_range)
    return (
        layout.filled(-LARGEST_FLOAT32, {PENDING: low, AGE: 0, OBSERVATION_AGE: 0}),
        layout.filled(LARGEST_FLOAT32, {PENDING: high, AGE: reach}),
    )


def is_flat(space: Space) -> TypeGuard[spaces.Box]:
    return isinstance(space, spaces.Box) and len(space.shape) == 1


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
    """How many axes each array of the space has, by which `is_single` tells one from a batch."""
    if isinstance(space, spaces.Dict):
        return {key: axes_of(part) for key, part in space.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(axes_of(part) for part in space)
    return len(space.shape or ())
