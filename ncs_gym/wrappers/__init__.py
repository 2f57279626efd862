"""`networked` puts any single env behind a network. The other wrappers make our own tasks
learnable, and take a single or a vector env.

`residual`, `shaped_reward` and `expected_inputs` read the plain observation, so they go on before
any wrapper that changes it.
"""

from ncs_gym.wrappers.estimated_state import estimated_state
from ncs_gym.wrappers.expected_inputs import expected_inputs
from ncs_gym.wrappers.networked import networked
from ncs_gym.wrappers.residual import residual
from ncs_gym.wrappers.shaped_reward import shaped_reward
from ncs_gym.wrappers.single_action import single_action
from ncs_gym.wrappers.smooth_packets import smooth_packets
from ncs_gym.wrappers.time_aware import time_aware
from ncs_gym.wrappers.transformed_policy import for_plain_env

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
