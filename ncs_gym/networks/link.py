"""A network with a buffer at its end, in which the newest packet that has arrived counts."""

from typing import NamedTuple

import numpy as np

from ncs_gym.checks import Array, InputError, unknown
from ncs_gym.networks.mixture import MixedNetwork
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
    def of(cls, length: int, when_empty: str, network: Network) -> "Packets":
        if not isinstance(when_empty, str) or when_empty not in WHEN_EMPTY:
            raise unknown("when_empty", when_empty, WHEN_EMPTY)
        if when_empty == "default":
            return cls(length, reach=length, holds=False)
        longest_delay = int(np.flatnonzero(network.delay_law[:MAX_REACH]).max(initial=0))
        return cls(length, reach=max(length, longest_delay + 1), holds=True)

    def entry(self, age: Array | int) -> Array:
        """Which entry a packet of this age supplies."""
        return np.minimum(age, self.length - 1)

    def check_delays(self, name: str, delays: Array) -> None:
        """On a link that holds, a late packet still counts. So none may pass for a lost one."""
        if not self.holds:
            return
        longest = delays.max(initial=0)
        if longest >= self.reach:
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
    arrives_in_time = (delays != LOST) & (steps + delays < len(delays))
    sent, run = np.nonzero(arrives_in_time)
    newest = np.full(delays.shape, -1)
    arrival = sent + delays[sent, run]
    np.maximum.at(newest, (arrival, run), sent)
    return steps - np.maximum.accumulate(newest)


def _acting_entries(packets: Packets) -> Array:
    """Which of a `Link`'s entries acts, by the current slot and the age: (reach, reach + 1)."""
    S, reach, _ = packets
    slots = np.arange(reach)[:, None]
    ages = np.arange(reach + 1)
    sending_slots = (slots - ages) % reach
    last_entry = reach * S
    return np.where(ages < reach, sending_slots * S + packets.entry(ages), last_entry)


class Link(HoldsViews):
    """Each step is a `send`, then a `receive`. Delays are drawn ahead, a block of steps at a time.

    Packets lie in a ring, at the slot `clock` mod reach, so nothing moves as they age. The ring's
    last entry is what the buffer gives at the age `reach`. The ring is (rows, batch), with S·m rows
    a slot and m an entry, and a "cell" is an index into the flattened ring.
    """

    def __init__(self, network: Network, packets: Packets, default: Array, batch: int) -> None:
        S, reach, holds = packets
        m = len(default)
        self._network = network
        self._packets = packets
        self._reach = reach
        self._holds = holds
        self._entry_size = m
        self.memoryless = isinstance(network, IndependentNetwork)

        self._empty_ring = np.tile(default, reach * S + 1)
        self.ring = for_each_episode(self._empty_ring, batch)
        self._make_views()

        # Tables from which `draw_block` finds the cells that act.
        self._first_cells = _acting_entries(packets).ravel() * m * batch
        self._slot_starts = np.arange(reach + LONGEST_BLOCK)[:, None] % reach * (reach + 1)
        self._cell_offsets = np.arange(m * batch).reshape(m, batch)
        # And those of `_newest_arrivals`.
        self._lags = np.arange(reach, dtype=np.uint16)[:, None, None]
        self._freshness = (reach - self._lags).astype(np.uint8)

        # The block, a row a step. `_delays` begins with the `reach` packets before it, and
        # `_network_states` with the state before it.
        self._network_states = [network.start(np.full(batch, 0.5))]
        self._delays = np.full((reach, batch), LOST, np.int16)
        self._ages = np.empty(0)
        self._cells = np.empty(0)
        self.drawn = 0
        """The steps in the block."""
        self.used = 0
        """How many of them have been taken."""
        self.clock = 0
        """The steps that the link has taken, in all its episodes."""
        self.age = np.full(batch, reach)
        """At the last step."""

    def _make_views(self) -> None:
        self._slots = np.split(self.ring[: -self._entry_size], self._reach)
        self._last_entry = self.ring[-self._entry_size :]

    def send(self, packets: Array) -> None:
        """Packets (S·m, batch)."""
        self._slots[self.clock % self._reach][...] = packets

    def receive(self) -> Array:
        """This step's entry of the newest packet that has arrived: (m, batch)."""
        self.age = self._ages[self.used]
        entries = self.ring.take(self._cells[self.used])
        if self._holds:
            self._last_entry[...] = entries
        self.used += 1
        self.clock += 1
        return entries

    def restart(self, episodes: Array, uniforms: Array | None) -> None:
        """Forget these episodes' packets. `uniforms` start a network that has memory."""
        self.drop_block()
        columns = slice(None) if len(episodes) == len(self.age) else episodes  # a slice is faster
        self.ring[:, columns] = self._empty_ring[:, None]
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
        self.used = 0
        self.drawn = 0

    def draw_block(self, uniforms: Array, scripted: dict[int, Array]) -> None:
        """Draw the next steps' delays from `uniforms` (steps, batch), but for those `scripted`."""
        self.drop_block()
        delays = self._draw_delays(uniforms)
        for episode, script in scripted.items():
            delays[:, episode] = script
        self.drawn = len(delays)
        self._delays = np.concatenate([self._delays, delays])
        self._ages = self._newest_arrivals(self._delays[1:])

        slot = self.clock % self._reach
        slot_starts = self._slot_starts[slot : slot + self.drawn]
        first_cells = self._first_cells.take(self._ages + slot_starts)
        self._cells = first_cells[:, None] + self._cell_offsets

    def _draw_delays(self, uniforms: Array) -> Array:
        if self.memoryless:
            delays, _ = self._network.step(self._network_states[0], uniforms)
            return delays
        delays = np.empty(uniforms.shape, np.int16)
        states = self._network_states[:1]
        for step, row in enumerate(uniforms):
            delays[step], state = self._network.step(states[-1], row)
            states.append(state)
        self._network_states = states
        # Delays from MAX_REACH on count as lost on any link, so they are left out of the check.
        self._packets.check_delays("the network's step()", delays * (delays < MAX_REACH))
        return delays

    def _newest_arrivals(self, delays: Array) -> Array:
        """`ages_of`, capped at the reach. Sliding windows are faster on a wide batch.

        `delays` (reach − 1 + steps, batch), int16, starts reach − 1 packets before the first step.
        """
        reach = self._reach
        row_stride, column_stride = delays.strides
        # windows[i, k] is the delay of packet k − i. Read unsigned, a loss (−1) is the latest.
        windows = np.ndarray(
            shape=(reach, len(delays) - reach + 1, delays.shape[1]),
            dtype=np.uint16,
            buffer=delays,
            offset=(reach - 1) * row_stride,
            strides=(-row_stride, row_stride, column_stride),
        )
        arrived = (windows <= self._lags).view(np.uint8)
        return (reach - np.maximum.reduce(arrived * self._freshness)).astype(np.int64)

    @property
    def chosen_network(self) -> Array | None:
        """Each episode's index in `one_of`, if the network is a mixture."""
        if not isinstance(self._network, MixedNetwork):
            return None
        return self._network.chosen(self._network_states[0])

    def recent_packet(self, steps_ago: int) -> Array:
        """A copy of the packets sent fewer than `reach` steps before the last one."""
        return self._slots[(self.clock - 1 - steps_ago) % self._reach].copy()

    def recent_delays(self) -> Array:
        """The delays of the last packets, newest first: (reach, batch)."""
        return self._delays[self.used : self.used + self._reach][::-1].copy()
