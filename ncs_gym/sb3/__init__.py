"""`PacketPPO`: PPO for actions that are packets. It knows nothing of the plant or the delays' law.

It differs from PPO in three ways:

1. Only the entry that acted is credited, at the step at which it acted (`episodes.py`).
2. The policy sees the inputs that it has sent without their noise (`episodes.py`).
3. Values are learned as logarithms, and advantages count relative to them (`returns.py`).

The scales of the observations and of the noise follow the data, so units do not matter.
"""

from ncs_gym.checks import require

require("ncs_gym.sb3", "stable_baselines3")

from ncs_gym.sb3.algorithm import PacketPPO

# Saved models look these two up here.
from ncs_gym.sb3.policy import PacketPolicy, _RunningSize  # noqa: F401

__all__ = ["PacketPPO"]
