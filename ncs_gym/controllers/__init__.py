"""The reference controllers, for our own envs. Each sees observations only."""

from ncs_gym.controllers.base import Controller
from ncs_gym.controllers.by_name import CONTROLLERS, make_controller
from ncs_gym.controllers.linear import LinearPolicy
from ncs_gym.policies.functions import FunctionPolicy
from ncs_gym.policies.protocol import Policy

__all__ = [
    "CONTROLLERS",
    "Controller",
    "FunctionPolicy",
    "LinearPolicy",
    "Policy",
    "make_controller",
]
