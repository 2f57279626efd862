"""Counts what an episode truly costs, whoever steps the loop."""

from dataclasses import dataclass

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.loop.runaway import has_run_away, usual_sizes
from ncs_gym.loop.task import Task
from ncs_gym.shortcuts import any_true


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
    running_away: bool = False
    success: bool | None = None
    """The last `info["is_success"]`, if the env gives one."""
    packets: int = 0
    empty_steps: int = 0
    takeovers: int = 0
    jumps: float = 0.0
    """The action's change where a new packet takes over, summed over the `takeovers`."""


class Tally:
    """For each place of a batch: the first episode that begins there, to its crash or `horizon`."""

    def __init__(self, task: Task, batch: int, horizon: int) -> None:
        self._task, self._horizon = task, horizon
        self._begun = np.zeros(batch, bool)
        self.counting = np.zeros(batch, bool)
        self.keys = np.zeros(batch, np.uint64)
        self.scripted = np.zeros(batch, bool)
        self.costs = np.zeros(batch)
        self.steps = np.zeros(batch, np.int64)
        self.ended = np.zeros(batch, bool)
        """By a crash."""
        self.saturated_steps = np.zeros(batch, np.int64)
        self._late_saturated_steps = np.zeros(batch, np.int64)  # in the last quarter
        self.last_states = np.zeros((task.states, batch))

    @property
    def saturated(self) -> Array:
        return self.saturated_steps > 0

    @property
    def whole(self) -> Array:
        return self.ended | (self.steps == self._horizon)

    def expect(self, episodes: Array) -> None:
        """Count the next episodes in these places, and forget the earlier ones."""
        counts = self.steps, self.saturated_steps, self._late_saturated_steps
        for values in (self._begun, self.costs, self.ended, *counts):
            values[episodes] = 0

    def restart(self, episodes: Array, keys: Array, scripted: bool) -> None:
        first = ~self._begun[episodes]
        self.keys[episodes[first]], self.scripted[episodes[first]] = keys[first], scripted
        self.counting[episodes], self._begun[episodes] = first, True

    def add(self, costs: Array, at_limit: Array, ended: Array | None, states: Array) -> None:
        counting = self.counting
        np.add(self.costs, costs, out=self.costs, where=counting)
        self.steps += counting
        if any_true(at_limit := at_limit & counting):
            self.saturated_steps += at_limit
            self._late_saturated_steps += at_limit & (4 * self.steps > 3 * self._horizon)
        if ended is not None:
            self.ended |= ended & counting
        if any_true(done := counting & self.whole):
            self.last_states[:, done], counting[done] = states[:, done], False

    def running_away(self, sizes: Array | None = None) -> Array:
        """Whether each episode has lost the plant without a crash. `sizes` are the usual ones."""
        sizes = usual_sizes(self._task) if sizes is None else sizes
        saturation = 4 * self._late_saturated_steps / self._horizon
        return has_run_away(self._task, sizes, self.last_states, saturation) & ~self.ended

    def records(self) -> list[Record]:
        fields = self.keys, self.scripted, self.costs, self.steps, self.ended, self.whole
        columns = (values.tolist() for values in (*fields, self.saturated, self.running_away()))
        return [Record(*row) for row in zip(*columns, strict=True)]
