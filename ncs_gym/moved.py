"""Earlier names of the modules whose classes are in users' pickled results and trained policies."""

import importlib
import sys
from types import ModuleType

MOVED = {
    "controllers.functions": "policies.functions",
    "evaluation.tables": "reports.tables",
    "learning.actor": "agents.actor",
    "learning.curve": "agents.curve",
    "learning.trained": "agents.trained",
    "models.linear": "prediction.models.linear",
    "models.neural": "prediction.models.neural",
    "system.network": "networks.models",
    "system.task": "loop.task",
    "wrappers.estimated_state": "wrappers.observations",
    "wrappers.expected_inputs": "wrappers.observations",
    "wrappers.networked": "networked.wrapper",
    "wrappers.normalise": "policies.transforms",
    "wrappers.residual": "wrappers.actions",
    "wrappers.smooth_packets": "wrappers.actions",
    "wrappers.time_aware": "wrappers.observations",
    "wrappers.transformed_policy": "wrappers.plain_env",
}


def keep_old_names() -> None:
    for old, new in MOVED.items():
        folder, name = old.split(".")
        _alias(_package(folder), name, importlib.import_module(f"ncs_gym.{new}"))


def _package(name: str) -> ModuleType:
    """The subpackage of this name or, if it is gone, an empty stand-in."""
    if f"ncs_gym.{name}" not in sys.modules:
        _alias(sys.modules["ncs_gym"], name, ModuleType(f"ncs_gym.{name}"))
    return sys.modules[f"ncs_gym.{name}"]


def _alias(package: ModuleType, name: str, module: ModuleType) -> None:
    sys.modules[f"{package.__name__}.{name}"] = module
    vars(package).setdefault(name, module)  # `wrappers.networked` and the like stay functions
