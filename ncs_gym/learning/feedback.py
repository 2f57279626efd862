"""Builds a reference controller around a user's own feedback policy and model."""

import functools
from typing import Any

import numpy as np

from ncs_gym.checks import Array, InputError, check_names
from ncs_gym.controllers import FunctionPolicy, Policy
from ncs_gym.controllers.agents import as_policy
from ncs_gym.controllers.base import feedback_model
from ncs_gym.controllers.by_name import assumed, controller_options
from ncs_gym.controllers.predictive import PREDICTIVE, Predictive
from ncs_gym.learning.home_env import with_own_normaliser
from ncs_gym.system.remote_actions import RemoteActions
from ncs_gym.system.task import Task
from ncs_gym.wrappers.estimated_state import EstimatedState
from ncs_gym.wrappers.for_plain_env import TransformedPolicy


def for_networked_env(name: str, remote: RemoteActions, options: dict[str, Any]) -> Policy:
    if name not in PREDICTIVE:
        raise InputError(f"{name} needs a linear plant. In networked, use {', '.join(PREDICTIVE)}")
    check_names(f"option of {name} in networked", options, ["feedback", "model"])
    if options.get("feedback") is None:
        raise InputError(f"{name} needs feedback=, a policy for the env without a network")
    return Predictive(name, remote, _feedback(options["feedback"]), options.get("model"))


def for_task(name: str, task: Task, options: dict[str, Any]) -> Policy:
    """Both work on x and on actions in action units. They default to LQR and to the plant's
    step."""
    check_names(f"option of {name}", options, controller_options(name))
    task, given = assumed(task, options.get("assume")), options.get("feedback")
    if task.warm_start:
        raise InputError("feedback and model do not go with warm_start: leave it out")
    if given is None:
        K = feedback_model(task, options.get("gain"))[2]
        given = FunctionPolicy(lambda states: -states @ K.T, batched=True)
    elif options.get("gain") is not None:
        raise InputError("give either gain or feedback, but not both")
    model = options.get("model") or functools.partial(_plant_step, task)
    policy = Predictive(name, RemoteActions.of(task), _feedback(given), model)
    return TransformedPolicy(policy, [EstimatedState.of(task)]) if task.sensor else policy


def _feedback(given: Any) -> Policy:
    return with_own_normaliser(as_policy(given, None))


def _plant_step(task: Task, states: Array, actions: Array) -> Array:
    return task.plant.step(np.hstack([states, actions * task.max_input]).T).T
