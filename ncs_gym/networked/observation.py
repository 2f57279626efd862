"""The observation of `networked`: the env's own, with what a controller knows of the links."""

from typing import Any

import numpy as np
from gymnasium import spaces

from ncs_gym.checks import Array, InputError
from ncs_gym.envs.spaces import dimensions
from ncs_gym.loop.actuator import pending_layout
from ncs_gym.networked.remote_actions import AGE, OBSERVATION_AGE, OWN, PENDING, Layout
from ncs_gym.networks.link import Packets, input_rows

_OLDEST = np.finfo(np.float32).max


class SentActions:
    """The actions already sent that may still act, newest packet first."""

    def __init__(self, packets: Packets, send_every: int, size: int) -> None:
        sent_ago, ahead = pending_layout(packets)
        were_sent = sent_ago % send_every == 0
        self._packets, self.count = packets, int(were_sent.sum())
        # Packets lie in a ring, at the step mod reach, so that nothing moves as they age.
        slots = (np.arange(packets.reach)[:, None] - sent_ago) % packets.reach
        entries = slots * packets.length + packets.entry(sent_ago + ahead)
        self._places = list(input_rows(entries[:, were_sent], size))

    def restart(self, default: Array) -> None:
        self._default, self._slot = default, 0
        self._ring = np.full((self._packets.reach, self._packets.length, *default.shape), default)

    def advance(self, packet: Array | None) -> None:
        """One step, at which this packet was sent."""
        self._ring[self._slot] = self._default if packet is None else packet
        self._slot = (self._slot + 1) % self._packets.reach

    def pending(self) -> Array:
        return self._ring.take(self._places[self._slot])


class Observer:
    """Appends `extras` to a flat observation. Any other becomes a `Dict` with their keys."""

    def __init__(
        self, own: spaces.Space[Any], extras: dict[str, tuple[Array, Array]] | None
    ) -> None:
        self._keys = [key for key, (low, _) in (extras or {}).items() if low.size]
        bounds = {key: (extras or {})[key] for key in self._keys}
        self.space: spaces.Space[Any] = own
        if extras is None:
            self.layout = Layout(dimensions(own))
        elif isinstance(own, spaces.Box) and len(own.shape) == 1:
            dtype = np.result_type(own.dtype, np.float32)
            ends = zip((own.low, own.high), *bounds.values(), strict=True)
            low, high = (np.concatenate(parts).astype(dtype) for parts in ends)
            self.space = spaces.Box(low, high, dtype=dtype.type)
            self.layout = Layout(1, (own.shape[0], len(low)), None, OBSERVATION_AGE in bounds)
        else:
            parts = dict(own.spaces) if isinstance(own, spaces.Dict) else {OWN: own}
            if taken := parts.keys() & bounds.keys():
                raise InputError(f"the env's observation has a key {min(taken)!r}: rename it")
            keys = tuple(parts) if isinstance(own, spaces.Dict) else OWN
            for key, (low, high) in bounds.items():
                parts[key] = spaces.Box(low.astype(np.float32), high.astype(np.float32))
            self.space = spaces.Dict(parts)
            self.layout = Layout(dimensions(own), None, keys, OBSERVATION_AGE in bounds)

    def __call__(self, own: Any, pending: Array, age: int, observation_age: int) -> Any:
        values: dict[str, Any] = {PENDING: pending, AGE: [age], OBSERVATION_AGE: [observation_age]}
        if self.layout.sizes is not None:
            return np.concatenate([own, *map(values.get, self._keys)]).astype(
                self.space.dtype, copy=False
            )
        added = {key: np.array(values[key], np.float32) for key in self._keys}
        return {OWN: own, **added} if self.layout.keys == OWN else {**own, **added}


def extra_bounds(
    low: Array, high: Array, pending: int, reach: int | None, late_observations: bool
) -> dict[str, tuple[Array, Array]]:
    """For `pending` actions, the acknowledged age (up to `reach`), and the observation's age."""
    extras = {PENDING: (np.tile(low.ravel(), pending), np.tile(high.ravel(), pending))}
    if reach is not None:
        extras[AGE] = np.zeros(1), np.full(1, reach)
    if late_observations:
        extras[OBSERVATION_AGE] = np.zeros(1), np.full(1, _OLDEST)
    return extras
