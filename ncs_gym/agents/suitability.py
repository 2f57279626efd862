"""Checks that a controller or a trained policy was made for the task that it is to run on."""

import inspect
import warnings
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from ncs_gym.agents.trained import TrainedPolicy
from ncs_gym.checks import InputError
from ncs_gym.controllers import Controller
from ncs_gym.controllers.age_filter import AgeAwareController
from ncs_gym.controllers.base import task_for
from ncs_gym.controllers.estimator import Estimated
from ncs_gym.loop.task import Task
from ncs_gym.policies.protocol import Policy
from ncs_gym.policies.transforms import TimeFeatures, TransformedPolicy
from ncs_gym.user_envs.containers import horizon_of
from ncs_gym.user_envs.layers import names_in


def _start_notes(policy: Policy, task: Task) -> list[str]:
    if (
        not isinstance(policy, TrainedPolicy)
        or policy.training.env not in gym.registry
        or not task.origin
    ):
        return []
    settings = gym.spec(policy.training.env).kwargs | policy.training.settings
    defaults = inspect.signature(task.origin[0]).parameters
    names = ("initial_state", "initial_spread")
    return start_notes(
        task.changed(**{key: settings.get(key, defaults[key].default) for key in names}), task
    )


def _check_made_for(policy: Policy, task: Task, env: Any) -> None:
    if isinstance(policy, TrainedPolicy):
        _check_fits(policy.training.interface, task, f"trained on {policy.training.env}")
    if isinstance(policy, Controller):
        sees_the_state = task_for(policy, task) is not task or "estimated_state" in names_in(env)
        _check_fits(policy.task.interface, task.without_sensor if sees_the_state else task, "made")
    if warning := horizon_warning(policy, horizon_of(env)):
        warnings.warn(f"this policy {warning}", stacklevel=4)


def _check_fits(interface: Mapping[str, Any], task: Task, origin: str) -> None:
    for key in task.interface | dict(interface):
        if interface.get(key) != (value := task.interface.get(key)):
            raise InputError(
                f"the policy was {origin} for other spaces: {key} was {interface.get(key)}, and "
                f"is {value} here. Use it on its own env, or make a new one for this env"
            )


def start_notes(own: Task, task: Task) -> list[str]:
    """For a policy that was trained on `own`."""
    distance = np.abs(task.initial_state - own.initial_state) + task.initial_spread
    if (distance <= own.initial_spread * (1 + 1e-9)).all():
        return []
    starts = [f"{t.initial_state.tolist()} ± {t.initial_spread.tolist()}" for t in (own, task)]
    return [
        f"was trained on starts within {starts[0]}, and starts here within {starts[1]}. It may "
        "fail there: train it with an initial_spread that covers them."
    ]


def horizon_warning(policy: Any, horizon: int | None) -> str | None:
    """For a policy that counts steps, and expects another end."""
    policy = policy.inner if isinstance(policy, Estimated) else getattr(policy, "actor", policy)
    counted = policy.law.horizon if isinstance(policy, AgeAwareController) else None
    if isinstance(policy, TransformedPolicy):
        timed = (part for part in policy.transforms if isinstance(part, TimeFeatures))
        counted = next((int(part.horizon) for part in timed), None)
    if counted in (None, horizon):
        return None
    steps = "any number" if horizon is None else f"{horizon:,}"
    return (
        f"counts the steps of an episode of {counted:,}, and runs here for "
        f"{steps}. It may let the plant go where it expects the end."
    )
