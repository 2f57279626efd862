"""The public wrappers, under a name that `import` and RL Zoo's config files can reach."""

from ncs_gym.envs.transformed_policy import for_plain_env
from ncs_gym.envs.wrappers import (
    expected_inputs,
    residual,
    shaped_reward,
    smooth_packets,
    time_aware,
)

__all__ = [
    "expected_inputs",
    "for_plain_env",
    "residual",
    "shaped_reward",
    "smooth_packets",
    "time_aware",
]
