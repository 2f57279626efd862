"""Turns whatever names a policy into one."""

import inspect
import os
import re
import traceback
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ncs_gym.checks import InputError, check_names, import_from_here, unknown
from ncs_gym.controllers import CONTROLLERS, Controller, Policy, make_controller
from ncs_gym.controllers.agents import as_policy, is_torch_module
from ncs_gym.controllers.by_name import controller_options
from ncs_gym.controllers.cs import TransparentLink
from ncs_gym.controllers.predictive import Predictive
from ncs_gym.envs.registry import DEFAULT_ENV, horizon_of, make_env, task_of
from ncs_gym.evaluation.caveats import horizon_warning
from ncs_gym.evaluation.in_stack import InStack
from ncs_gym.evaluation.rollouts import blamed_on
from ncs_gym.evaluation.scenario import Scenario
from ncs_gym.learning.env_copies import copies_of
from ncs_gym.learning.feedback import for_networked_env, for_task
from ncs_gym.learning.home_env import fit_to_env, wrapped_home
from ncs_gym.learning.model_files import ENDINGS, load_model
from ncs_gym.learning.trained import TrainedPolicy
from ncs_gym.system.task import Task
from ncs_gym.wrappers.for_plain_env import TransformedPolicy
from ncs_gym.wrappers.networked import remote_actions_of
from ncs_gym.wrappers.survey import Effect, names_in

_FACTORY = re.compile(r"[^\W\d][\w.]*:[^\W\d]\w*")


def make_policy(policy: Any, env: Any = None, **options: Any) -> Policy:
    """A policy with Stable-Baselines3's `predict`, for a single or a vector env, or an env id.

    `policy` is a controller's name, a trained folder, "module:factory", a model, a torch module,
    the file of either, or a function from one observation to one action. The factory is called
    with the env.

    The options are those of the controller: `gain` (K in u = −K x), `tau_max`, `horizon`,
    `assume` (a dict of env keywords that it is to believe in place of the true ones), `feedback`
    (any policy for the env without a network) and `model` (a batched function from observations
    and actions to the next observations).
    """
    if isinstance(env, str):
        env = make_env(env)
    remote = None if env is None else remote_actions_of(env)
    if is_controller(policy):
        if remote is not None:
            return for_networked_env(policy, remote, options)
        if any(options.get(key) is not None for key in ("feedback", "model")):
            return for_task(policy, task_of(env), options)
        return make_controller(policy, task_of(env), horizon_of(env), **options)
    if options:
        raise InputError(f"only the reference controllers take options, such as {min(options)}")
    if isinstance(policy, str | os.PathLike):
        policy = _open(policy, env)
    if env is None or remote is not None:
        return as_policy(policy, env)
    if isinstance(policy, TrainedPolicy):
        _check_fits(policy.training.interface, task_of(env), f"trained on {policy.training.env}")
    if isinstance(policy, Controller):
        task = task_of(env)
        estimated = isinstance(policy, TransparentLink) or "estimated_state" in names_in(env)
        _check_fits(policy.task.interface, task.without_sensor if estimated else task, "made")
    if warning := horizon_warning(policy, horizon_of(env)):
        warnings.warn(f"this policy {warning}", stacklevel=2)
    return as_policy(policy, env)


as_policy.register(str, make_policy)
as_policy.register(os.PathLike, make_policy)


def _open(name: str | os.PathLike[str], env: Any) -> Any:
    if is_folder(name):
        return TrainedPolicy.load(name)
    if os.path.isfile(name):
        return load_model(Path(name))
    if is_factory(name):
        return _from_factory(str(name), env)
    mistake = unknown("policy", os.fspath(name), CONTROLLERS)
    raise InputError(f"{mistake}; or give a trained folder, a model's file, or module:factory")


def _check_fits(interface: Mapping[str, Any], task: Task, origin: str) -> None:
    for key in task.interface | dict(interface):
        if interface.get(key) != (value := task.interface.get(key)):
            raise InputError(
                f"the policy was {origin} for other spaces: {key} was {interface.get(key)}, and "
                f"is {value} here. Use it on its own env, or make a new one for this env"
            )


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
        if is_torch_module(factory):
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
            homes.append(trained)
    if any(not home.training.same_env(homes[0].training) for home in homes):
        raise InputError("the policies were trained on different envs: choose one with --env")
    env, own = homes[0].home() if homes else (DEFAULT_ENV, {})
    return Scenario.of(env, {**own, **(settings or {})})


def wrapped_env_for(policies: Iterable[Any], env: Any, settings: Mapping[str, Any] | None) -> Any:
    """The env, if it has wrappers. With none given, the one that the models were trained in."""
    if env is None and not settings:
        homes = {id(home): home for home in map(wrapped_home, policies) if home is not None}
        if len(homes) > 1:
            raise InputError("the models were trained in different envs: evaluate each alone")
        return next(iter(homes.values()), None)
    if isinstance(env, str):
        env = make_env(env, settings)
    elif settings:
        return None
    return env if env is not None and names_in(env, Effect.REWARD) else None


def place_policies(
    named: Mapping[str, Any], scenario: Scenario, options: Mapping[str, Any], wrapped: Any = None
) -> tuple[dict[str, Any], list[str]]:
    """Each policy, ready to run on the plain env or `InStack`; and what a reader must know."""
    own, plain = share_options(named, options), scenario.make_env()
    stack = wrapped if wrapped is not None and names_in(wrapped) else None
    placed: dict[str, Any] = {}
    notes = []
    for name, given in named.items():
        env = plain if stack is None or is_controller(given) else stack
        if is_factory(given) and wrapped is None:  # it may ask for more than the task
            env = make_env(scenario.env_id, scenario.settings)
        policy = make_policy(given, env, **own[name])
        if env is stack and isinstance(policy, TrainedPolicy | TransformedPolicy | TransparentLink):
            env = plain
            notes.append(f"{name} is made for the plain env, and runs there.")
        with blamed_on(name):
            policy, own_notes = fit_to_env(policy, env)
        placed[name] = InStack(policy, stack, copies_of) if env is stack else policy
        notes += [f"{name} {note}" for note in own_notes]
    return placed, notes


def place_in_networked(
    named: Mapping[str, Any], env: Any, options: Mapping[str, Any]
) -> tuple[dict[str, InStack], list[str]]:
    """`place_policies` for an env behind `networked`. It has no plain twin, so all run inside."""
    own, placed, notes = share_options(named, options), {}, []
    around = names_in(env)[: names_in(env).index("Networked")]
    for name, given in named.items():
        with blamed_on(name):
            policy, own_notes = fit_to_env(make_policy(given, env, **own[name]), env)
            if around and isinstance(policy, Predictive):
                raise InputError(
                    f"it acts right on networked, and this env has {', '.join(around)} around "
                    "that: "
                    "evaluate it without, on the same seed"
                )
        placed[name] = InStack(policy, env, copies_of)
        notes += [f"{name} {note}" for note in own_notes]
    return placed, notes
