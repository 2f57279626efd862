"""What a controller must know of actions that cross a network, whatever the plant."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ncs_gym.checks import Array, InputError, as_array
from ncs_gym.loop.task import Task
from ncs_gym.networked.player import Playing
from ncs_gym.networks.link import Packets
from ncs_gym.networks.models import Network

OWN, PENDING, AGE, OBSERVATION_AGE = "observation", "pending_actions", "age", "observation_age"
"""The keys of an observation that is no flat array."""


@dataclass(frozen=True)
class Layout:
    """Where the env's own observation lies in the one that a controller is given."""

    dimensions: int
    """Of the env's observation, or of its first array: one more makes a batch."""
    sizes: tuple[int, int] | None = None
    """If numbers are appended: of the env's own observation, and of the whole."""
    keys: tuple[str, ...] | str | None = None
    """If keys are added: those of the env's own `Dict`, or the one that holds its observation."""
    shows_its_age: bool = False

    def split(self, observation: Any) -> tuple[Any, Any]:
        """The env's own observation, and its age in steps."""
        if self.sizes is not None:
            return observation[..., : self.sizes[0]], observation[..., -1] * self.shows_its_age
        if self.keys is None:
            return observation, 0
        age = observation[OBSERVATION_AGE][..., 0] if self.shows_its_age else 0
        if isinstance(self.keys, str):
            return observation[self.keys], age
        return {key: observation[key] for key in self.keys}, age


@dataclass(frozen=True, eq=False)
class RemoteActions:
    network: Network
    packets: Packets
    send_every: int
    default: Array
    """One of the env's own actions, with its shape and type. So are the two bounds."""
    low: Array
    high: Array
    layout: Layout
    spaces: tuple[Any, ...] = ()
    """Behind `networked`: the env's own observation space and action space."""
    dt: float | None = None
    sensor_network: Network | None = None
    measured: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """The keywords that name a measured network, as in `Task.measured`."""
    playing: Playing = field(default_factory=Playing)
    default_rule: Callable[[Any], Any] | None = None
    """From an episode's first observation to what acts in place of `default`."""

    def default_for(self, first_observation: Any) -> Array:
        if self.default_rule is None:
            return self.default
        try:
            given = self.default_rule(first_observation)
        except Exception as error:  # it is the user's code
            raise InputError(f"default_input fails on the first observation: {error!r}") from error
        return default_action(given, self.low, self.high)

    @classmethod
    def of(cls, task: Task) -> "RemoteActions":
        """In action units, with the state as the env's own observation."""
        default, limit = task.default_action.astype(np.float32), np.ones(task.inputs, np.float32)
        layout = Layout(1, (task.states, task.without_sensor.observation_size))
        return cls(task.network, task.packets, 1, default, -limit, limit, layout)


def default_action(given: Any, low: Array, high: Array) -> Array:
    """One of the env's actions: the `given` one, or else the nearest to 0."""
    wanted = (
        np.zeros(low.shape).clip(low, high) if given is None else as_array("default_input", given)
    )
    if wanted.shape in ((), low.shape):
        default = np.broadcast_to(wanted, low.shape).astype(low.dtype)
        if ((low <= default) & (default <= high)).all() and np.allclose(default, wanted):
            return default[()]
    raise InputError(f"default_input must be one of the env's actions, from {low} to {high}")
