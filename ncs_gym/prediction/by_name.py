"""Builds a reference controller around a user's own feedback and model."""

import functools

import numpy as np

from ncs_gym.checks import Array, InputError, Settings, check_names
from ncs_gym.controllers.base import feedback_model
from ncs_gym.controllers.by_name import WITH_FEEDBACK, controller_options
from ncs_gym.controllers.pc import largest_delay
from ncs_gym.controllers.target import Target
from ncs_gym.loop.observation import OBSERVATION
from ncs_gym.loop.task import Task
from ncs_gym.networked.remote_actions import RemoteActions
from ncs_gym.policies.functions import FunctionPolicy
from ncs_gym.policies.protocol import Policy
from ncs_gym.prediction.base import AroundFeedback, Repeating
from ncs_gym.prediction.pc import PredictingPc
from ncs_gym.prediction.predicting import Model
from ncs_gym.prediction.vci import PredictingVci


def around_feedback(
    name: str,
    remote: RemoteActions,
    feedback: Policy,
    model: Model | None = None,
    tau_max: int | None = None,
) -> AroundFeedback:
    if name == "repeat":
        return Repeating(remote, feedback)
    if name == "pc":
        return PredictingPc(remote, feedback, model, tau_max)
    return PredictingVci(name, remote, feedback, model)


def for_networked_env(
    name: str, remote: RemoteActions, feedback: Policy | None, options: Settings
) -> AroundFeedback:
    """The named controller behind `networked`. `feedback` is that option, made into a policy."""
    if name not in WITH_FEEDBACK:
        raise InputError(
            f"{name} needs a linear plant. In networked, use {', '.join(WITH_FEEDBACK)}"
        )
    known = ["feedback", "model", "tau_max"] if name == "pc" else ["feedback", "model"]
    check_names(f"option of {name} in networked", options, known)
    if feedback is None:
        raise InputError(f"{name} needs feedback=, a policy for the env without a network")
    return around_feedback(name, remote, feedback, options.get("model"), options.get("tau_max"))


def for_task(name: str, task: Task, feedback: Policy | None, options: Settings) -> AroundFeedback:
    """Feedback and model work on [x, r], in action units. They default to LQR and the plant."""
    check_names(f"option of {name}", options, controller_options(name))
    if task.warm_start:
        raise InputError("feedback and model do not go with warm_start: leave it out")
    tau_max = options.get("tau_max")
    if feedback is None:
        _, _, K = feedback_model(task, options.get("gain"))
        feedback = FunctionPolicy(
            functools.partial(_state_feedback, task.without_network, K), batched=True
        )
        if tau_max is None:  # as the linear `pc` has it, which this one then equals
            tau_max = largest_delay(task)
    elif options.get("gain") is not None:
        raise InputError("give either gain or feedback, but not both")
    model = options.get("model") or functools.partial(_plant_step, task.without_network)
    return around_feedback(name, RemoteActions.of(task), feedback, model, tau_max)


def _state_feedback(task: Task, K: Array, observations: Array) -> Array:
    target = Target.shown_in(task, observations.T.astype(np.float64))
    states = observations[:, task.observation_layout[OBSERVATION]]
    return target.actions.T - (states - target.states.T) @ K.T


def _plant_step(task: Task, observations: Array, actions: Array) -> Array:
    """The next observations of a task without a network. Only their states change."""
    states = task.observation_layout[OBSERVATION]
    states_and_inputs = np.hstack([observations[:, states], actions * task.input_unit])
    following = observations.astype(np.float64)
    following[:, states] = task.plant.step(states_and_inputs.T).T
    return following
