"""Wrappers that change what a learner observes."""

import numpy as np
import scipy.linalg

from ncs_gym.checks import InputError
from ncs_gym.controllers.estimator import EstimatedState
from ncs_gym.envs.spaces import axes_of, observation_space
from ncs_gym.loop.observation import PENDING
from ncs_gym.policies.transforms import AffineObservation, TimeFeatures
from ncs_gym.theory import expected_inputs as theory
from ncs_gym.user_envs.containers import episode_length, spaces_of, task_of
from ncs_gym.wrappers.transformed_env import (
    GymEnv,
    check_observes,
    check_whole_packets,
    plain_task,
    transformed,
)


def estimated_state(env: GymEnv) -> GymEnv:
    """Observe a Kalman filter's estimate of the state, in place of late or noisy measurements.

    The observation is then that of the same task without a sensor link.

    Args:
        env: One of ncs-gym's envs, single or vector. It must have a sensor link.

    Returns:
        The wrapped env.

    Raises:
        InputError: If the env is not one of ncs-gym's, or a wrapper beneath has changed what this
            one needs.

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
    return transformed(env, transform, "estimated_state", {}, observation_space=space)


def expected_inputs(env: GymEnv) -> GymEnv:
    """Shorten the observation: show the input expected at each coming step, not every input sent.

    Args:
        env: One of ncs-gym's envs, single or vector.

    Returns:
        The wrapped env.

    Raises:
        InputError: If the env is not one of ncs-gym's, or a wrapper beneath has changed what this
            one needs.

    Examples:
        >>> env = gym.make("NetworkedPendulum-v0")
        >>> ncs_gym.wrappers.expected_inputs(env).observation_space.shape
        (14,)
    """
    task = plain_task(env, "expected_inputs")
    gain = theory.expected_inputs(task)[:-1]
    matrix = gain[:, : task.augmented_size]
    offset = gain[:, -1]
    if task.packets.holds and task.pending_size:
        # The last input is not observed, so the oldest one that is stands for it.
        matrix[:, -task.inputs :] += gain[:, task.augmented_size : -1]
    passed_on = task.observation_layout.size_after(PENDING)
    matrix = scipy.linalg.block_diag(matrix, np.eye(passed_on))
    offset = np.pad(offset, (0, passed_on))
    return transformed(env, AffineObservation(matrix, offset), "expected_inputs", {})


def time_aware(env: GymEnv) -> GymEnv:
    """Show the time: observe [o, t³·o, t], for the observation o and the episode's elapsed share t.

    Args:
        env: A single or vector env with a time limit.

    Returns:
        The wrapped env.

    Raises:
        InputError: If the env has no time limit, or its observation is not flat.

    Examples:
        >>> env = gym.make("NetworkedPendulum-v0")
        >>> ncs_gym.wrappers.time_aware(env).observation_space.shape
        (119,)
    """
    horizon = np.array(episode_length(env, "time_aware"))
    if axes_of(spaces_of(env)[0]) != 1:
        raise InputError("time_aware needs a flat observation: apply FlattenObservation first")
    return transformed(env, TimeFeatures(horizon), "time_aware", {})
