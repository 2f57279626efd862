"""Signals that change at given steps, as set-points and loads do."""

import reprlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ncs_gym.checks import Array, InputError, as_array, as_integer, as_vector
from ncs_gym.plants.plant import MAX_MAGNITUDE
from ncs_gym.plants.steady_state import SteadyStates
from ncs_gym.shortcuts import any_true

MAX_CHANGES = 10_000
_NEVER = 2**53  # steps

ScheduleLike: TypeAlias = Sequence[tuple[int, ArrayLike]]
"""Pairs of a step and the value from that step on."""


@dataclass(frozen=True, eq=False)
class Schedule:
    steps: Array
    """The steps at which the value changes, in rising order."""
    values: Array
    """A column of zeros for the time before the first change, and one for each change."""

    @classmethod
    def read(cls, name: str, pairs: Any, size: int) -> "Schedule":
        """The schedule for a user's `ScheduleLike`, each of whose values has `size` numbers."""
        is_list = isinstance(pairs, list | tuple) or np.ndim(pairs) > 0
        if not is_list or not all(map(_is_pair, pairs)):
            raise InputError(
                f"{name} must be a list of pairs (step, value), such as [(10, 1.0)]; "
                f"got {reprlib.repr(pairs)}"
            )
        as_integer(f"the number of pairs in {name}", len(pairs), 0, MAX_CHANGES)
        steps = as_array(f"the steps in {name}", [step for step, _ in pairs], (None,))
        if not np.array_equal(steps, steps.round().clip(0, _NEVER)):
            raise InputError(
                f"the steps in {name} must be whole numbers from 0 on, and not seconds; "
                f"got {reprlib.repr(steps.tolist())}"
            )
        if (np.diff(steps) <= 0).any():
            raise InputError(f"the steps in {name} must rise; got {reprlib.repr(steps.tolist())}")
        columns = [as_vector(f"each value in {name}", value, size) for _, value in pairs]
        values = np.column_stack([np.zeros(size), *columns])
        if np.abs(values).max() > MAX_MAGNITUDE:
            raise InputError(f"the values in {name} must be at most {MAX_MAGNITUDE:g} in size")
        return cls(steps.astype(np.int64), values)

    def at(self, steps: Array | int) -> Array:
        """The value at each of these steps, as columns."""
        return self.values[:, self.steps.searchsorted(steps, side="right")]

    def next_change(self, steps: Array) -> Array:
        return np.append(self.steps, _NEVER)[self.steps.searchsorted(steps, side="right")]

    @property
    def jumps(self) -> Array:
        """The new value less the old one at each change, as columns."""
        return np.diff(self.values, axis=1)

    @property
    def true_changes(self) -> Array:
        """The steps at which the new value differs from the last."""
        return self.steps[self.jumps.any(axis=0)]

    def scaled(self, factor: float) -> "Schedule":
        return Schedule(self.steps, factor * self.values)


@dataclass(frozen=True, eq=False)
class Tracking:
    """The tracked outputs, matrix·x, are to follow the set-point r."""

    matrix: Array
    steady_states: SteadyStates
    schedule: Schedule
    """A schedule of r and then its *target* [xᵣ, uᵣ], the steady state that gives r."""

    @property
    def setpoints(self) -> Schedule:
        return Schedule(self.schedule.steps, self.schedule.values[: len(self.matrix)])

    @property
    def targets(self) -> Schedule:
        return Schedule(self.schedule.steps, self.schedule.values[len(self.matrix) :])


def _is_pair(entry: object) -> bool:
    if isinstance(entry, np.ndarray):
        return entry.shape == (2,)
    return isinstance(entry, list | tuple) and len(entry) == 2


class Signal:
    """A schedule's present values for a batch, in which an episode may have one of its own."""

    def __init__(self, schedule: Schedule, batch: int) -> None:
        self._usual = schedule
        self._schedules = np.full(batch, schedule, object)
        self._values = np.zeros((len(schedule.values), batch))
        self._next_change = np.zeros(batch, np.int64)

    def restart(self, episodes: Array, dictated: Schedule | None = None) -> None:
        self._schedules[episodes] = dictated or self._usual
        self._next_change[episodes] = 0

    def at(self, steps: Array) -> Array:
        """The values (size, batch), which no later call overwrites. `steps` must never fall."""
        is_due = steps >= self._next_change
        if any_true(is_due):
            self._values = self._values.copy()
            for schedule in set(self._schedules[is_due]):
                episodes = np.flatnonzero(is_due & (self._schedules == schedule))
                self._values[:, episodes] = schedule.at(steps[episodes])
                self._next_change[episodes] = schedule.next_change(steps[episodes])
        return self._values
