"""The one route from whatever a user hands over to a `Policy`.

Each step also returns notes on the policy, which lack their subject, the policy's name.
"""

import functools
import inspect
import os
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.spaces import flatdim

from ncs_gym import wording
from ncs_gym.agents.interface import EnvInterface
from ncs_gym.agents.names import PolicyLike, is_controller, open_named
from ncs_gym.agents.saved_models import SavedModel, SavedWrappers, Statistics
from ncs_gym.agents.suitability import check_suits
from ncs_gym.agents.torch_modules import forward, is_torch_module
from ncs_gym.agents.training_env import with_training_wrappers
from ncs_gym.checks import InputError, Settings
from ncs_gym.controllers import make_controller
from ncs_gym.controllers.by_name import assumed
from ncs_gym.controllers.compensator import (
    Compensator,
    SystemFeedback,
    for_measurements_of,
    on_measurements,
)
from ncs_gym.controllers.estimator import EstimatedState
from ncs_gym.controllers.linear import HOW_TO_PASS_K
from ncs_gym.controllers.target import StateError
from ncs_gym.envs.registry import DEFAULT_ENV
from ncs_gym.envs.spaces import axes_of
from ncs_gym.loop.task import Task
from ncs_gym.networked.remote_actions import RemoteActions
from ncs_gym.notes import Note, about
from ncs_gym.plants.lti import LinearSystem, is_lti, sampled_controller
from ncs_gym.plants.realisation import StateSpace
from ncs_gym.policies.functions import FunctionPolicy
from ncs_gym.policies.memory import Sequential, is_sequential
from ncs_gym.policies.protocol import Policy
from ncs_gym.policies.transforms import TransformedPolicy
from ncs_gym.prediction.by_name import for_networked_env, for_task
from ncs_gym.prediction.pc import PredictingPc
from ncs_gym.user_envs.containers import (
    AnyEnv,
    descriptions,
    has_network,
    horizon_of,
    remote_of,
    task_of,
)
from ncs_gym.user_envs.resolve import EnvLike, ResolvedEnv


@dataclass(frozen=True)
class Checked:
    """A policy from `user_policy`. Handed over again, as a feedback, it is taken as it is."""

    policy: Policy


def make_policy(
    policy: PolicyLike,
    env: EnvLike | Task | None = None,
    *,
    vecnormalize: Statistics = None,
    frame_stack: int | None = None,
    **options: Any,
) -> Policy:
    """Turn a controller's name, or an agent in any form, into an object with `predict`.

    Args:
        policy: One of these: a controller's name, such as "vci"; a function from one observation to
            one action; a Stable-Baselines3 model or a torch module, or the file of either; a
            trained folder; a python-control or SciPy system; or "module:factory", where the factory
            is called with the env.
        env: An id, or a single or vector env. A trained folder needs none.
        vecnormalize: For a saved Stable-Baselines3 model, as the policy or the feedback: the file
            of its `VecNormalize`. In an RL Zoo folder that is found, unless this is False.
        frame_stack: For such a model, how many frames its `VecFrameStack` had.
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
    agents, with_feedback = SavedWrappers(vecnormalize, frame_stack).around({"": policy}, options)
    if env is None or isinstance(env, Task):
        return policy_for(agents[""], env, with_feedback)[0]
    return policy_for(agents[""], ResolvedEnv(env).env, with_feedback)[0]


def policy_for(
    agent: object, env: AnyEnv | Task | None, options: Settings
) -> tuple[Policy, list[Note]]:
    """The policy that `make_policy` gives, and the notes on it."""
    if is_controller(agent):
        return _reference_controller(agent, env, options)
    if options:
        raise InputError(f"only the reference controllers take options, such as {min(options)}")
    if isinstance(agent, str | os.PathLike):
        agent = open_named(agent, env)
    if is_lti(agent) and env is not None:
        if not isinstance(env, Task) and remote_of(env):
            return _reference_controller("repeat", env, {"feedback": agent})
        return Compensator(task_of(env), agent), []
    if env is None or isinstance(env, Task):
        return user_policy(agent, None, env)
    policy, notes = user_policy(agent, EnvInterface.of(env), env)
    if has_network(env) and remote_of(env) is None:
        notes += check_suits(policy, env)
    return policy, notes


def user_policy(
    agent: object, interface: EnvInterface | None, env_for_factory: object
) -> tuple[Policy, list[Note]]:
    """The user's own agent as a policy, with notes. Without an `interface` it is not checked."""
    if isinstance(agent, str | os.PathLike):
        agent = open_named(agent, env_for_factory)
    if isinstance(agent, Checked):
        return agent.policy, []
    if isinstance(agent, SavedModel):
        return agent.as_policy(interface)
    if is_lti(agent):
        return _system_feedback(agent, interface), []
    policy = _as_policy(agent)
    notes: list[Note] = []
    if interface is not None:
        policy, notes = with_training_wrappers(policy, interface)
        if type(policy) is FunctionPolicy:
            double = interface.action_space.dtype == np.float64
            policy = policy.in_spaces(axes_of(interface.observation_space), double)
    return _with_reset(policy, agent), notes


def _as_policy(agent: object) -> Policy:
    if not isinstance(agent, type):  # a class is callable, and may have a `predict`
        if isinstance(agent, Policy):
            return agent
        if is_torch_module(agent):
            return FunctionPolicy(functools.partial(forward, agent), batched=True)
        if callable(agent):
            return FunctionPolicy(agent)
    advice = f". {HOW_TO_PASS_K}" if isinstance(agent, np.ndarray) else ""
    raise InputError(f"a policy must have a predict method or be a function, got {agent!r}{advice}")


def _with_reset(policy: Policy, agent: object) -> Policy:
    """The policy, made to call the agent's `reset()` as each episode starts, if there is one."""
    if is_sequential(agent):
        return policy
    if type(agent) is FunctionPolicy and not agent.batched:
        agent = agent.function
    reset = getattr(agent, "reset", None)
    if not callable(reset):
        return policy
    try:
        inspect.signature(reset).bind()
    except TypeError:  # it takes arguments, so it is something else
        return policy
    except ValueError:  # a built-in method has no signature
        pass
    return Sequential(policy, reset)


def _system_feedback(system: LinearSystem, interface: EnvInterface | None) -> Policy:
    if interface is None or not _has_flat_spaces(interface):
        raise InputError("a linear controller needs an env with flat Box observations and actions")
    task = interface.task
    if task is None:
        controller = sampled_controller(system, interface.dt)
        sizes = flatdim(interface.observation_space), flatdim(interface.action_space)
        return SystemFeedback(on_measurements(controller, *sizes))
    # Our plants show a feedback their state, and take actions in units of their limit.
    A, B, C, D = for_measurements_of(task, system)
    outputs = task.output_matrix
    unit = task.input_unit[:, None]
    feedback = SystemFeedback(StateSpace(A, B @ outputs, C / unit, D @ outputs / unit))
    if task.without_network.observation_size == task.states:
        return feedback
    return TransformedPolicy(feedback, [StateError(task.without_network)])


def _has_flat_spaces(interface: EnvInterface) -> bool:
    return len(interface.observation_space.shape or ()) == 1 and bool(interface.action_space.shape)


def _reference_controller(
    name: str, env: AnyEnv | Task | None, options: Settings
) -> tuple[Policy, list[Note]]:
    if env is None:
        raise InputError(f"{name} is designed for an env: pass one, such as {DEFAULT_ENV}")
    if not isinstance(env, Task):
        remote = remote_of(env)
        if remote is not None:
            return _controller_behind_networked(name, env, remote, options)
    if options.get("feedback") is None and options.get("model") is None:
        return make_controller(name, task_of(env), horizon_of(env), **options), []

    task = assumed(task_of(env), options.get("assume"))
    feedback, notes = _feedback(options, EnvInterface.of_plant(task))
    controller = for_task(name, task, feedback, options)
    if task.sensor or task.tracking:  # as a `TransformedPolicy` it is scored on the plain env
        return TransformedPolicy(
            controller, [EstimatedState.of(task)] if task.sensor else []
        ), notes
    return controller, notes


def _controller_behind_networked(
    name: str, env: AnyEnv, remote: RemoteActions, options: Settings
) -> tuple[Policy, list[Note]]:
    feedback, notes = _feedback(options, EnvInterface.of_inner_env(env, remote))

    env_name = descriptions(env)[0].name
    fitted_to = getattr(options.get("model"), "env", None)
    if isinstance(fitted_to, str) and fitted_to != env_name:
        mismatch = wording.MODEL_OF_OTHER_ENV(fitted_to=fitted_to, env=env_name)
        warnings.warn(f"the model {mismatch}", stacklevel=5)
        notes += about("has a model that", [mismatch])

    controller = for_networked_env(name, remote, feedback, options)
    if isinstance(controller, PredictingPc) and controller.needed_length > remote.packets.length:
        too_short = wording.PC_TOO_SHORT(length=controller.needed_length)
        warnings.warn(f"pc {too_short}", stacklevel=5)
        notes.append(too_short)
    return controller, notes


def _feedback(options: Settings, interface: EnvInterface) -> tuple[Policy | None, list[Note]]:
    if options.get("feedback") is None:
        return None, []
    feedback, notes = user_policy(options["feedback"], interface, env_for_factory=None)
    return feedback, about("has a feedback that", notes)
