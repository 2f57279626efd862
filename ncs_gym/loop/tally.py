"""Counts what an episode truly costs, whoever steps the loop."""

from dataclasses import dataclass

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.loop.task import Task
from ncs_gym.shortcuts import any_true


@dataclass
class Record:
    """What has been counted of one episode so far."""

    key: int = 0
    scripted: bool = False
    cost: float = 0.0
    steps: int = 0
    terminated: bool = False
    over: bool = False
    """Whether the episode has ended by the env's own rules."""
    saturated_steps: int = 0
    late_saturated_steps: int = 0
    last_state: Array | None = None
    success: bool | None = None
    """The last `info["is_success"]` or `info["success"]`, if the env gives one."""
    packets: int = 0
    empty_steps: int = 0
    takeovers: int = 0
    jumps: float = 0.0
    """The action's change where a new packet takes over, summed over the `takeovers`."""


class Tally:
    """Counts the first episode that each env of a batch begins, up to a crash or `horizon`."""

    def __init__(self, task: Task, batch: int, horizon: int) -> None:
        self._horizon = horizon
        self._begun = np.zeros(batch, bool)
        self.counting = np.zeros(batch, bool)
        self.keys = np.zeros(batch, np.uint64)
        self.scripted = np.zeros(batch, bool)
        self.costs = np.zeros(batch)
        self.steps = np.zeros(batch, np.int64)
        self.ended = np.zeros(batch, bool)
        """Whether each episode has crashed."""
        self.saturated_steps = np.zeros(batch, np.int64)
        self._late_saturated_steps = np.zeros(batch, np.int64)  # in the last quarter
        self.last_states = np.zeros((task.states, batch))
        """Each episode's last state, less the set-point's steady state."""

    @property
    def saturated(self) -> Array:
        return self.saturated_steps > 0

    @property
    def whole(self) -> Array:
        """Whether each episode has been counted to its end."""
        return self.ended | (self.steps == self._horizon)

    @property
    def late_saturation(self) -> Array:
        """The share of the last quarter's steps in which an input was at its limit."""
        return 4 * self._late_saturated_steps / self._horizon

    def expect(self, episodes: Array) -> None:
        """Count the next episodes of these envs, and forget the earlier ones."""
        self._begun[episodes] = False
        self.ended[episodes] = False
        self.costs[episodes] = 0
        self.steps[episodes] = 0
        self.saturated_steps[episodes] = 0
        self._late_saturated_steps[episodes] = 0

    def restart(self, episodes: Array, keys: Array, scripted: bool) -> None:
        is_first = ~self._begun[episodes]
        self.keys[episodes[is_first]] = keys[is_first]
        self.scripted[episodes[is_first]] = scripted
        self.counting[episodes] = is_first
        self._begun[episodes] = True

    def add(self, costs: Array, at_limit: Array, ended: Array | None, states: Array) -> None:
        counting = self.counting
        np.add(self.costs, costs, out=self.costs, where=counting)
        self.steps += counting

        saturated = at_limit & counting
        if any_true(saturated):
            in_last_quarter = 4 * self.steps > 3 * self._horizon
            self.saturated_steps += saturated
            self._late_saturated_steps += saturated & in_last_quarter

        if ended is not None:
            self.ended |= ended & counting
        just_finished = counting & self.whole
        if any_true(just_finished):
            self.last_states[:, just_finished] = states[:, just_finished]
            counting[just_finished] = False

    def records(self) -> list[Record]:
        over = self.whole
        return [
            Record(
                key=int(self.keys[env]),
                scripted=bool(self.scripted[env]),
                cost=float(self.costs[env]),
                steps=int(self.steps[env]),
                terminated=bool(self.ended[env]),
                over=bool(over[env]),
                saturated_steps=int(self.saturated_steps[env]),
                late_saturated_steps=int(self._late_saturated_steps[env]),
                last_state=self.last_states[:, env].copy(),
            )
            for env in range(len(self.keys))
        ]

    @classmethod
    def of(cls, records: list[Record], task: Task, horizon: int) -> "Tally":
        """The finished tally that these records make up."""
        tally = cls(task, len(records), horizon)
        tally.costs = column(records, "cost")
        tally.steps = column(records, "steps")
        tally.ended = column(records, "terminated")
        tally.saturated_steps = column(records, "saturated_steps")
        tally._late_saturated_steps = column(records, "late_saturated_steps")
        tally.last_states = column(records, "last_state").T
        return tally


def column(records: list[Record], field: str) -> Array:
    return np.array([getattr(record, field) for record in records])
