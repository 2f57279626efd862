"""Policies that go by a name: a controller, a trained folder, a model's file or a factory."""

import inspect
import os
import re
import traceback
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ncs_gym.agents.files import ENDINGS, load_agent_file
from ncs_gym.agents.torch_modules import is_torch_module
from ncs_gym.agents.trained import TrainedPolicy
from ncs_gym.checks import InputError, check_names, import_from_here, unknown
from ncs_gym.controllers import CONTROLLERS
from ncs_gym.controllers.by_name import controller_options
from ncs_gym.plants.lti import is_lti

_FACTORY = re.compile(r"[^\W\d][\w.]*:[^\W\d]\w*")


def open_named(name: str | os.PathLike[str], env: Any) -> Any:
    if is_folder(name):
        return TrainedPolicy.load(name)
    if os.path.isfile(name):
        return load_agent_file(Path(name))
    if is_factory(name):
        return _from_factory(str(name), env)
    mistake = unknown("policy", os.fspath(name), CONTROLLERS)
    raise InputError(f"{mistake}; or give a trained folder, a model's file, or module:factory")


def is_controller(policy: Any) -> bool:
    return isinstance(policy, str) and policy in CONTROLLERS


def is_folder(policy: Any) -> bool:
    named = isinstance(policy, str | os.PathLike) and not is_controller(policy)
    is_model = named and Path(policy).suffix.lower() in ENDINGS and os.path.isfile(policy)
    return named and not is_model and policy != "" and os.path.exists(policy)


def is_factory(policy: Any) -> bool:
    return isinstance(policy, str) and _FACTORY.fullmatch(policy) is not None


def _from_factory(name: str, env: Any) -> Any:
    try:
        factory = _import(name)
        if is_torch_module(factory) or is_lti(factory):
            return factory
        return factory(env) if inspect.signature(factory).parameters else factory()
    except InputError:
        raise
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        raise InputError(
            f"{name} failed with {error!r} at {place.filename}:{place.lineno}. "
            "A factory takes the env and returns a policy"
        ) from error


def _import(name: str) -> Any:
    module_name, attribute = name.split(":")
    module = import_from_here(module_name, name)
    factories = [key for key, own in inspect.getmembers(module) if callable(own) or is_lti(own)]
    if attribute not in factories:
        raise unknown(f"factory in {module_name}", attribute, factories)
    return getattr(module, attribute)


def by_name(policies: Any) -> dict[str, Any]:
    """Policies given as a dict, a list or just one."""
    if isinstance(policies, Mapping):
        named = {str(name): policy for name, policy in policies.items()}
    else:
        named = {}
        for policy in policies if isinstance(policies, list | tuple) else [policies]:
            if isinstance(policy, str | os.PathLike):
                name = os.fspath(policy)
            else:
                name = getattr(policy, "__name__", type(policy).__name__)
            if named.setdefault(name, policy) is not policy and named[name] != policy:
                raise InputError(f"two policies are called {name!r}: pass a dict that names them")
    if not named:
        raise InputError("give at least one policy, such as 'vci'")
    return named


def share_options(
    policies: Mapping[str, Any], options: Mapping[str, Any]
) -> dict[str, dict[str, Any]]:
    """Each controller gets the options that it takes. An option that none takes is a mistake."""
    taken = {
        name: controller_options(policy) if is_controller(policy) else []
        for name, policy in policies.items()
    }
    check_names("option for these policies", options, sorted(set().union(*taken.values())))
    return {
        name: {key: options[key] for key in keys if key in options} for name, keys in taken.items()
    }
