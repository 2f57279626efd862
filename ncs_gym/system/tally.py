"""Counts what an episode truly costs, whoever steps the loop."""

from dataclasses import dataclass

import numpy as np

from ncs_gym.checks import Array


@dataclass
class Record:
    """One episode so far."""

    key: int = 0
    scripted: bool = False
    cost: float = 0.0
    steps: int = 0
    terminated: bool = False
    over: bool = False
    """Whether it has ended by the env's own rules."""
    saturated: bool = False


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
        """By a crash."""
        self.saturated = np.zeros(batch, bool)

    @property
    def whole(self) -> Array:
        return self.ended | (self.steps == self._horizon)

    def expect(self, episodes: Array) -> None:
        """Count the next episodes in these places, and forget the earlier ones."""
        for values in (self._begun, self.costs, self.steps, self.ended, self.saturated):
            values[episodes] = 0

    def restart(self, episodes: Array, keys: Array, scripted: bool) -> None:
        first = ~self._begun[episodes]
        self.keys[episodes[first]], self.scripted[episodes[first]] = keys[first], scripted
        self.counting[episodes], self._begun[episodes] = first, True

    def add(self, costs: Array, at_limit: Array, ended: Array | None) -> None:
        counting = self.counting
        np.add(self.costs, costs, out=self.costs, where=counting)
        self.steps += counting
        self.saturated |= at_limit & counting
        if ended is not None:
            self.ended |= ended & counting
        counting &= ~self.whole

    def records(self) -> list[Record]:
        fields = self.keys, self.scripted, self.costs, self.steps, self.ended, self.whole
        columns = (values.tolist() for values in (*fields, self.saturated))
        return [Record(*row) for row in zip(*columns, strict=True)]
