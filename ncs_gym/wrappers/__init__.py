"""The public wrappers, under a name that `import` and RL Zoo's config files can reach."""

from ncs_gym.wrappers.by_name import (
    expected_inputs,
    residual,
    shaped_reward,
    smooth_packets,
    time_aware,
)
from ncs_gym.wrappers.for_plain_env import for_plain_env

__all__ = [
    "expected_inputs",
    "for_plain_env",
    "residual",
    "shaped_reward",
    "smooth_packets",
    "time_aware",
]
