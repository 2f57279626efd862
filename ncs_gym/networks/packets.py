"""The shape of a link's packets, and which of their entries may still act."""

from typing import NamedTuple

import numpy as np

from ncs_gym.checks import Array, InputError, unknown
from ncs_gym.networks.models import Network

MAX_SEQUENCE_LENGTH = 128
MAX_REACH = 128
WHEN_EMPTY = ("default", "hold")


class Pending(NamedTuple):
    """η, the entries already sent that may still act. Each field has a number for every entry.

    The newest packet comes first, and within a packet the earliest step. An actuator that holds
    adds the last entry of each older packet that can still arrive.
    """

    sent_ago: Array
    """How many steps before this one the entry was sent."""
    ahead: Array
    """How many steps after this one the entry would act."""
    entries: Array
    """The entry's index in its packet."""
    positions: Array
    """The entry's `Packets.position`."""

    @property
    def due_now(self) -> Array:
        """The indices of the entries that act at the ages 1, 2, … reach − 1."""
        return np.flatnonzero(self.ahead == 0)


class Packets(NamedTuple):
    """The length of a link's packets, and for how many steps one may still act."""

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

    def position(self, sent_ago: Array, ahead: Array | int = 0) -> Array:
        """An entry's index among all entries sent, counted from the first of this step's packet.

        Its packet was sent `sent_ago` steps before this one, and it acts `ahead` steps after.
        """
        return self.entry(sent_ago + ahead) - sent_ago * self.length

    @property
    def pending(self) -> Pending:
        rows, columns = np.triu_indices(self.length - 1)
        older = np.arange(self.length, self.reach)
        sent_ago = np.append(rows + 1, older)
        ahead = np.append(columns - rows, np.zeros_like(older))
        entries = self.entry(sent_ago + ahead)
        return Pending(sent_ago, ahead, entries, self.position(sent_ago, ahead))

    def check_delays(self, name: str, delays: Array) -> None:
        """Refuse delays past the reach of a link that holds, where they would pass for losses."""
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
