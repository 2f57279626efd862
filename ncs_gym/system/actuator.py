"""The buffering actuator: the newest packet that has arrived supplies this step's input."""

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.system.shortcuts import HoldsViews, for_each_episode

LONGEST_BLOCK = 150  # steps whose ages are worked out together


def pending_layout(sequence_length: int) -> tuple[Array, Array]:
    """For each input in η(k): how many steps ago it was sent, and how far after k it would act.

    The newest packet comes first, and within a packet the earliest step.
    """
    rows, columns = np.triu_indices(sequence_length - 1)
    return rows + 1, columns - rows


def input_rows(entries: Array, inputs: int) -> Array:
    """The rows of the given entries in a vector that has `inputs` numbers an entry."""
    rows = entries[..., None] * inputs + np.arange(inputs)
    return rows.reshape(*entries.shape[:-1], entries.shape[-1] * inputs)


class Actuator(HoldsViews):
    """Keeps the last S packets of each episode, in action units, and says which entry acts.

    Packets lie in a ring, at the slot `clock` mod S, so nothing moves as they age. The ring's last
    entry is the default input.
    """

    def __init__(
        self, sequence_length: int, default_action: Array, batch: int, margins: tuple[int, int]
    ) -> None:
        S, m = sequence_length, len(default_action)
        self._length, self._width = S, S * m
        self._default = np.tile(default_action, S * S + 1).astype(np.float32)[:, None]
        self.ring = for_each_episode(self._default[:, 0], batch)
        slots, ages = np.arange(S)[:, None], np.arange(S + 1)
        sent_ago, ahead = pending_layout(S)
        self._pending_rows = input_rows((slots - sent_ago) % S * S + sent_ago + ahead, m)
        self._padded_rows = list(np.pad(self._pending_rows, ((0, 0), margins)))
        self._plan_rows = input_rows(ahead, m)
        acting = np.where(ages < S, (slots - ages) % S * S + ages, S * S)
        self._acting_cells = acting.ravel() * m * batch
        self._slot_starts = np.arange(S + LONGEST_BLOCK)[:, None] % S * (S + 1)
        self._cell_offsets = np.arange(m * batch).reshape(m, batch)
        self._lags = np.arange(S, dtype=np.uint16)[:, None, None]
        self._freshness = (S - self._lags).astype(np.uint8)
        self._high = np.ones((S * m, batch), np.float32)
        self._low = -self._high
        self._make_views()

    def _make_views(self) -> None:
        self._slots = np.split(self.ring[: self._length * self._width], self._length)

    def ages(self, delays: Array) -> Array:
        """age(k) = min {i < S: the packet of step k − i has a delay ≤ i}, or else S.

        `delays` (S − 1 + steps, batch), int16, starts S − 1 packets before the first step.
        """
        S = self._length
        row, column = delays.strides
        # windows[i, k] is the delay of packet k − i. Read unsigned, a loss (−1) is the latest.
        shape = (S, len(delays) - S + 1, delays.shape[1])
        windows = np.ndarray(shape, np.uint16, delays, (S - 1) * row, (-row, row, column))
        arrived = (windows <= self._lags).view(np.uint8)
        return (S - np.maximum.reduce(arrived * self._freshness)).astype(np.int64)

    def acting_cells(self, clock: int, ages: Array) -> Array:
        """Where in the ring the acting inputs lie, from `clock` on: (steps, m, batch)."""
        first = clock % self._length
        cells = self._acting_cells.take(ages + self._slot_starts[first : first + len(ages)])
        return cells[:, None] + self._cell_offsets

    def send(self, clock: int, packets: Array) -> None:
        """Store packets (S·m, batch), clipped to the input limit."""
        slot = self._slots[clock % self._length]
        slot[...] = packets  # a batch arrives transposed, which only a plain copy is fast on
        np.minimum(np.maximum(slot, self._low), self._high, out=slot)

    def packet(self, clock: int) -> Array:
        """A copy of the packets sent at `clock`, at most S steps ago."""
        return self._slots[clock % self._length].copy()

    def pending(self, clock: int) -> Array:
        """η before the packet of step `clock`, with `margins` spare rows above and below it."""
        return self.ring.take(self._padded_rows[clock % self._length], 0)

    def clear(self, clock: int, episodes: Array | slice, plan: Array | None) -> None:
        """Forget these episodes' packets. Every earlier packet then holds `plan`, if given."""
        self.ring[:, episodes] = self._default
        if plan is not None:
            rows = self._pending_rows[clock % self._length][:, None]
            columns = np.arange(self.ring.shape[1])[episodes]
            self.ring[rows, columns] = np.clip(plan, -1, 1)[self._plan_rows]
