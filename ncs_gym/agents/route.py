"""The one route from whatever a user hands over to a `Policy`."""

import functools
import inspect
import os
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import flatdim

from ncs_gym.agents.names import is_controller, open_named
from ncs_gym.agents.suitability import _check_made_for, _start_notes
from ncs_gym.agents.torch_modules import forward, is_torch_module
from ncs_gym.agents.training_env import Place, doubted, with_own_wrappers
from ncs_gym.checks import InputError
from ncs_gym.controllers import make_controller
from ncs_gym.controllers.by_name import assumed
from ncs_gym.controllers.compensator import Compensator, SystemFeedback, on_measurements
from ncs_gym.controllers.estimator import EstimatedState
from ncs_gym.envs.registry import make_env
from ncs_gym.envs.spaces import dimensions, spaces_of
from ncs_gym.loop.task import Task
from ncs_gym.networked.remote_actions import RemoteActions
from ncs_gym.plants.lti import StateSpace, is_lti
from ncs_gym.policies.functions import FunctionPolicy
from ncs_gym.policies.memory import Sequential, is_sequential
from ncs_gym.policies.protocol import Policy
from ncs_gym.policies.transforms import TransformedPolicy
from ncs_gym.prediction.by_name import for_networked_env, for_task
from ncs_gym.prediction.pc import PredictingPc
from ncs_gym.user_envs.containers import descriptions, has, horizon_of, is_maker, remote_of, task_of
from ncs_gym.user_envs.layers import wrappers_in


def make_policy(policy: Any, env: Any = None, **options: Any) -> Policy:
    """Turn a controller's name, or an agent in any form, into an object with `predict`.

    Args:
        policy: One of these: a controller's name, such as "vci"; a function from one observation to
            one action; a Stable-Baselines3 model or a torch module, or the file of either; a
            trained folder; a python-control or SciPy system; or "module:factory", where the factory
            is called with the env.
        env: An id, or a single or vector env. A trained folder needs none.
        **options: For a controller's name. `gain` is K in u = −K x. `tau_max` is how many steps
            ahead "pc" fixes its inputs. `horizon` is the episode's length for "optimal-finite", and
            `plan_length` that of the plan of "mpc". `assume` is a dict of env keywords to believe
            in place of the true ones. `feedback` is any policy for the env without a network, and
            `model` a batched function from observations and actions to the next observations.

    Returns:
        A policy that follows Stable-Baselines3's protocol, for one observation or a batch.

    Raises:
        InputError: If the name or an option is unknown, or the policy does not fit the env.

    Examples:
        >>> env = gym.make("NetworkedPendulum-v0")
        >>> action, state = ncs_gym.make_policy("vci", env).predict(env.reset(seed=0)[0])
        >>> action.shape
        (11,)
    """
    if isinstance(env, str) or is_maker(env):
        env = make_env(env) if isinstance(env, str) else env()
    return route(policy, env, options)[0]


def route(agent: Any, env: Any, options: Mapping[str, Any]) -> tuple[Policy, list[str]]:
    """The policy for this env, and what a reader of its score must know."""
    if is_controller(agent):
        return _controller(agent, env, options)
    if options:
        raise InputError(f"only the reference controllers take options, such as {min(options)}")
    if isinstance(agent, str | os.PathLike):
        agent = open_named(agent, env)
    if is_lti(agent) and env is not None:
        if _remote_of(env):
            return _controller("repeat", env, {"feedback": agent})
        return Compensator(task_of(env), agent), []
    if env is None or isinstance(env, Task):
        return policy_in(None, agent, env)
    policy, notes = policy_in(Place(*spaces_of(env), wrappers_in(env)[0]), agent, env)
    if has(env, "ncs_description") and _remote_of(env) is None:
        _check_made_for(policy, task_of(env), env)
        notes += _start_notes(policy, task_of(env))
    return policy, notes


def policy_in(place: Place | None, agent: Any, env: Any) -> tuple[Policy, list[str]]:
    """For an agent of the user's own. A factory is called with `env`."""
    if isinstance(agent, str | os.PathLike):
        agent = open_named(agent, env)
    if is_lti(agent):
        return _system_feedback(agent, place), []
    if isinstance(agent, type) or not (isinstance(agent, Policy) or callable(agent)):
        raise InputError(f"a policy must have a predict method or be a function, got {agent!r}")
    policy, notes = agent, list[str]()
    if not isinstance(agent, Policy):
        batched = is_torch_module(agent)
        policy = FunctionPolicy(
            functools.partial(forward, agent) if batched else agent, batched=batched
        )
    elif place is not None:
        policy, notes = with_own_wrappers(agent, place)
    if place is not None and type(policy) is FunctionPolicy:
        policy = policy.in_spaces(dimensions(place.observations), place.actions.dtype == np.float64)
    owner: Any = agent.function if type(agent) is FunctionPolicy and not agent.batched else agent
    if _can_reset(owner) and not is_sequential(agent):
        policy = Sequential(policy, owner.reset)
    return policy, notes


def _system_feedback(system: Any, place: Place | None) -> Policy:
    if place is None or len(place.observations.shape or ()) != 1 or not place.actions.shape:
        raise InputError("a linear controller needs an env with flat Box observations and actions")
    sizes = flatdim(place.observations), flatdim(place.actions)
    seen, unit = np.eye(sizes[0]), np.ones((sizes[1], 1))
    if place.task is not None:  # which shows x, and takes actions in units of its limit
        seen, unit = place.task.output_matrix, place.task.max_input[:, None]
    A, B, C, D = on_measurements(system, place.dt, len(seen), len(unit))
    return SystemFeedback(StateSpace(A, B @ seen, C / unit, D @ seen / unit))


def _remote_of(env: Any) -> RemoteActions | None:
    return None if isinstance(env, Task) else remote_of(env)


def _can_reset(agent: Any) -> bool:
    try:
        inspect.signature(agent.reset).bind()
    except (AttributeError, TypeError):
        return False
    except ValueError:  # a built-in method has no signature
        pass
    return True


def _controller(name: str, env: Any, options: Mapping[str, Any]) -> tuple[Policy, list[str]]:
    if (remote := _remote_of(env)) is not None:
        wrappers = wrappers_in(env)[0]
        beneath = wrappers[[layer.name for layer in wrappers].index("Networked") + 1 :]
        feedback, notes = _feedback(
            options, Place(remote.spaces[0], remote.spaces[1], beneath, remote.dt)
        )
        own, fitted = descriptions(env)[0].name, getattr(options.get("model"), "env", None)
        if isinstance(fitted, str) and fitted != own:
            notes += doubted([f"was fitted to {fitted}, and predicts here for {own}."])
            notes[-1] = f"has a model that {notes[-1]}"
        policy = for_networked_env(name, remote, feedback, options)
        if (
            isinstance(policy, PredictingPc)
            and (needed := policy.tau_max + remote.send_every) > remote.packets.length
        ):
            notes.append(
                f"fixes actions that its packets are too short to carry, so it predicts wrongly. "
                f"It needs sequence_length={needed} or more."
            )
            warnings.warn(f"pc {notes[-1]}", stacklevel=4)
        return policy, notes
    if options.get("feedback") is None and options.get("model") is None:
        return make_controller(name, task_of(env), horizon_of(env), **options), []
    task = assumed(task_of(env), options.get("assume"))
    feedback, notes = _feedback(options, Place.on_states(task))
    policy = for_task(name, task, feedback, options)
    return TransformedPolicy(policy, [EstimatedState.of(task)]) if task.sensor else policy, notes


def _feedback(options: Mapping[str, Any], place: Place) -> tuple[Policy | None, list[str]]:
    if options.get("feedback") is None:
        return None, []
    feedback, notes = policy_in(place, options["feedback"], None)
    return feedback, [f"has a feedback that {note}" for note in notes]
