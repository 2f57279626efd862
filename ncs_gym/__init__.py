"""Gymnasium environments for control over a network that delays and loses packets."""

import importlib
from importlib.metadata import version
from types import ModuleType

from ncs_gym import theory, wrappers
from ncs_gym.agents.names import PoliciesLike, PolicyLike
from ncs_gym.agents.route import make_policy
from ncs_gym.analysis.network_report import analyze_network
from ncs_gym.api import (
    analyze,
    benchmark,
    differentiable_costs,
    evaluate,
    fit_model,
    make_sb3_env,
    show,
    train,
)
from ncs_gym.checks import InputError, require
from ncs_gym.controllers import LinearPolicy
from ncs_gym.envs.registry import register_envs
from ncs_gym.evaluation.paper import paper_example_run, reproduce
from ncs_gym.evaluation.report import Report
from ncs_gym.learning.recipes import RECIPES, Recipe
from ncs_gym.moved import keep_old_names
from ncs_gym.networks.models import Network
from ncs_gym.networks.settings import NetworkLike
from ncs_gym.policies.functions import FunctionPolicy
from ncs_gym.policies.protocol import Policy
from ncs_gym.prediction.models.load import load_model
from ncs_gym.sweeps.result import Sweep
from ncs_gym.sweeps.run import sweep
from ncs_gym.traces import read_trace
from ncs_gym.user_envs.resolve import EnvLike

__version__ = version("ncs-gym")
__all__ = [
    "RECIPES",
    "EnvLike",
    "FunctionPolicy",
    "InputError",
    "LinearPolicy",
    "Network",
    "NetworkLike",
    "PoliciesLike",
    "Policy",
    "PolicyLike",
    "Recipe",
    "Report",
    "Sweep",
    "analyze",
    "analyze_network",
    "benchmark",
    "differentiable_costs",
    "evaluate",
    "fit_model",
    "load_model",
    "make_policy",
    "make_sb3_env",
    "paper_example_run",
    "read_trace",
    "reproduce",
    "show",
    "sweep",
    "theory",
    "train",
    "wrappers",
]


def __getattr__(name: str) -> ModuleType:
    """Imports `plots` and `sb3` when they are first used, as they bring in matplotlib and torch."""
    if name not in ("plots", "sb3"):
        raise AttributeError(f"module 'ncs_gym' has no attribute {name!r}")
    if name == "plots":
        require("ncs_gym.plots", "matplotlib")
    return importlib.import_module(f"ncs_gym.{name}")


register_envs()
keep_old_names()
