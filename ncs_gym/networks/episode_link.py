"""One episode's delays on one link, a packet at a time."""

from typing import Any

import numpy as np

from ncs_gym.checks import Array, InputError
from ncs_gym.networks import streams
from ncs_gym.networks.models import LOST, IndependentNetwork, Network

_BLOCK = 128


class Delays:
    """The same draws as a `Loop` makes for this key. Row k is for what is sent at step k."""

    def __init__(
        self, network: Network, key: int, first_stream: int = 0, first_row: int = 0
    ) -> None:
        self._network, self._key = network, np.array([key], np.uint64)
        self._offsets = streams.offsets(first_stream + streams.DELAY, 1, _BLOCK)
        start = streams.offsets(first_stream + streams.NETWORK_START, 1, 1)[0, 0]
        self._state = network.start(streams.uniform(streams.draw_words(self._key, None, start)))
        self._rows = [0] * first_row

    def __getitem__(self, row: int) -> int:
        while row >= len(self._rows):
            words = streams.draw_words(self._key, np.array([len(self._rows)]), self._offsets)
            uniforms = streams.uniform(words)[0]
            if isinstance(self._network, IndependentNetwork):
                self._rows += self._network.step(self._state, uniforms)[0].ravel().tolist()
                continue
            for uniform in uniforms:
                delay, self._state = self._network.step(self._state, uniform)
                self._rows.append(int(delay[0]))
        return self._rows[row]


class DictatedDelays:
    def __init__(self, option: str, delays: Array) -> None:
        self._option, self._rows = option, delays.tolist()

    def __getitem__(self, row: int) -> int:
        if row >= len(self._rows):
            raise InputError(
                f"the scripted run is too short: the option {self._option!r} has "
                f"{len(self._rows)} entries, and the episode goes on. Give one for every packet"
            )
        return self._rows[row]


class Mailbox:
    """What arrives after something newer is dropped."""

    def __init__(self) -> None:
        self._due: dict[int, list[tuple[int, Any]]] = {}
        self._newest = -1

    def send(self, step: int, delay: int, message: Any) -> None:
        if delay != LOST:
            self._due.setdefault(step + delay, []).append((step, message))

    def receive(self, step: int) -> list[tuple[int, Any]]:
        """Call it at every step. Gives the arrivals with their sending steps, oldest first."""
        arrivals = self._due.pop(step, [])
        while arrivals and arrivals[0][0] < self._newest:
            del arrivals[0]
        if arrivals:
            self._newest = arrivals[-1][0]
        return arrivals
