"""The observation of `networked`: the inner env's, with what a controller knows of the links.

These *extras* are the pending actions, the acknowledged age and the observation's own age.
"""

from collections.abc import Iterable, Mapping

import numpy as np
from gymnasium import spaces

from ncs_gym.checks import Array, InputError
from ncs_gym.envs.spaces import Space, axes_of, is_flat
from ncs_gym.loop.observation import OBSERVATION, OBSERVATION_AGE, ObservationLayout
from ncs_gym.networks.packets import Packets, input_rows
from ncs_gym.networks.ring import Ring
from ncs_gym.policies.batches import Nested
from ncs_gym.policies.protocol import check_observation


def shown_pending(packets: Packets, send_every: int) -> Array:
    """The positions of the pending entries, leaving out the steps that sent no packet."""
    pending = packets.pending
    return pending.positions[pending.sent_ago % send_every == 0]


class PendingActions:
    """One episode's actions that were sent and may still act, newest packet first."""

    def __init__(self, packets: Packets, send_every: int, default: Array) -> None:
        self._ring = Ring(packets, default.ravel(), batch=1)
        self._rows = self._ring.rows_at(
            input_rows(shown_pending(packets, send_every), default.size)
        )
        self._packet_size = packets.length * default.size

    def restart(self, default: Array) -> None:
        entries = self._ring.rows.reshape(-1, default.size)
        entries[...] = default.ravel()
        self._no_packet = self._ring.rows[: self._packet_size].copy()

    def advance(self, packet: Array | None) -> None:
        """Take one step, at which `packet` was sent. None means that nothing was."""
        self._ring.push(self._no_packet if packet is None else packet.reshape(-1, 1))

    def values(self) -> Array:
        return self._ring.read(self._rows).ravel()


class Form:
    """How the inner env's observation and the extras make up the one that a controller is given.

    This class leaves the observation as it is, for `pending=False`. Unless the inner env's
    observation is flat, it takes no room in the `layout`.
    """

    shows_extras = False

    def __init__(self, inner_space: Space, layout: ObservationLayout) -> None:
        self.space = inner_space
        self.layout = layout
        self.inner_axes = axes_of(inner_space)
        self.shows_observation_age = OBSERVATION_AGE in layout.sizes
        self._extra_keys = [name for name in layout.sizes if name != OBSERVATION]

    def join(self, inner: Nested, extras: Mapping[str, Array | list[int]]) -> Nested:
        """One observation, with those of the `extras` that the layout shows."""
        return inner

    def split(self, observation: Nested) -> tuple[Nested, Array | int]:
        """The inner env's part of one observation or a batch, and its age in steps."""
        return observation, 0


def form_for(inner_space: Space, layout: ObservationLayout, bounds: tuple[Array, Array]) -> Form:
    """The form that suits the inner env's observations. `bounds` are those of the `layout`."""
    if not is_flat(inner_space):
        return Keyed(inner_space, layout, bounds)
    low, high = bounds
    low[layout[OBSERVATION]] = inner_space.low
    high[layout[OBSERVATION]] = inner_space.high
    dtype = np.result_type(inner_space.dtype, np.float32)
    space = spaces.Box(low.astype(dtype), high.astype(dtype), dtype=dtype.type)
    return Flat(inner_space, layout, space)


class Flat(Form):
    """The form that appends the extras to a flat observation, whose own parts are `inner_names`."""

    shows_extras = True

    def __init__(
        self,
        inner_space: Space,
        layout: ObservationLayout,
        space: spaces.Box,
        inner_names: Iterable[str] = (OBSERVATION,),
    ) -> None:
        super().__init__(inner_space, layout)
        self.space = space
        self._inner_columns = layout.columns(*inner_names)

    def join(self, inner: Nested, extras: Mapping[str, Array | list[int]]) -> Nested:
        parts = [extras[key] for key in self._extra_keys]
        return np.concatenate([inner, *parts]).astype(self.space.dtype, copy=False)

    def split(self, observation: Nested) -> tuple[Nested, Array | int]:
        observation = check_observation(observation, self.layout.size)
        age = observation[..., self.layout[OBSERVATION_AGE]] if self.shows_observation_age else 0
        return observation.take(self._inner_columns, axis=-1), age


class Keyed(Form):
    """The form that adds the extras to a `Dict`. Other spaces go into one, under `OBSERVATION`."""

    shows_extras = True

    def __init__(
        self, inner_space: Space, layout: ObservationLayout, bounds: tuple[Array, Array]
    ) -> None:
        super().__init__(inner_space, layout)
        self._inner_keys = None
        parts = {OBSERVATION: inner_space}
        if isinstance(inner_space, spaces.Dict):
            parts = dict(inner_space.spaces)
            self._inner_keys = list(parts)
        clashes = parts.keys() & self._extra_keys
        if clashes:
            raise InputError(f"the env's observation has a key {min(clashes)!r}: rename it")
        for key, (low, high) in layout.split(np.array(bounds, np.float32)).items():
            parts[key] = spaces.Box(low, high)
        self.space = spaces.Dict(parts)

    def join(self, inner: Nested, extras: Mapping[str, Array | list[int]]) -> Nested:
        added = {key: np.array(extras[key], np.float32) for key in self._extra_keys}
        if self._inner_keys is None:
            return {OBSERVATION: inner, **added}
        return {**inner, **added}

    def split(self, observation: Nested) -> tuple[Nested, Array | int]:
        age = observation[OBSERVATION_AGE] if self.shows_observation_age else 0
        if self._inner_keys is None:
            return observation[OBSERVATION], age
        return {key: observation[key] for key in self._inner_keys}, age
