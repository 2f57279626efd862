"""Learns a correction to a controller's packet."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ncs_gym.checks import Array, InputError, as_number
from ncs_gym.controllers import LinearPolicy, make_controller
from ncs_gym.wrappers.stack import horizon_of
from ncs_gym.wrappers.transform import Transform
from ncs_gym.wrappers.transformed_env import check_whole_packets, plain_task, transformed


def residual(env: Any, controller: str = "vci", scale: float = 0.25) -> Any:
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
            "holds), "
            f"not {controller}"
        )
    gain = np.pad(base.gain, ((0, 0), (0, int(task.acknowledge))))
    transform = Residual(gain, base.offset, np.array(as_number("scale", scale)))
    return transformed(env, transform, "residual", {"controller": controller, "scale": scale})


@dataclass(frozen=True)
class Residual(Transform):
    gain: Array
    offset: Array
    scale: Array

    def action(self, actions: Array, inner: Array) -> Array:
        base = (inner @ self.gain.T + self.offset).clip(-1, 1)
        return (base + self.scale * actions).clip(-1, 1).astype(np.float32)
