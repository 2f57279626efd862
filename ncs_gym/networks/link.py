"""A network with a buffer at its end, in which the newest packet that has arrived counts."""

from typing import Any, NamedTuple

import numpy as np

from ncs_gym.checks import Array, InputError, unknown
from ncs_gym.networks.models import LOST, IndependentNetwork, Network
from ncs_gym.shortcuts import HoldsViews, for_each_episode

LONGEST_BLOCK = 150  # steps whose ages are worked out together
MAX_REACH = 128
WHEN_EMPTY = ("default", "hold")


class Packets(NamedTuple):
    """What a link carries, and for how long that matters."""

    length: int
    """S, the entries in a packet."""
    reach: int
    """A packet with this delay or more counts as lost. It is also the age at which the buffer has
    nothing newer than its default or, if it `holds`, than what it gave before."""
    holds: bool

    @classmethod
    def of(cls, length: int, when_empty: Any, network: Network) -> "Packets":
        if not isinstance(when_empty, str) or when_empty not in WHEN_EMPTY:
            raise unknown("when_empty", when_empty, WHEN_EMPTY)
        if when_empty == "default":
            return cls(length, length, False)
        longest = int(np.flatnonzero(network.delay_law[:MAX_REACH]).max(initial=0))
        return cls(length, max(length, longest + 1), True)

    def entry(self, age: Any) -> Any:
        """Which entry a packet of this age supplies."""
        return np.minimum(age, self.length - 1)

    def check_delays(self, name: str, delays: Array) -> None:
        """On a link that holds, a late packet still counts. So none may pass for a lost one."""
        if self.holds and (longest := delays.max(initial=0)) >= self.reach:
            raise InputError(
                f"{name} has a delay of {longest} steps, and this link is built for its network's "
                f"longest, {self.reach - 1}. Make the env with a network whose law has that delay "
                f"(at most {MAX_REACH - 1}), or write -1 for a lost packet"
            )

    def too_late(self, network: Network) -> float:
        """The share of packets that a link which holds counts as lost, although they arrive."""
        share = network.delay_law[self.reach :].sum() + getattr(network, "beyond_limit", 0.0)
        return float(share) if self.holds and share > 1e-12 else 0.0


def input_rows(entries: Array, inputs: int) -> Array:
    """The rows of the given entries in a vector that has `inputs` numbers an entry."""
    rows = entries[..., None] * inputs + np.arange(inputs)
    return rows.reshape(*entries.shape[:-1], entries.shape[-1] * inputs)


def ages_of(delays: Array) -> Array:
    """The rule of a link: at each step, how long ago the newest packet that has arrived was sent.

    `delays` is (steps, runs), and the packet of step −1 counts as arrived.
    """
    steps = np.arange(len(delays))[:, None]
    sent, run = np.nonzero((delays != LOST) & (steps + delays < len(delays)))
    newest = np.full(delays.shape, -1)
    np.maximum.at(newest, (sent + delays[sent, run], run), sent)
    return steps - np.maximum.accumulate(newest)


class Link(HoldsViews):
    """Each step is a `send`, then a `receive`. Delays are drawn ahead, a block of steps at a time.

    Packets lie in a ring, at the slot `clock` mod reach, so nothing moves as they age. The ring's
    last entry is what the buffer gives at the age `reach`.
    """

    def __init__(self, network: Network, packets: Packets, default: Array, batch: int) -> None:
        (S, reach, self._holds), m = packets, len(default)
        self._network, self._reach, self._width, self._entry_size = network, reach, S * m, m
        self._packets = packets
        self._default = np.tile(default, reach * S + 1)
        self.ring = for_each_episode(self._default, batch)
        slots, ages = np.arange(reach)[:, None], np.arange(reach + 1)
        acting = np.where(ages < reach, (slots - ages) % reach * S + packets.entry(ages), reach * S)
        self._cells_by_age = acting.ravel() * m * batch
        self._slot_starts = np.arange(reach + LONGEST_BLOCK)[:, None] % reach * (reach + 1)
        self._cell_offsets = np.arange(m * batch).reshape(m, batch)
        self._lags = np.arange(reach, dtype=np.uint16)[:, None, None]
        self._freshness = (reach - self._lags).astype(np.uint8)
        self.memoryless = isinstance(network, IndependentNetwork)
        self._network_states = [network.start(np.full(batch, 0.5))]
        self._delays = np.full(
            (reach, batch), LOST, np.int16
        )  # those before the block, then its own
        self._ages = self._cells = np.empty(0)
        self.clock = self.used = self.drawn = 0
        self.age = np.full(batch, reach)
        """At the last step."""
        self._make_views()

    def _make_views(self) -> None:
        self._slots = np.split(self.ring[: -self._entry_size], self._reach)
        self._last = self.ring[-self._entry_size :]

    def send(self, packets: Array) -> None:
        """Packets (S·m, batch)."""
        self._slots[self.clock % self._reach][...] = packets

    def receive(self) -> Array:
        """This step's entry of the newest packet that has arrived: (m, batch)."""
        self.age = self._ages[self.used]
        entries = self.ring.take(self._cells[self.used])
        if self._holds:
            self._last[...] = entries
        self.used += 1
        self.clock += 1
        return entries

    def restart(self, episodes: Array, uniforms: Array | None) -> None:
        """Forget these episodes' packets. `uniforms` start a network that has memory."""
        self.drop_block()
        self.ring[:, slice(None) if len(episodes) == len(self.age) else episodes] = self._default[
            :, None
        ]
        self._delays[:, episodes] = LOST
        self.age = self.age.copy()
        self.age[episodes] = self._reach
        if uniforms is not None:
            self._network_states[0][..., episodes] = self._network.start(uniforms)

    def drop_block(self) -> None:
        """Forget what was drawn beyond the current step."""
        self._delays = self._delays[self.used : self.used + self._reach]
        if not self.memoryless:
            self._network_states = [self._network_states[self.used]]
        self.used = self.drawn = 0

    def draw_block(self, uniforms: Array, scripted: dict[int, Array]) -> None:
        """The next steps' delays, from `uniforms` (steps, batch) or, for some episodes, as
        given."""
        self.drop_block()
        delays = self._draw_delays(uniforms)
        for episode, given in scripted.items():
            delays[:, episode] = given
        self._delays = np.concatenate([self._delays, delays])
        self._ages, self.drawn = self._newest_arrivals(self._delays[1:]), len(delays)
        first = self.clock % self._reach
        cells = self._cells_by_age.take(self._ages + self._slot_starts[first : first + self.drawn])
        self._cells = cells[:, None] + self._cell_offsets

    def _draw_delays(self, uniforms: Array) -> Array:
        if self.memoryless:
            return self._network.step(self._network_states[0], uniforms)[0]
        delays, states = np.empty(uniforms.shape, np.int16), self._network_states[:1]
        for step, row in enumerate(uniforms):
            delays[step], state = self._network.step(states[-1], row)
            states.append(state)
        self._network_states = states
        self._packets.check_delays("the network's step()", delays * (delays < MAX_REACH))
        return delays

    def _newest_arrivals(self, delays: Array) -> Array:
        """`ages_of`, capped at the reach. Sliding windows are faster on a wide batch.

        `delays` (reach − 1 + steps, batch), int16, starts reach − 1 packets before the first step.
        """
        reach, (row, column) = self._reach, delays.strides
        # windows[i, k] is the delay of packet k − i. Read unsigned, a loss (−1) is the latest.
        shape = (reach, len(delays) - reach + 1, delays.shape[1])
        windows = np.ndarray(shape, np.uint16, delays, (reach - 1) * row, (-row, row, column))
        arrived = (windows <= self._lags).view(np.uint8)
        return (reach - np.maximum.reduce(arrived * self._freshness)).astype(np.int64)

    def recent_packet(self, steps_ago: int) -> Array:
        """A copy of the packets sent fewer than `reach` steps before the last one."""
        return self._slots[(self.clock - 1 - steps_ago) % self._reach].copy()

    def recent_delays(self) -> Array:
        """The delays of the last packets, newest first: (reach, batch)."""
        return self._delays[self.used : self.used + self._reach][::-1].copy()
