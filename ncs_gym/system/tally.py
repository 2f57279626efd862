"""Counts what an episode truly costs, whoever steps the loop."""

import numpy as np

from ncs_gym.checks import Array


class Tally:
    """For each place of a batch: the first episode that begins there, to its crash or `horizon`."""

    def __init__(self, batch: int, horizon: int) -> None:
        self._horizon = horizon
        self._begun = np.zeros(batch, bool)
        self.counting = np.zeros(batch, bool)
        self.keys = np.zeros(batch, np.uint64)
        self.scripted = np.zeros(batch, bool)
        self.costs = np.zeros(batch)
        self.steps = np.zeros(batch, np.int64)
        self.ended = np.zeros(batch, bool)
        """By a crash, or another env's termination."""
        self.truncated = np.zeros(batch, bool)
        """By the env itself, before the horizon."""
        self.saturated = np.zeros(batch, bool)

    @property
    def whole(self) -> Array:
        return self.ended | self.truncated | (self.steps == self._horizon)

    def restart(self, episodes: Array, keys: Array, scripted: bool) -> None:
        first = ~self._begun[episodes]
        self.keys[episodes[first]], self.scripted[episodes[first]] = keys[first], scripted
        self.counting[episodes], self._begun[episodes] = first, True

    def add(
        self, costs: Array, at_limit: Array, ended: Array | None, truncated: bool = False
    ) -> None:
        counting = self.counting
        np.add(self.costs, costs, out=self.costs, where=counting)
        self.steps += counting
        self.saturated |= at_limit & counting
        if ended is not None:
            self.ended |= ended & counting
        if truncated:
            self.truncated |= counting
        counting &= ~self.whole
