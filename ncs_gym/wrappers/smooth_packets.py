"""Shortens the action to a few knots."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ncs_gym.checks import Array, as_integer
from ncs_gym.wrappers.stack import task_of
from ncs_gym.wrappers.transform import Transform
from ncs_gym.wrappers.transformed_env import check_whole_packets, transformed


def smooth_packets(env: Any, knots: int = 4) -> Any:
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
    places = np.linspace(0, S - 1, knots)
    hats = np.array([np.interp(np.arange(S), places, hat) for hat in np.eye(knots)])
    basis = PacketBasis(np.kron(hats.T, np.eye(task.inputs)))
    return transformed(env, basis, "smooth_packets", {"knots": knots}, knots * task.inputs)


@dataclass(frozen=True)
class PacketBasis(Transform):
    basis: Array

    def action(self, actions: Array, inner: Array) -> Array:
        return (actions @ self.basis.T).astype(np.float32)
