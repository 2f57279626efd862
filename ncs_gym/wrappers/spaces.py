"""What the package needs to know of any env's spaces."""

from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector import VectorEnv

from ncs_gym.checks import Array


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
