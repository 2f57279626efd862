"""Wrappers that change what a learner's action means."""

from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from ncs_gym.checks import InputError, as_integer, as_number
from ncs_gym.controllers import LinearPolicy, make_controller
from ncs_gym.controllers.target import Target
from ncs_gym.envs.published import NamedWrapper
from ncs_gym.loop.observation import PENDING, SETPOINT
from ncs_gym.policies.transforms import PacketBasis, Residual
from ncs_gym.user_envs.containers import horizon_of, remote_of, task_of
from ncs_gym.wrappers.transformed_env import GymEnv, check_whole_packets, plain_task, transformed


def residual(env: GymEnv, controller: str = "vci", scale: float = 0.25) -> GymEnv:
    """Learn a correction to a controller: send its packet plus `scale` times the action.

    Args:
        env: One of ncs-gym's envs, single or vector.
        controller: The name of a controller without memory. The action 0 is that controller.
        scale: The largest correction, as a share of the input limit.

    Returns:
        The wrapped env.

    Raises:
        InputError: If the env is not one of ncs-gym's, an argument is out of range, or a wrapper
            beneath has changed what this one needs.

    Examples:
        >>> env = ncs_gym.wrappers.residual(gym.make("NetworkedPendulum-v0"))
        >>> report = ncs_gym.evaluate({"zero": lambda observation: np.zeros(11)}, env, 5)
        >>> round(report["zero"].ratio_to_vci, 3)
        1.0
    """
    task = plain_task(env, "residual")
    check_whole_packets(env, task, "residual")
    base = make_controller(controller, task, horizon_of(env))
    if not isinstance(base, LinearPolicy):
        raise InputError(
            "residual needs a controller without memory (ol, cs, or vci unless the actuator "
            f"holds), not {controller}"
        )
    layout = task.observation_layout
    gain = np.pad(base.gain, ((0, 0), (0, layout.size_after(PENDING))))
    if task.tracking:
        if not task.tracking.steady_states.are_linear:
            raise InputError(
                "residual follows set-points only on a linear plant that has one steady state for "
                "each: leave it out"
            )
        unit_targets = Target.of(task, task.tracking.steady_states.gain)
        gain[:, layout[SETPOINT]] = base.response_to(unit_targets)
    transform = Residual(gain, base.offset, np.array(as_number("scale", scale)))
    keywords = {"controller": controller, "scale": scale}
    return transformed(env, transform, "residual", keywords, action_size=task.packet_size)


def smooth_packets(env: GymEnv, knots: int = 4) -> GymEnv:
    """Shorten the action: give a few evenly spaced entries, and the rest are interpolated.

    Args:
        env: One of ncs-gym's envs, single or vector.
        knots: How many entries the action has.

    Returns:
        The wrapped env.

    Raises:
        InputError: If the env is not one of ncs-gym's, an argument is out of range, or a wrapper
            beneath has changed what this one needs.

    Examples:
        >>> env = gym.make("NetworkedPendulum-v0")
        >>> ncs_gym.wrappers.smooth_packets(env, knots=4).action_space.shape
        (4,)
    """
    task = task_of(env)
    S = task.sequence_length
    check_whole_packets(env, task, "smooth_packets")
    knots = min(as_integer("knots", knots, 1, 1000), S)
    knot_entries = np.linspace(0, S - 1, knots)
    hats = np.array([np.interp(np.arange(S), knot_entries, hat) for hat in np.eye(knots)])
    basis = PacketBasis(np.kron(hats.T, np.eye(task.inputs)))
    return transformed(
        env, basis, "smooth_packets", {"knots": knots}, action_size=knots * task.inputs
    )


def single_action(env: gym.Env[Any, Any]) -> "SingleAction":
    """Take one action in place of a packet of one, so that DQN finds a Discrete space.

    Args:
        env: An env from `networked`, with `sequence_length=1`.

    Returns:
        The wrapped env.

    Raises:
        InputError: If the packets are longer.

    Examples:
        >>> env = ncs_gym.wrappers.networked(gym.make("CartPole-v1"), 2, sequence_length=1)
        >>> print(ncs_gym.wrappers.single_action(env).action_space)
        Discrete(2)
    """
    return SingleAction(env)


class SingleAction(NamedWrapper):
    def __init__(self, env: gym.Env[Any, Any]) -> None:
        remote = remote_of(env)
        if remote is None or remote.packets.length != 1:
            raise InputError("single_action goes around networked(env, sequence_length=1)")
        super().__init__(env, "single_action", {})
        self.action_space = remote.inner_action_space

    def step(self, action: ArrayLike) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        return self.env.step(np.ravel(action))
