"""Turns whatever names a policy into one."""

import importlib
import inspect
import os
import re
import sys
import traceback
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ncs_gym.checks import InputError, check_names, unknown
from ncs_gym.controllers import CONTROLLERS, Controller, FunctionPolicy, Policy, make_controller
from ncs_gym.controllers.by_name import controller_options
from ncs_gym.envs.registry import DEFAULT_ENV, horizon_of, make_env, task_of
from ncs_gym.evaluation.scenario import Scenario
from ncs_gym.learning.trained import TrainedPolicy
from ncs_gym.system.task import Task

_FACTORY = re.compile(r"[^\W\d][\w.]*:[^\W\d]\w*")


def make_policy(policy: Any, env: Any = None, **options: Any) -> Policy:
    """A policy with Stable-Baselines3's `predict`, for a single or a vector env, or an env id.

    `policy` is a controller's name, a trained folder, "module:factory", a model, or a function
    from one observation to one action. The factory is called with the env.

    The options are those of the controller: `gain` (K in u = −K x), `tau_max`, `horizon`, and
    `assume`, a dict of env keywords that it is to believe in place of the true ones.
    """
    if isinstance(env, str):
        env = make_env(env)
    if is_controller(policy):
        return make_controller(policy, task_of(env), horizon_of(env), **options)
    if options:
        raise InputError(f"only the reference controllers take options, such as {min(options)}")
    if is_folder(policy):
        policy = TrainedPolicy.load(policy)
    elif isinstance(policy, str) and _FACTORY.fullmatch(policy):
        policy = _from_factory(policy, env)
    elif isinstance(policy, str | os.PathLike):
        mistake = unknown("policy", os.fspath(policy), CONTROLLERS)
        raise InputError(f"{mistake}; or give a trained folder, or module:factory")
    if isinstance(policy, TrainedPolicy) and env is not None:
        _check_fits(policy.training.interface, task_of(env), f"trained on {policy.training.env}")
    if isinstance(policy, Controller) and env is not None:
        _check_fits(policy.task.interface, task_of(env), "made")
    if isinstance(policy, Policy) and not isinstance(policy, type):
        return policy
    if callable(policy) and not isinstance(policy, type):
        return FunctionPolicy(policy)
    raise InputError(f"a policy must have a predict method or be a function, got {policy!r}")


def _check_fits(interface: Mapping[str, Any], task: Task, origin: str) -> None:
    for key, value in task.interface.items():
        if interface.get(key) != value:
            raise InputError(
                f"the policy was {origin} for other spaces: {key} was {interface.get(key)}, and "
                f"is {value} here. Use it on its own env, or make a new one for this env"
            )


def is_controller(policy: Any) -> bool:
    return isinstance(policy, str) and policy in CONTROLLERS


def is_folder(policy: Any) -> bool:
    named = isinstance(policy, str | os.PathLike) and not is_controller(policy)
    return named and policy != "" and os.path.exists(policy)


def _from_factory(name: str, env: Any) -> Any:
    try:
        factory = _import(name)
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
    # As with `python -m`, modules in the working folder are found.
    sys.path.insert(0, os.getcwd())
    try:
        importlib.invalidate_caches()
        module = importlib.import_module(module_name)
    except ModuleNotFoundError as error:
        raise InputError(f"cannot import {name}: {error}. Run from the module's folder") from None
    finally:
        sys.path.remove(os.getcwd())
    factories = [key for key, value in vars(module).items() if callable(value)]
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


def scenario_for(policies: Iterable[Any], env: Any, settings: Mapping[str, Any] | None) -> Scenario:
    """With no env given, that of the trained policies or, if there are none, the default one."""
    if env is not None:
        return Scenario.of(env, settings)
    homes = []
    for policy in policies:
        trained = TrainedPolicy.load(Path(policy)) if is_folder(policy) else policy
        if isinstance(trained, TrainedPolicy):
            if not trained.training.settings_are_complete:
                raise InputError(
                    "a policy was trained on an env with a Python object among its settings, "
                    "which its folder cannot hold: pass that env"
                )
            homes.append((trained.training.env, trained.training.settings))
    if any(home != homes[0] for home in homes):
        raise InputError("the policies were trained on different envs: choose one with --env")
    env, own = homes[0] if homes else (DEFAULT_ENV, {})
    return Scenario.of(env, {**own, **(settings or {})})
