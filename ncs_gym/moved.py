"""Earlier homes of public classes and functions. Imports and pickles that name them still work."""

import importlib
import sys
from types import ModuleType

MOVED = {
    "controllers.functions": "policies.functions",
    "learning.trained": "agents.trained",
    "models.linear": "prediction.models.linear",
    "models.neural": "prediction.models.neural",
    "system.network": "networks.models",
    "system.task": "loop.task",
    "wrappers.networked": "networked.wrapper",
}


def keep_old_names() -> None:
    for old, new in MOVED.items():
        folder, name = old.split(".")
        _alias(_package(folder), name, importlib.import_module(f"ncs_gym.{new}"))


def _package(name: str) -> ModuleType:
    """That folder or, if it is gone, an empty stand-in."""
    if f"ncs_gym.{name}" not in sys.modules:
        _alias(sys.modules["ncs_gym"], name, ModuleType(f"ncs_gym.{name}"))
    return sys.modules[f"ncs_gym.{name}"]


def _alias(package: ModuleType, name: str, module: ModuleType) -> None:
    sys.modules[f"{package.__name__}.{name}"] = module
    vars(package).setdefault(name, module)  # `wrappers.networked` stays the function
