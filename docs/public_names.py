"""What the reference covers, by page. The tests check the same objects' docstrings."""

import inspect
from types import ModuleType
from typing import Any

import ncs_gym
from ncs_gym import plots
from ncs_gym.agents.trained import TrainedPolicy
from ncs_gym.analysis.long_runs import Trial
from ncs_gym.analysis.network_report import NetworkReport
from ncs_gym.analysis.packet_length import LengthSweep
from ncs_gym.analysis.report import Analysis, ExactResult
from ncs_gym.envs.single import LinearEnv, NonlinearEnv, PendulumEnv
from ncs_gym.envs.vector import NetworkedVectorEnv
from ncs_gym.evaluation.paper import Reproduction
from ncs_gym.evaluation.report import Result
from ncs_gym.leaderboard.benchmark import Summary
from ncs_gym.loop.observation import ObservationLayout
from ncs_gym.prediction.models.linear import LinearModel
from ncs_gym.prediction.models.neural import NeuralModel
from ncs_gym.sweeps.result import SweepResult
from ncs_gym.traces import Trace


def _exported(module: ModuleType) -> list[Any]:
    """Its public functions and classes."""
    members = [getattr(module, name) for name in module.__all__]
    return [member for member in members if inspect.isfunction(member) or inspect.isclass(member)]


TYPE_ALIASES = [
    "ncs_gym.user_envs.resolve.EnvLike",
    "ncs_gym.agents.names.PolicyLike",
    "ncs_gym.agents.names.PoliciesLike",
    "ncs_gym.networks.settings.NetworkLike",
    "ncs_gym.prediction.predicting.Model",
    "ncs_gym.checks.Settings",
    "ncs_gym.checks.FilePath",
    "ncs_gym.reports.progress.Progress",
    "ncs_gym.user_envs.containers.AnyEnv",
    "ncs_gym.wrappers.transformed_env.GymEnv",
]
_RESULTS = [
    ncs_gym.Report, Result, ncs_gym.Sweep, SweepResult, Analysis, ExactResult, NetworkReport, Trace,
    LengthSweep, Trial, Reproduction, LinearModel, NeuralModel, TrainedPolicy, Summary,
]  # fmt: skip
_TOP = [member for member in _exported(ncs_gym) if member not in _RESULTS]
PAGES = {  # the file's name: its title and its objects
    "calls": ("ncs_gym", sorted(_TOP, key=inspect.isclass)),
    "envs": (
        "Environments",
        [PendulumEnv, LinearEnv, NonlinearEnv, NetworkedVectorEnv, ObservationLayout],
    ),
    "wrappers": ("ncs_gym.wrappers", _exported(ncs_gym.wrappers)),
    "results": ("Results", _RESULTS),
    "theory": ("ncs_gym.theory", sorted(_exported(ncs_gym.theory), key=inspect.isclass)),
    "plots": ("ncs_gym.plots", _exported(plots)),
}
