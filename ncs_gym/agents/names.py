"""What users may hand over as a policy, and how to open one that is given by name.

A name is that of a controller, a trained folder, an agent's file or a factory.
"""

import inspect
import os
import re
import traceback
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias, TypeGuard

import numpy as np

from ncs_gym.agents.files import is_agent_file, load_agent_file, sb3_file
from ncs_gym.agents.saved_models import SavedModel
from ncs_gym.agents.torch_modules import is_torch_module
from ncs_gym.agents.trained import TrainedPolicy
from ncs_gym.checks import FilePath, InputError, Settings, check_names, import_from_here, unknown
from ncs_gym.controllers import CONTROLLERS
from ncs_gym.controllers.by_name import controller_options
from ncs_gym.plants.lti import LinearSystem, is_lti
from ncs_gym.policies.protocol import Policy

PolicyLike: TypeAlias = FilePath | Policy | Callable[[Any], Any] | LinearSystem
"""What stands for one policy.

- A reference controller's name, such as "vci".
- A function from one observation to one action, or a torch module.
- An object with `predict` (see `Policy`), such as a Stable-Baselines3 model.
- The path of a trained folder, a Stable-Baselines3 .zip, an RL Zoo run or a torch module's .pt.
- A python-control or SciPy system.
- "module:factory", where the factory is called with the env and returns one of the above.
"""

PoliciesLike: TypeAlias = PolicyLike | Sequence[PolicyLike] | Mapping[str, PolicyLike]
"""One policy, a list of them, or a dict that names them for the report."""

_FACTORY = re.compile(r"[^\W\d][\w.]*:[^\W\d]\w*")


def is_controller(policy: object) -> TypeGuard[str]:
    return isinstance(policy, str) and policy in CONTROLLERS


def is_folder(policy: object) -> TypeGuard[FilePath]:
    """Whether `policy` is an existing path of no other kind, and so must be a trained folder."""
    if not isinstance(policy, str | os.PathLike) or is_controller(policy):
        return False
    return os.path.exists(policy) and not is_agent_file(policy) and not sb3_file(policy)


def is_factory(policy: object) -> bool:
    return isinstance(policy, str) and _FACTORY.fullmatch(policy) is not None


def open_named(name: FilePath, env: object) -> object:
    """The agent that a path or a factory stands for. A factory is called with `env`."""
    if is_folder(name):
        return TrainedPolicy.load(name)
    if sb3_file(name):
        return SavedModel(name)
    if is_agent_file(name):
        return load_agent_file(Path(name))
    if is_factory(name):
        return _from_factory(str(name), env)
    mistake = unknown("policy", os.fspath(name), CONTROLLERS)
    raise InputError(f"{mistake}; or give a trained folder, a model's file, or module:factory")


def _from_factory(name: str, env: object) -> object:
    try:
        factory = _import_factory(name)
        if is_torch_module(factory) or is_lti(factory):  # it is the agent itself
            return factory
        return factory(env) if inspect.signature(factory).parameters else factory()
    except InputError:
        raise
    except Exception as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        raise InputError(
            f"{name} failed with {error!r} at {frame.filename}:{frame.lineno}. "
            "A factory takes the env and returns a policy"
        ) from error


def _import_factory(name: str) -> Any:
    module_name, attribute = name.split(":")
    module = import_from_here(module_name, name)
    candidates = dict(inspect.getmembers(module, lambda member: callable(member) or is_lti(member)))
    if attribute not in candidates:
        raise unknown(f"factory in {module_name}", attribute, candidates)
    return candidates[attribute]


def name_policies(policies: object) -> dict[str, Any]:
    """`PoliciesLike` as a dict, by the names that a report shows."""
    if isinstance(policies, Mapping):
        named = {str(name): policy for name, policy in policies.items()}
    elif isinstance(policies, list | tuple):
        named = _by_default_name(policies)
    else:
        named = _by_default_name([policies])
    if not named:
        raise InputError("give at least one policy, such as 'vci'")
    return named


def _by_default_name(policies: Sequence[object]) -> dict[str, object]:
    named: dict[str, object] = {}
    for policy in policies:
        if isinstance(policy, str | os.PathLike):
            name = os.fspath(policy)
        else:
            name = getattr(policy, "__name__", type(policy).__name__)
        first_of_that_name = named.setdefault(name, policy)
        if first_of_that_name is policy:
            continue
        if isinstance(policy, np.ndarray) or first_of_that_name != policy:
            raise InputError(f"two policies are called {name!r}: pass a dict that names them")
    return named


def share_options(policies: Mapping[str, object], options: Settings) -> dict[str, Settings]:
    """Each controller gets the options that it takes. An option that none takes is a mistake."""
    accepted = {
        name: controller_options(policy) if is_controller(policy) else []
        for name, policy in policies.items()
    }
    check_names("option for these policies", options, sorted(set().union(*accepted.values())))
    return {
        name: {option: options[option] for option in accepted[name] if option in options}
        for name in policies
    }
