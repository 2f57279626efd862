"""Shortens the action to a few knots."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ncs_gym.checks import Array, as_integer
from ncs_gym.wrappers.stack import task_of
from ncs_gym.wrappers.transform import Transform
from ncs_gym.wrappers.transformed_env import check_whole_packets, transformed


def smooth_packets(env: Any, knots: int = 4) -> Any:
    """Act with a few evenly spaced entries; the packet runs straight between them."""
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
