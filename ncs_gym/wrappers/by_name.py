"""The wrappers that a recipe can name."""

from ncs_gym.wrappers.estimated_state import estimated_state
from ncs_gym.wrappers.expected_inputs import expected_inputs
from ncs_gym.wrappers.residual import residual
from ncs_gym.wrappers.shaped_reward import shaped_reward
from ncs_gym.wrappers.smooth_packets import smooth_packets
from ncs_gym.wrappers.time_aware import time_aware

WRAPPERS = {
    wrapper.__name__: wrapper
    for wrapper in (
        estimated_state,
        expected_inputs,
        time_aware,
        smooth_packets,
        residual,
        shaped_reward,
    )
}
