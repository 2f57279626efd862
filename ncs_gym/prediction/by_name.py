"""Builds a reference controller around a user's own feedback policy and model."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ncs_gym.checks import Array, InputError, check_names
from ncs_gym.controllers.base import feedback_model
from ncs_gym.controllers.by_name import WITH_FEEDBACK, controller_options
from ncs_gym.controllers.pc import largest_delay
from ncs_gym.loop.task import Task
from ncs_gym.networked.remote_actions import RemoteActions
from ncs_gym.policies.functions import FunctionPolicy
from ncs_gym.policies.protocol import Policy
from ncs_gym.prediction.base import Repeating
from ncs_gym.prediction.pc import PredictingPc
from ncs_gym.prediction.vci import PredictingVci


def for_networked_env(
    name: str, remote: RemoteActions, feedback: Policy | None, options: Mapping[str, Any]
) -> Policy:
    if name not in WITH_FEEDBACK:
        raise InputError(
            f"{name} needs a linear plant. In networked, use {', '.join(WITH_FEEDBACK)}"
        )
    known = ["feedback", "model", "tau_max"] if name == "pc" else ["feedback", "model"]
    check_names(f"option of {name} in networked", options, known)
    if feedback is None:
        raise InputError(f"{name} needs feedback=, a policy for the env without a network")
    return _around(name, remote, feedback, options)


def for_task(name: str, task: Task, feedback: Policy | None, options: Mapping[str, Any]) -> Policy:
    """Feedback and model work on x, in action units. They default to LQR and the plant's step."""
    check_names(f"option of {name}", options, controller_options(name))
    if task.warm_start:
        raise InputError("feedback and model do not go with warm_start: leave it out")
    if feedback is None:
        if options.get("tau_max") is None:
            options = {**options, "tau_max": largest_delay(task)}
        K = feedback_model(task, options.get("gain"))[2]
        feedback = FunctionPolicy(lambda states: -states @ K.T, batched=True)
    elif options.get("gain") is not None:
        raise InputError("give either gain or feedback, but not both")
    model = options.get("model") or functools.partial(_plant_step, task)
    return _around(name, RemoteActions.of(task), feedback, {**options, "model": model})


def _around(
    name: str, remote: RemoteActions, feedback: Policy, options: Mapping[str, Any]
) -> Policy:
    if name == "repeat":
        return Repeating(remote, feedback)
    if name == "pc":
        return PredictingPc(remote, feedback, options.get("model"), options.get("tau_max"))
    return PredictingVci(name, remote, feedback, options.get("model"))


def _plant_step(task: Task, states: Array, actions: Array) -> Array:
    return task.plant.step(np.hstack([states, actions * task.max_input]).T).T
