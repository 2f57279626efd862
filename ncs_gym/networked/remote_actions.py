"""What a controller must know of actions that cross a network, whatever the plant."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from ncs_gym.checks import Array, InputError, Settings, as_array
from ncs_gym.envs.spaces import Space, action_space, observation_space
from ncs_gym.loop.task import Task
from ncs_gym.networked.observation import Flat, Form
from ncs_gym.networked.player import NEWEST_PACKET_ACTS, Playback
from ncs_gym.networks.models import Network
from ncs_gym.networks.packets import Packets
from ncs_gym.policies.batches import Nested


@dataclass(frozen=True, eq=False, kw_only=True)
class RemoteActions:
    """The links of `networked`, checked and ready for use. `of` gives those of our own envs."""

    network: Network
    packets: Packets
    send_every: int = 1
    playback: Playback = NEWEST_PACKET_ACTS
    sensor_network: Network | None = None
    dt: float | None = None
    measured: Mapping[str, Settings] = field(default_factory=dict)
    """The keywords that name a measured network, as in `Task.measured`."""

    inner_observation_space: Space
    inner_action_space: Space
    form: Form
    low: Array
    high: Array
    default: Array
    """The default input. Like `low` and `high`, it has the shape and type of an inner action."""
    default_rule: Callable[[Nested], ArrayLike] | None = None
    """A function that turns an episode's first observation into that episode's `default`."""

    @property
    def discrete(self) -> bool:
        return self.default.dtype.kind != "f"

    def default_for(self, first_observation: Nested) -> Array:
        if self.default_rule is None:
            return self.default
        try:
            action = self.default_rule(first_observation)
        except Exception as error:  # it is the user's code
            raise InputError(f"default_input fails on the first observation: {error!r}") from error
        return default_action(action, self.low, self.high)

    @classmethod
    def of(cls, task: Task) -> "RemoteActions":
        """The links of one of our own tasks, in action units. The inner env is the plant alone."""
        states = observation_space(task.without_network)
        inputs = action_space(task.without_network)
        seen = task.without_sensor  # an estimator stands in front, if there is a sensor link
        inner_names = task.without_network.observation_layout.sizes
        return cls(
            network=task.network,
            packets=task.packets,
            inner_observation_space=states,
            inner_action_space=inputs,
            form=Flat(states, seen.observation_layout, observation_space(seen), inner_names),
            low=inputs.low,
            high=inputs.high,
            default=task.default_action.astype(np.float32),
        )


def default_action(default_input: ArrayLike | None, low: Array, high: Array) -> Array:
    """`default_input` as one of the env's actions. None gives the action nearest to 0."""
    if default_input is None:
        exact = np.zeros(low.shape).clip(low, high)
    else:
        exact = as_array("default_input", default_input)
    if exact.shape in ((), low.shape):
        action = np.broadcast_to(exact, low.shape).astype(low.dtype)
        within_bounds = ((low <= action) & (action <= high)).all()
        if within_bounds and np.allclose(action, exact):
            return action[()]  # a Discrete action becomes a scalar
    raise InputError(f"default_input must be one of the env's actions, from {low} to {high}")
