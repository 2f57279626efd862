"""What a controller must know of actions that cross a network, whatever the plant."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.system.link import Packets
from ncs_gym.system.network import Network
from ncs_gym.system.task import Task


@dataclass(frozen=True, eq=False)
class RemoteActions:
    network: Network
    packets: Packets
    send_every: int
    default: Array
    """One of the env's own actions, with its shape and type. So are the two bounds."""
    low: Array
    high: Array
    observation_size: int | None
    """Of the whole flat observation, or None if that is the env's own."""
    own_size: int | None
    """How much of it the env gave."""
    own_dimensions: int
    """Of the env's observation, or of its first array: one more makes a batch."""
    spaces: tuple[Any, ...] = ()
    """Behind `networked`: the env's own observation space and action space."""
    dt: float | None = None

    @classmethod
    def of(cls, task: Task) -> "RemoteActions":
        """In action units, with the state as the env's own observation."""
        default, limit = task.default_action.astype(np.float32), np.ones(task.inputs, np.float32)
        sizes = task.without_sensor.observation_size, task.states
        return cls(task.network, task.packets, 1, default, -limit, limit, *sizes, 1)
