"""`networked` puts any single env behind a network. The other wrappers make our own tasks
learnable, and take a single or a vector env.

`residual`, `shaped_reward` and `expected_inputs` read the plain observation, so they go on before
any wrapper that changes it.
"""

from ncs_gym.networked.wrapper import networked
from ncs_gym.wrappers.actions import residual, single_action, smooth_packets
from ncs_gym.wrappers.observations import estimated_state, expected_inputs, time_aware
from ncs_gym.wrappers.plain_env import for_plain_env
from ncs_gym.wrappers.shaped_reward import shaped_reward

__all__ = [
    "estimated_state",
    "expected_inputs",
    "for_plain_env",
    "networked",
    "residual",
    "shaped_reward",
    "single_action",
    "smooth_packets",
    "time_aware",
]
