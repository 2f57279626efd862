"""Checks that a controller or a trained policy was made for the task that it is to run on."""

import inspect
import warnings

import gymnasium as gym
import numpy as np

from ncs_gym import wording
from ncs_gym.agents.trained import TrainedPolicy
from ncs_gym.checks import InputError, Settings
from ncs_gym.controllers import Controller
from ncs_gym.controllers.age_filter import AgeAwareController
from ncs_gym.controllers.base import is_yardstick
from ncs_gym.controllers.estimator import Estimated
from ncs_gym.loop.task import Task
from ncs_gym.notes import Note
from ncs_gym.policies.protocol import Policy
from ncs_gym.policies.transforms import TimeFeatures, TransformedPolicy
from ncs_gym.user_envs.containers import AnyEnv, horizon_of, task_of
from ncs_gym.user_envs.wrapper_list import wrapper_names


def check_suits(policy: Policy, env: AnyEnv) -> list[Note]:
    """Refuses a policy for other spaces, and returns what else a reader must know."""
    task = task_of(env)
    if isinstance(policy, TrainedPolicy):
        _check_interface(policy.training.interface, task, f"trained on {policy.training.env}")
    if isinstance(policy, Controller):
        sees_the_state = is_yardstick(policy, task) or "estimated_state" in wrapper_names(env)
        seen_task = task.without_sensor if sees_the_state else task
        _check_interface(policy.task.interface, seen_task, "made")
    warning = horizon_warning(policy, horizon_of(env))
    if warning:
        warnings.warn(f"this policy {warning}", stacklevel=4)
    return _start_notes(policy, task) if isinstance(policy, TrainedPolicy) else []


def _check_interface(interface: Settings, task: Task, origin: str) -> None:
    for key in task.interface | dict(interface):
        before = interface.get(key)
        now = task.interface.get(key)
        if before != now:
            raise InputError(
                f"the policy was {origin} for other spaces: {key} was {before}, and is {now} here. "
                "Use it on its own env, or make a new one for this env"
            )


def _start_notes(policy: TrainedPolicy, task: Task) -> list[Note]:
    """A note, if episodes start where the policy's training never did."""
    training = policy.training
    if training.env not in gym.registry or not task.origin:
        return []
    builder, _ = task.origin
    parameters = inspect.signature(builder).parameters
    settings = gym.spec(training.env).kwargs | training.settings
    start = {
        name: settings.get(name, parameters[name].default)
        for name in ("initial_state", "initial_spread")
    }
    trained = task.changed(**start)
    furthest = np.abs(task.initial_state - trained.initial_state) + task.initial_spread
    if (furthest <= trained.initial_spread * (1 + 1e-9)).all():
        return []
    return [wording.OTHER_STARTS(before=_starts(trained), now=_starts(task))]


def _starts(task: Task) -> str:
    return f"{task.initial_state.tolist()} ± {task.initial_spread.tolist()}"


def horizon_warning(policy: object, horizon: int | None) -> Note | None:
    """A note, if the policy counts its steps and expects the episode to end elsewhere."""
    expected = _expected_horizon(policy)
    if expected is None or expected == horizon:
        return None
    steps = "any number" if horizon is None else f"{horizon:,}"
    return wording.OTHER_HORIZON(expected=expected, steps=steps)


def _expected_horizon(policy: object) -> int | None:
    if isinstance(policy, Estimated):
        return _expected_horizon(policy.inner)
    if isinstance(policy, TrainedPolicy):
        return _expected_horizon(policy.actor)
    if isinstance(policy, AgeAwareController):
        return policy.law.horizon
    if isinstance(policy, TransformedPolicy):
        for transform in policy.transforms:
            if isinstance(transform, TimeFeatures):
                return int(transform.horizon)
    return None
