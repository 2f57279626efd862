"""Keeps the packets that may still act, whatever they hold. It knows nothing of delays."""

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.networks.ages import LONGEST_BLOCK
from ncs_gym.networks.packets import Packets
from ncs_gym.shortcuts import HoldsViews, for_each_episode


class Ring(HoldsViews):
    """The last `reach` packets of each episode. Each keeps its slot, so nothing moves as they age.

    An entry has the size and the type of `default`. `rows` is (rows, batch), with a slot for each
    packet and then the `fallback`, the entry that acts at the age `reach`. A *cell* is an index
    into the flattened rows.
    """

    def __init__(self, packets: Packets, default: Array, batch: int) -> None:
        S, reach, holds = packets
        m = len(default)
        self._reach = reach
        self._holds = holds
        self._entry_size = m
        self._empty = np.tile(default, reach * S + 1)
        self.rows = for_each_episode(self._empty, batch)
        self._make_views()
        self.pushed = 0
        """How often `push` has been called. A restart of an episode does not reset it."""

        # The tables of `expect`. The first has the entry that acts, by the slot and the age.
        slots = np.arange(reach)[:, None]
        acting = (slots * S + packets.position(np.arange(reach + 1))) % (reach * S)
        acting[:, reach] = reach * S
        self._first_cells = acting.ravel() * m * batch
        self._slot_starts = np.arange(reach + LONGEST_BLOCK)[:, None] % reach * (reach + 1)
        self._cell_offsets = np.arange(m * batch).reshape(m, batch)

    def _make_views(self) -> None:
        self._slots = np.split(self.rows[: -self._entry_size], self._reach)
        self.fallback = self.rows[-self._entry_size :]

    def push(self, packets: Array) -> Array:
        """Store a step's packets (S·m, batch), and return their slot, which may be written to."""
        slot = self._slots[self.pushed % self._reach]
        slot[...] = packets  # a batch arrives transposed, which only a plain copy is fast on
        self.pushed += 1
        return slot

    def clear(self, episodes: Array) -> None:
        """Fill these episodes' packets with the default entry."""
        is_all = len(episodes) == self.rows.shape[1]
        self.rows[:, slice(None) if is_all else episodes] = self._empty[:, None]  # a slice is fast

    def expect(self, ages: Array) -> None:
        """Find the cells that act in the coming block of steps, which have these `ages`."""
        slot = self.pushed % self._reach
        first_cells = self._first_cells.take(ages + self._slot_starts[slot : slot + len(ages)])
        self._cells = first_cells[:, None] + self._cell_offsets

    def play(self, row: int) -> Array:
        """The entries (m, batch) that act at this row of the block. Call it after that `push`."""
        entries = self.rows.take(self._cells[row])
        if self._holds:
            self.fallback[...] = entries
        return entries

    def rows_at(self, positions: Array) -> list[Array]:
        """A table for `read` of the rows at `positions`, counted from the next packet's start."""
        packet_size = len(self._slots[0])
        packet_starts = packet_size * np.arange(self._reach)[:, None]
        return list((packet_starts + positions) % (packet_size * self._reach))

    def read(self, table: list[Array]) -> Array:
        """A copy of the rows that a table from `rows_at` names."""
        return self.rows.take(table[self.pushed % self._reach], 0)  # axis: a keyword is slower

    def write(self, table: list[Array], episodes: Array, values: Array) -> None:
        """Set these episodes' rows that a table from `rows_at` names."""
        self.rows[table[self.pushed % self._reach][:, None], episodes] = values

    def sent(self, steps_ago: Array | int) -> Array:
        """A copy (batch, S·m) of the packets from so many steps before each episode's last one."""
        batch = self.rows.shape[1]
        by_slot = self.rows[: -self._entry_size].reshape(self._reach, -1, batch)
        return by_slot[(self.pushed - 1 - steps_ago) % self._reach, :, np.arange(batch)]
