"""Puts the reference controllers' estimator in front of a learner."""

from typing import Any

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.controllers.estimator import Estimator
from ncs_gym.envs.face import observation_space
from ncs_gym.wrappers.stack import task_of
from ncs_gym.wrappers.transform import Transform
from ncs_gym.wrappers.transformed_env import check_observes, check_whole_packets, transformed


def estimated_state(env: Any) -> Any:
    """Observe a Kalman filter's estimate of the state, in place of late or noisy measurements.

    The observation is then that of the same task without a sensor link.

    Args:
        env: One of ncs-gym's envs, single or vector. It must have a sensor link.

    Returns:
        The wrapped env.

    Raises:
        InputError: If the env is not one of ncs-gym's, an argument is out of range, or a wrapper
            beneath has changed what this one needs.

    Examples:
        >>> env = gym.make("NetworkedPendulumRemote-v0")
        >>> ncs_gym.wrappers.estimated_state(env).observation_space.shape
        (59,)
    """
    task = task_of(env)
    transform = EstimatedState.of(task)
    check_observes(env, task, "estimated_state")
    check_whole_packets(env, task, "estimated_state")
    space = observation_space(task.without_sensor)
    return transformed(env, transform, "estimated_state", {}, observations=space)


class EstimatedState(Estimator, Transform):
    def see(self, inner: Array, steps: Array, memory: Any) -> tuple[Array, Any]:
        if memory is None or not steps.any():
            memory = self.first_memory(len(inner))
        elif not steps.all():
            memory, starts = tuple(part.copy() for part in memory), np.flatnonzero(steps == 0)
            for part, first in zip(memory, self.first_memory(len(starts)), strict=True):
                part[starts] = first
        plain, memory = self.estimate(inner, memory)
        return plain.astype(np.float32), memory

    def remember(self, packets: Array, inner: Array, memory: Any) -> Any:
        return self.sent(packets, inner, memory)
