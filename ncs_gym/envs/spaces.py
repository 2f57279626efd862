"""What the package needs to know of any env's spaces."""

from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.spaces import Box
from gymnasium.vector import VectorEnv

from ncs_gym.checks import Array
from ncs_gym.loop.task import Task


def spaces_of(env: Any) -> tuple[Any, Any]:
    """Those of one observation and one action."""
    if isinstance(env, VectorEnv):
        return env.single_observation_space, env.single_action_space
    return env.observation_space, env.action_space


def action_bounds(space: spaces.Space[Any]) -> tuple[Array, Array] | None:
    """The least and the greatest action, if an action is one array."""
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        counts = space.n if isinstance(space, spaces.Discrete) else space.nvec
        return np.array(space.start, np.int64), np.array(space.start + counts - 1, np.int64)
    return (space.low, space.high) if isinstance(space, spaces.Box) else None


def dimensions(space: spaces.Space[Any]) -> int:
    """The axes of one observation, or of its first array: one more makes a batch."""
    if isinstance(space, spaces.Dict | spaces.Tuple):
        return dimensions(space[next(iter(space))] if isinstance(space, spaces.Dict) else space[0])
    return len(space.shape or ())


def action_space(task: Task) -> Box:
    return Box(-1.0, 1.0, (task.packet_size,), np.float32)


def observation_space(task: Task) -> Box:
    high = np.ones(task.observation_size, np.float32)
    # A crashed state lies beyond the task's limits, and Gymnasium warns of infinite bounds.
    high[: task.outputs] = np.finfo(np.float32).max
    low = -high
    if task.acknowledge:
        place = task.outputs + task.pending_size
        low[place], high[place] = 0, task.packets.reach
    if task.sensor:
        low[-1], high[-1] = 0, np.finfo(np.float32).max
    return Box(low, high, dtype=np.float32)
