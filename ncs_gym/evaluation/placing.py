"""Decides where each policy of a comparison acts: in the user's env, or on the plain one."""

import contextlib
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import gymnasium as gym

from ncs_gym.agents.names import is_controller, is_factory, is_folder, share_options
from ncs_gym.agents.route import route
from ncs_gym.agents.trained import TrainedPolicy
from ncs_gym.agents.training_env import home_of
from ncs_gym.checks import InputError
from ncs_gym.controllers.base import task_for
from ncs_gym.envs.registry import DEFAULT_ENV, make_env
from ncs_gym.evaluation.evaluator import InEnv
from ncs_gym.evaluation.rollouts import blamed_on
from ncs_gym.policies.transforms import TransformedPolicy
from ncs_gym.prediction.base import AroundFeedback
from ncs_gym.user_envs.containers import has, is_closed, is_maker
from ncs_gym.user_envs.layers import must_be_stepped, names_in, transform_of, wrappers_in
from ncs_gym.user_envs.resolve import make_any
from ncs_gym.user_envs.scenario import Scenario

_ENVS_FROM_A_FUNCTION = 32
_RESET = (
    "is scored in the env that it trains in, which is reset. That is fine once training is over. "
    "To score it during training, pass a second env."
)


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
    env, own = homes[0].home(settings) if homes else (DEFAULT_ENV, settings)
    return Scenario.of(env, own)


def models_env(policies: Iterable[Any]) -> Any:
    """The wrapped env that the models were trained in, if any.

    Where its wrappers can move into the models, a plain twin stands in, and training goes on
    undisturbed.
    """
    agents = [policy for policy in policies if not is_controller(policy)]
    homes = [home_of(agent) for agent in agents]
    wrapped = {id(own): own for own in homes if own and not is_closed(own) and names_in(own)}
    if len(wrapped) > 1:
        raise InputError("the models were trained in different envs: evaluate each alone")
    if (home := next(iter(wrapped.values()), None)) is None:
        return None
    movable = all(transform_of(layer) for own in wrappers_in(home) for layer in own)
    if movable and all(own is home for own in homes):
        return Scenario.under(home)
    warnings.warn(f"the model {_RESET}", stacklevel=3)
    return home


def _reset_notes(agent: Any, env: Any) -> list[str]:
    return [_RESET] if home_of(agent) is env else []


@contextlib.contextmanager
def opened(
    env: Any,
    settings: Mapping[str, Any] | None,
    episodes: int,
    width: int | None,
    **for_the_plant: Any,
) -> Iterator[list[Any]]:
    """The envs to play in. An id or a function gives several, which are closed afterwards."""
    if not (isinstance(env, str) or is_maker(env)):
        yield [env]
        return

    def make() -> Any:
        return make_any(env, settings, **for_the_plant) if isinstance(env, str) else env()

    envs = [make()]
    if not hasattr(envs[0], "step"):
        raise InputError(f"the function must return an env, but gave {envs[0]!r}")
    try:
        if isinstance(envs[0], gym.Env) and has(envs[0], "ncs_description") and names_in(envs[0]):
            while len(envs) < min(episodes, width or _ENVS_FROM_A_FUNCTION):
                if (another := make()).unwrapped is envs[0].unwrapped:
                    break  # it wraps the same env anew
                envs.append(another)
        yield envs
    finally:
        for made in envs:
            made.close()


def place_policies(
    named: Mapping[str, Any], scenario: Scenario, options: Mapping[str, Any], envs: list[Any]
) -> tuple[dict[str, Any], list[str]]:
    """Each policy, ready to run on the plain env or `InEnv`; and what a reader must know."""
    own, plain = share_options(named, options), scenario.make_env()
    stack = envs[0] if envs and must_be_stepped(envs[0]) else None
    placed: dict[str, Any] = {}
    notes = []
    for name, given in named.items():
        env = plain if stack is None or is_controller(given) else stack
        if is_factory(given) and stack is None:  # it may ask for more than the task
            env = make_env(scenario.env_id, scenario.settings)
        with blamed_on(name):
            policy, own_notes = route(given, env, own[name])
        has_own_task = task_for(policy, scenario.task) is not scenario.task
        if env is stack and (has_own_task or isinstance(policy, TrainedPolicy | TransformedPolicy)):
            env = plain
            notes.append(f"{name} is made for the plain env, and runs there.")
        placed[name] = InEnv(policy, envs) if env is stack else policy
        own_notes += _reset_notes(given, env)
        notes += [f"{name} {note}" for note in own_notes]
    return placed, notes


def place_in_networked(
    named: Mapping[str, Any], envs: list[Any], options: Mapping[str, Any]
) -> tuple[dict[str, InEnv], list[str]]:
    """`place_policies` for an env behind `networked`. It has no plain twin, so all run inside."""
    own, placed, notes = share_options(named, options), {}, []
    names = names_in(envs[0])
    around = ", ".join(names[: names.index("Networked")])
    for name, given in named.items():
        with blamed_on(name):
            policy, own_notes = route(given, envs[0], own[name])
            if around and isinstance(policy, AroundFeedback):
                raise InputError(
                    f"it needs the raw observations of networked, but this env has {around} around "
                    "that. Evaluate it without them, on the same seed"
                )
        placed[name] = InEnv(policy, envs)
        own_notes += _reset_notes(given, envs[0])
        notes += [f"{name} {note}" for note in own_notes]
    return placed, notes
