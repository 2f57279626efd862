"""The buffering actuator: a link that also shows the inputs that may still act."""

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.networks.link import Link, Packets, input_rows
from ncs_gym.networks.models import Network
from ncs_gym.shortcuts import for_each_episode


def pending_layout(packets: Packets) -> tuple[Array, Array]:
    """For each input in η(k): how many steps ago it was sent, and how far after k it would act.

    The newest packet comes first, and within a packet the earliest step. An actuator that holds
    adds the last entry of each older packet that can still arrive.
    """
    rows, columns = np.triu_indices(packets.length - 1)
    older = np.arange(packets.length, packets.reach)
    sent_ago = np.append(rows + 1, older)
    ahead = np.append(columns - rows, np.zeros_like(older))
    return sent_ago, ahead


def due_now(packets: Packets) -> Array:
    """The indices in η of the inputs that act at the ages 1, 2, … reach − 1."""
    _, ahead = pending_layout(packets)
    return np.flatnonzero(ahead == 0)


class Actuator(Link):
    """The link to the plant. Its ring also gives η, the inputs that may still act.

    `margins` are spare rows above and below η, so that the rest of an observation fits around it.
    """

    def __init__(
        self,
        network: Network,
        packets: Packets,
        default: Array,
        batch: int,
        margins: tuple[int, int],
    ) -> None:
        super().__init__(network, packets, default, batch)
        sent_ago, ahead = pending_layout(packets)
        # η's rows of the ring, for each slot that the clock can be at.
        slots = np.arange(packets.reach)[:, None]
        sending_slots = (slots - sent_ago) % packets.reach
        entries = sending_slots * packets.length + packets.entry(sent_ago + ahead)
        self._pending_rows = input_rows(entries, len(default))
        self._padded_rows = list(np.pad(self._pending_rows, ((0, 0), margins)))
        self._plan_rows = input_rows(ahead, len(default))

    def pending(self) -> Array:
        """η before the next packet, with `margins` spare rows above and below it."""
        return self.ring.take(
            self._padded_rows[self.clock % self._reach], 0
        )  # axis: a keyword is slower

    def warm_up(self, episodes: Array, plan: Array) -> None:
        """After a restart: every earlier packet holds `plan`, and the last one has just arrived."""
        rows = self._pending_rows[self.clock % self._reach][:, None]
        self.ring[rows, episodes] = plan[self._plan_rows]
        self._delays[-1, episodes] = 0
        self.age[episodes] = 0


class LimitedActuator(Actuator):
    """Works in action units, as float32, and clips what it is sent to its `limits`."""

    def __init__(
        self,
        network: Network,
        packets: Packets,
        default: Array,
        batch: int,
        margins: tuple[int, int],
        limits: tuple[Array, Array],
    ) -> None:
        super().__init__(network, packets, default.astype(np.float32), batch, margins)
        low, high = limits
        self._low = for_each_episode(np.tile(low, packets.length), batch)
        self._high = for_each_episode(np.tile(high, packets.length), batch)

    def send(self, packets: Array) -> None:
        slot = self._slots[self.clock % self._reach]
        slot[...] = packets  # a batch arrives transposed, which only a plain copy is fast on
        np.minimum(np.maximum(slot, self._low), self._high, out=slot)
