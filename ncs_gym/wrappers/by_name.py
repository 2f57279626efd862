"""Wrappers that make the task learnable. Each takes a single env or a native vector env.

`residual`, `shaped_reward` and `expected_inputs` read the plain observation, so they go on before
any wrapper that changes it.
"""

from typing import Any

import numpy as np

from ncs_gym.checks import InputError, as_integer, as_number
from ncs_gym.controllers import LinearPolicy, make_controller
from ncs_gym.envs.registry import episode_length, horizon_of, task_of
from ncs_gym.system.task import Task
from ncs_gym.theory import expected_inputs as theory
from ncs_gym.wrappers.transform import (
    AffineObservation,
    PacketBasis,
    Residual,
    ShapedReward,
    TimeFeatures,
)
from ncs_gym.wrappers.transformed_env import (
    spaces_of,
    transformed,
)


def expected_inputs(env: Any) -> Any:
    """Observe x and the expected input for each coming step, in place of every input sent."""
    task = _plain_task(env, "expected_inputs")
    gain = theory.expected_inputs(task)[:-1]
    matrix, offset = gain[:, :-1], gain[:, -1]
    if task.acknowledge:
        matrix = np.pad(matrix, ((0, 1), (0, 1)))
        matrix[-1, -1], offset = 1.0, np.append(offset, 0.0)
    return transformed(env, AffineObservation(matrix, offset))


def time_aware(env: Any) -> Any:
    """Observe [o, t³·o, t], where t is the elapsed share of the episode."""
    return transformed(env, TimeFeatures(np.array(episode_length(env, "time_aware"))))


def smooth_packets(env: Any, knots: int = 4) -> Any:
    """Act with a few evenly spaced entries; the packet runs straight between them."""
    task = task_of(env)
    S = task.sequence_length
    _check_whole_packets(env, task, "smooth_packets")
    knots = min(as_integer("knots", knots, 1, 1000), S)
    places = np.linspace(0, S - 1, knots)
    hats = np.array([np.interp(np.arange(S), places, hat) for hat in np.eye(knots)])
    return transformed(env, PacketBasis(np.kron(hats.T, np.eye(task.inputs))), knots * task.inputs)


def residual(env: Any, controller: str = "vci", scale: float = 0.25) -> Any:
    """Send a controller's packet plus `scale` times the action. Action 0 is that controller."""
    task = _plain_task(env, "residual")
    _check_whole_packets(env, task, "residual")
    base = make_controller(controller, task, horizon_of(env))
    if not isinstance(base, LinearPolicy):
        raise InputError(
            f"residual needs a controller without memory (vci, ol, cs), not {controller}"
        )
    gain = np.pad(base.gain, ((0, 0), (0, int(task.acknowledge))))
    return transformed(env, Residual(gain, base.offset, np.array(as_number("scale", scale))))


def shaped_reward(env: Any, scale: float = 1.0) -> Any:
    """Reward −log(1 + d / scale), where d is what a step costs beyond the LQR value's promise.

    `info["cost"]` stays the true cost.
    """
    scale = as_number("scale", scale, positive=True)
    return transformed(env, ShapedReward(_plain_task(env, "shaped_reward"), scale))


WRAPPERS = {
    wrapper.__name__: wrapper
    for wrapper in (expected_inputs, time_aware, smooth_packets, residual, shaped_reward)
}


def _plain_task(env: Any, name: str) -> Task:
    task = task_of(env)
    if spaces_of(env)[0] != spaces_of(env.unwrapped)[0]:
        raise InputError(
            f"{name} reads the plain observation: apply it before those that change it"
        )
    return task


def _check_whole_packets(env: Any, task: Task, name: str) -> None:
    if spaces_of(env)[1].shape != (task.packet_size,):
        raise InputError(
            f"{name} sends whole packets: apply it before those that change the action"
        )
