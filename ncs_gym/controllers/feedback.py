"""Builds a reference controller around a user's own feedback policy and model."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ncs_gym.checks import Array, InputError, check_names
from ncs_gym.controllers.base import Policy, feedback_model
from ncs_gym.controllers.by_name import controller_options
from ncs_gym.controllers.functions import FunctionPolicy
from ncs_gym.controllers.predictive import PREDICTIVE, Predictive
from ncs_gym.system.remote_actions import RemoteActions
from ncs_gym.system.task import Task


def for_networked_env(
    name: str, remote: RemoteActions, feedback: Policy | None, options: Mapping[str, Any]
) -> Policy:
    if name not in PREDICTIVE:
        raise InputError(f"{name} needs a linear plant. In networked, use {', '.join(PREDICTIVE)}")
    check_names(f"option of {name} in networked", options, ["feedback", "model"])
    if feedback is None:
        raise InputError(f"{name} needs feedback=, a policy for the env without a network")
    return Predictive(name, remote, feedback, options.get("model"))


def for_task(name: str, task: Task, feedback: Policy | None, options: Mapping[str, Any]) -> Policy:
    """Feedback and model work on x, in action units. They default to LQR and the plant's step."""
    check_names(f"option of {name}", options, controller_options(name))
    if task.warm_start:
        raise InputError("feedback and model do not go with warm_start: leave it out")
    if feedback is None:
        K = feedback_model(task, options.get("gain"))[2]
        feedback = FunctionPolicy(lambda states: -states @ K.T, batched=True)
    elif options.get("gain") is not None:
        raise InputError("give either gain or feedback, but not both")
    model = options.get("model") or functools.partial(_plant_step, task)
    return Predictive(name, RemoteActions.of(task), feedback, model)


def _plant_step(task: Task, states: Array, actions: Array) -> Array:
    return task.plant.step(np.hstack([states, actions * task.max_input]).T).T
