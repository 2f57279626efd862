"""Lets a policy see how far the episode has come."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.wrappers.stack import episode_length
from ncs_gym.wrappers.transform import Transform
from ncs_gym.wrappers.transformed_env import transformed


def time_aware(env: Any) -> Any:
    """Show the time: observe [o, t³·o, t], for the observation o and the episode's elapsed share t.

    Args:
        env: A single or vector env with a time limit.

    Returns:
        The wrapped env.

    Raises:
        InputError: If the env has no time limit.

    Examples:
        >>> env = gym.make("NetworkedPendulum-v0")
        >>> ncs_gym.wrappers.time_aware(env).observation_space.shape
        (119,)
    """
    horizon = np.array(episode_length(env, "time_aware"))
    return transformed(env, TimeFeatures(horizon), "time_aware", {})


@dataclass(frozen=True)
class TimeFeatures(Transform):
    """[o, t³·o, t], with t the elapsed share of the episode.

    The products let even a linear policy change its gains as the end comes near.
    """

    horizon: Array

    def observation(self, inner: Array, steps: Array) -> Array:
        elapsed = np.minimum(steps / self.horizon, 1).astype(np.float32)[:, None]
        return np.hstack([inner, elapsed**3 * inner, elapsed])
