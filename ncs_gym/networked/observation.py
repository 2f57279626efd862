"""The observation of `networked`: the inner env's, with what a controller knows of the links.

These *extras* are the pending actions, the acknowledged age and the observation's own age.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np
from gymnasium import spaces

from ncs_gym.checks import Array, InputError
from ncs_gym.envs.spaces import LARGEST_FLOAT32, Space, axes_of
from ncs_gym.loop.actuator import pending_layout
from ncs_gym.networks.link import Packets, input_rows
from ncs_gym.policies.batches import Nested
from ncs_gym.policies.protocol import check_observation

# The keys of an observation that is no flat array.
INNER = "observation"
PENDING = "pending_actions"
AGE = "age"
OBSERVATION_AGE = "observation_age"

Bounds = Mapping[str, tuple[Array, Array]]
"""The least and the greatest value of each extra that is shown."""


class PendingActions:
    """The actions already sent that may still act, newest packet first."""

    def __init__(self, packets: Packets, send_every: int, action_size: int) -> None:
        sent_ago, ahead = pending_layout(packets)
        was_sent = sent_ago % send_every == 0
        self._packets = packets
        # Packets lie in a ring, at the step mod reach, so that nothing moves as they age.
        slots = (np.arange(packets.reach)[:, None] - sent_ago) % packets.reach
        entries = slots * packets.length + packets.entry(sent_ago + ahead)
        self._indices_by_slot = list(input_rows(entries[:, was_sent], action_size))

    @staticmethod
    def count(packets: Packets, send_every: int) -> int:
        sent_ago, _ = pending_layout(packets)
        return int((sent_ago % send_every == 0).sum())

    def restart(self, default: Array) -> None:
        self._default = default
        self._slot = 0
        self._ring = np.full((self._packets.reach, self._packets.length, *default.shape), default)

    def advance(self, packet: Array | None) -> None:
        """One step, at which this packet was sent."""
        self._ring[self._slot] = self._default if packet is None else packet
        self._slot = (self._slot + 1) % self._packets.reach

    def values(self) -> Array:
        return self._ring.take(self._indices_by_slot[self._slot])


def extra_bounds(
    low: Array, high: Array, *, pending: int, oldest_age: int | None, late_observations: bool
) -> Bounds:
    """For so many `pending` actions. `oldest_age` is None unless the age is acknowledged."""
    bounds = {}
    if pending:
        bounds[PENDING] = np.tile(low.ravel(), pending), np.tile(high.ravel(), pending)
    if oldest_age is not None:
        bounds[AGE] = np.zeros(1), np.full(1, oldest_age)
    if late_observations:
        bounds[OBSERVATION_AGE] = np.zeros(1), np.full(1, LARGEST_FLOAT32)
    return bounds


class Layout(ABC):
    """How the inner env's observation and the extras make up the one that a controller is given."""

    space: Space

    def __init__(self, inner_space: Space, extras: Bounds) -> None:
        self.inner_axes = axes_of(inner_space)
        self.shows_observation_age = OBSERVATION_AGE in extras
        self._extra_keys = list(extras)

    @abstractmethod
    def join(self, inner: Nested, extras: Mapping[str, Array | list[int]]) -> Nested:
        """One observation. Of the `extras`, it takes those that it shows."""

    @abstractmethod
    def split(self, observation: Nested) -> tuple[Nested, Array | int]:
        """Of one observation or a batch: the inner env's part, and its age in steps."""


def layout_for(inner_space: Space, extras: Bounds | None) -> Layout:
    if extras is None:
        return Unchanged(inner_space)
    if isinstance(inner_space, spaces.Box) and len(inner_space.shape) == 1:
        return Appended(inner_space, extras)
    return Keyed(inner_space, extras)


class Unchanged(Layout):
    """For `pending=False`."""

    def __init__(self, inner_space: Space) -> None:
        super().__init__(inner_space, {})
        self.space = inner_space

    def join(self, inner: Nested, extras: Mapping[str, Array | list[int]]) -> Nested:
        return inner

    def split(self, observation: Nested) -> tuple[Nested, Array | int]:
        return observation, 0


class Appended(Layout):
    """A flat observation grows by the extras."""

    def __init__(self, inner_space: spaces.Box, extras: Bounds) -> None:
        super().__init__(inner_space, extras)
        self._dtype = np.result_type(inner_space.dtype, np.float32)
        low = np.concatenate([inner_space.low, *(low for low, _ in extras.values())])
        high = np.concatenate([inner_space.high, *(high for _, high in extras.values())])
        self.space = spaces.Box(
            low.astype(self._dtype), high.astype(self._dtype), dtype=self._dtype.type
        )
        self._inner_size = inner_space.shape[0]
        self._size = len(low)

    def join(self, inner: Nested, extras: Mapping[str, Array | list[int]]) -> Nested:
        parts = [extras[key] for key in self._extra_keys]
        return np.concatenate([inner, *parts]).astype(self._dtype, copy=False)

    def split(self, observation: Nested) -> tuple[Nested, Array | int]:
        observation = check_observation(observation, self._size)
        age = observation[..., -1] if self.shows_observation_age else 0
        return observation[..., : self._inner_size], age


class Keyed(Layout):
    """A `Dict` gains the extras' keys. Any other observation goes into one, under `INNER`."""

    def __init__(self, inner_space: Space, extras: Bounds) -> None:
        super().__init__(inner_space, extras)
        self._inner_keys = None
        parts = {INNER: inner_space}
        if isinstance(inner_space, spaces.Dict):
            parts = dict(inner_space.spaces)
            self._inner_keys = list(parts)
        clashes = parts.keys() & extras.keys()
        if clashes:
            raise InputError(f"the env's observation has a key {min(clashes)!r}: rename it")
        for key, (low, high) in extras.items():
            parts[key] = spaces.Box(low.astype(np.float32), high.astype(np.float32))
        self.space = spaces.Dict(parts)

    def join(self, inner: Nested, extras: Mapping[str, Array | list[int]]) -> Nested:
        added = {key: np.array(extras[key], np.float32) for key in self._extra_keys}
        if self._inner_keys is None:
            return {INNER: inner, **added}
        return {**inner, **added}

    def split(self, observation: Nested) -> tuple[Nested, Array | int]:
        age = observation[OBSERVATION_AGE][..., 0] if self.shows_observation_age else 0
        if self._inner_keys is None:
            return observation[INNER], age
        return {key: observation[key] for key in self._inner_keys}, age
