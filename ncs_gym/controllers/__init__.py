"""The reference controllers, one a file. Each sees observations only."""

from ncs_gym.controllers.base import Controller, Policy
from ncs_gym.controllers.by_name import CONTROLLERS, make_controller
from ncs_gym.controllers.functions import FunctionPolicy
from ncs_gym.controllers.linear import LinearPolicy

__all__ = [
    "CONTROLLERS",
    "Controller",
    "FunctionPolicy",
    "LinearPolicy",
    "Policy",
    "make_controller",
]
