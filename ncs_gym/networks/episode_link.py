"""A link for one episode, a packet at a time, as `networked` needs it.

A `Mailbox` carries messages of any kind. Each one's delay comes from `Delays`, which draws it from
a network, or from `DictatedDelays`, which has it from `reset(options=)`. `Link` does the same job
for a batch of episodes, whose packets must be arrays of one size.
"""

from typing import Any

import numpy as np

from ncs_gym.checks import Array, InputError
from ncs_gym.networks import streams
from ncs_gym.networks.mixture import MixedNetwork
from ncs_gym.networks.models import LOST, IndependentNetwork, Network

_BLOCK = 128  # delays that are drawn together


class Mailbox:
    """Delivers each message after its delay. What arrives after something newer is dropped."""

    def __init__(self) -> None:
        self._due: dict[int, list[tuple[int, Any]]] = {}  # by the step of arrival
        self._newest_sent_at = -1  # of those delivered

    def send(self, step: int, delay: int, message: object) -> None:
        if delay != LOST:
            self._due.setdefault(step + delay, []).append((step, message))

    def receive(self, step: int) -> list[tuple[int, Any]]:
        """This step's arrivals with their sending steps, oldest first. Call it at every step."""
        arrivals = self._due.pop(step, [])
        while arrivals:
            oldest_sent_at, _ = arrivals[0]
            if oldest_sent_at >= self._newest_sent_at:
                self._newest_sent_at, _ = arrivals[-1]
                break
            del arrivals[0]
        return arrivals


class Delays:
    """One episode's delays, as a `Loop` draws them for `key`. Row k is for what step k sends.

    The rows before `first_row` are 0, and do not step the network.
    """

    def __init__(
        self, network: Network, key: int, first_stream: int = 0, first_row: int = 0
    ) -> None:
        self._network = network
        self._key = np.array([key], np.uint64)
        self._offsets = streams.offsets(first_stream + streams.DELAY, streams=1, steps=_BLOCK)
        start_offset = streams.network_start_offset(first_stream)
        self._state = network.start(streams.first_uniforms(self._key, start_offset))
        self._rows = [0] * first_row
        self.chosen: int | None = None
        """The episode's index in `one_of`, if the network is a mixture."""
        member = network
        if isinstance(network, MixedNetwork):
            self.chosen = network.chosen(self._state).item()
            member = network.members[self.chosen]
        self.per_packet: bool = getattr(member, "per_packet", False)
        """Whether row k is for the k-th packet instead, so steps that send nothing take no row."""

    def __getitem__(self, row: int) -> int:
        while row >= len(self._rows):
            self._draw_block()
        return self._rows[row]

    def _draw_block(self) -> None:
        first_step = np.array([len(self._rows)])
        words = streams.draw_words(self._key, first_step, self._offsets)
        uniforms = streams.uniform(words)[0]
        if isinstance(self._network, IndependentNetwork):  # no memory, so all steps at once
            delays, _ = self._network.step(self._state, uniforms)
            self._rows += delays.ravel().tolist()
            return
        for uniform in uniforms:
            delay, self._state = self._network.step(self._state, uniform)
            self._rows.append(int(delay[0]))


class DictatedDelays:
    """The delays that a reset option lists, in place of drawn ones."""

    per_packet = True

    def __init__(self, option: str, delays: Array) -> None:
        self._option = option
        self._rows = delays.tolist()

    def __getitem__(self, row: int) -> int:
        if row >= len(self._rows):
            raise InputError(
                f"the scripted run is too short: the option {self._option!r} has "
                f"{len(self._rows)} entries, and the episode goes on. Give one for every packet"
            )
        return self._rows[row]
