"""Decides where each policy of a comparison acts: in the user's env, or on the plain task.

The plain task is much faster, as it runs all episodes as one batch. An agent acts in the user's
env only if that has wrappers which matter. Behind `networked` there is no plain task.
"""

import contextlib
import os
import warnings
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from ncs_gym import wording
from ncs_gym.agents.names import is_controller, is_factory, is_folder, share_options
from ncs_gym.agents.route import policy_for
from ncs_gym.agents.trained import TrainedPolicy
from ncs_gym.agents.training_env import training_env_of
from ncs_gym.checks import InputError, Settings
from ncs_gym.controllers.base import is_yardstick
from ncs_gym.envs.registry import DEFAULT_ENV, make_env
from ncs_gym.evaluation.evaluator import InEnv
from ncs_gym.evaluation.rollouts import blamed_on
from ncs_gym.notes import Note, about
from ncs_gym.policies.protocol import Policy
from ncs_gym.policies.transforms import TransformedPolicy
from ncs_gym.prediction.base import AroundFeedback
from ncs_gym.prediction.models.load import load_model
from ncs_gym.user_envs.containers import AnyEnv, is_closed
from ncs_gym.user_envs.resolve import EnvLike, IdRule, ResolvedEnv, id_with_network
from ncs_gym.user_envs.scenario import Scenario
from ncs_gym.user_envs.wrapper_list import must_be_stepped, wrapper_names, wrappers_in

SIDE_BY_SIDE = 32
"""How many envs an id or a function is made into, unless the user says otherwise."""


@dataclass(frozen=True)
class Venue:
    scenario: Scenario | None
    """The plain task, or None behind `networked`."""
    envs: list[AnyEnv]
    """The user's env, perhaps several of its kind. Empty if the plain task stands for it."""


@contextlib.contextmanager
def open_venue(
    env: EnvLike | None,
    settings: Settings | None,
    policies: Collection[object],
    *,
    side_by_side: int = 1,
    allow_wrappers: bool = True,
    ids: IdRule = id_with_network,
) -> Iterator[Venue]:
    """Where these policies are compared. Without an `env`, that is where they were trained.

    Unless `allow_wrappers`, one of ncs-gym's own envs must be plain.
    """
    if env is None and allow_wrappers and not settings:
        training_env = _wrapped_training_env(policies)
        if training_env is not None:
            yield _venue_of_training(training_env, policies)
            return
    if env is None:
        yield Venue(scenario_for(policies, None, settings), envs=[])
        return
    with ResolvedEnv(env, settings, ids) as resolved:
        yield _venue_of(resolved, side_by_side, allow_wrappers=allow_wrappers)


def _venue_of(resolved: ResolvedEnv, side_by_side: int, *, allow_wrappers: bool) -> Venue:
    if resolved.is_behind_networked():
        return Venue(scenario=None, envs=resolved.side_by_side(side_by_side))
    scenario = Scenario.of_resolved(resolved, allow_wrappers=allow_wrappers)
    agents_act_in_env = allow_wrappers and must_be_stepped(resolved.env)
    if not agents_act_in_env:
        return Venue(scenario, envs=[])
    if resolved.unapplied_settings:  # `Scenario` has refused all wrappers but such as RecordVideo
        raise InputError(
            "settings make a new env, and this one is being filmed: give them to gym.make"
        )
    return Venue(scenario, resolved.side_by_side(side_by_side))


def _venue_of_training(training_env: AnyEnv, policies: Collection[object]) -> Venue:
    if _wrappers_can_move(training_env, policies):  # then its training goes on undisturbed
        return Venue(Scenario.beneath(training_env), envs=[])
    warnings.warn(f"the model {wording.IN_TRAINING_ENV()}", stacklevel=5)
    return _venue_of(ResolvedEnv(training_env), side_by_side=1, allow_wrappers=True)


def scenario_for(
    policies: Collection[object], env: EnvLike | None, settings: Settings | None
) -> Scenario:
    """The scenario of `env` or, without one, of the trained policies, or else the default."""
    if env is not None:
        return Scenario.of(env, settings)
    opened = [TrainedPolicy.load(Path(one)) if is_folder(one) else one for one in policies]
    trained = [policy for policy in opened if isinstance(policy, TrainedPolicy)]
    if not trained:
        return Scenario.of(DEFAULT_ENV, settings)
    if not all(policy.training.same_env(trained[0].training) for policy in trained):
        raise InputError("the policies were trained on different envs: choose one with --env")
    return Scenario.of(*trained[0].home(settings))


def _wrapped_training_env(policies: Collection[object]) -> AnyEnv | None:
    """The env that the Stable-Baselines3 models were trained in, if it has wrappers."""
    by_identity = {}
    for policy in policies:
        env = training_env_of(policy)
        if env is not None and not is_closed(env) and wrapper_names(env):
            by_identity[id(env)] = env
    if len(by_identity) > 1:
        raise InputError("the models were trained in different envs: evaluate each alone")
    return next(iter(by_identity.values()), None)


def _wrappers_can_move(training_env: AnyEnv, policies: Collection[object]) -> bool:
    """Whether every agent can take the training env's wrappers with it to the plain task."""
    agents = [policy for policy in policies if not is_controller(policy)]
    all_trained_there = all(training_env_of(agent) is training_env for agent in agents)
    stacks = wrappers_in(training_env)
    return all_trained_there and all(wrapper.transform for stack in stacks for wrapper in stack)


@dataclass(frozen=True)
class Placement:
    policies: dict[str, Policy | InEnv]
    """The policies in the user's order. Any that is not `InEnv` runs on the plain task."""
    notes: list[Note]

    @property
    def in_env(self) -> dict[str, InEnv]:
        return {name: one for name, one in self.policies.items() if isinstance(one, InEnv)}

    @property
    def on_task(self) -> dict[str, Policy]:
        return {name: one for name, one in self.policies.items() if not isinstance(one, InEnv)}


def place_policies(agents: Mapping[str, object], venue: Venue, options: Settings) -> Placement:
    """Each agent as a policy, ready to run where it belongs."""
    if isinstance(options.get("model"), str | os.PathLike):
        options = {**options, "model": load_model(options["model"])}
    options_by_name = share_options(agents, options)
    placement = Placement({}, [])
    for name, agent in agents.items():
        with blamed_on(name):
            policy, notes = _place(agent, venue, options_by_name[name])
        placement.policies[name] = policy
        placement.notes.extend(about(name, notes))
    return placement


def _place(agent: object, venue: Venue, options: Settings) -> tuple[Policy | InEnv, list[Note]]:
    scenario = venue.scenario
    if scenario is not None and (is_controller(agent) or not venue.envs):
        # A factory may ask its env for the id, say. For all others, the task in an env will do.
        if is_factory(agent):
            return policy_for(agent, make_env(scenario.env_id, scenario.settings), options)
        return policy_for(agent, scenario.make_env(), options)

    env = venue.envs[0]
    policy, notes = policy_for(agent, env, options)
    if scenario is None:
        _check_sees_networked(policy, env)
    elif _is_for_plain_env(policy, scenario):
        return policy, [wording.ON_PLAIN_ENV(), *notes]
    if training_env_of(agent) is env:
        notes.append(wording.IN_TRAINING_ENV())
    return InEnv(policy, venue.envs), notes


def _is_for_plain_env(policy: Policy, scenario: Scenario) -> bool:
    holds_its_wrappers = isinstance(policy, TrainedPolicy | TransformedPolicy)
    return holds_its_wrappers or is_yardstick(policy, scenario.task)


def _check_sees_networked(policy: Policy, env: AnyEnv) -> None:
    names = wrapper_names(env)
    outside = names[: names.index("Networked")]
    if outside and isinstance(policy, AroundFeedback):
        raise InputError(
            f"it needs the raw observations of networked, but this env has {', '.join(outside)} "
            "around that. Evaluate it without them, on the same seed"
        )
