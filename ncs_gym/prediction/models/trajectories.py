"""What both kinds of model are fitted to, and judged on."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.policies.batches import Nested, batch_size, each_array, take
from ncs_gym.reports.tables import Table

AHEAD = 10
"""The steps after which a model's `errors_ahead` are measured."""

_Step = Callable[[Nested, Array], Nested]


class Trajectory(NamedTuple):
    observations: Nested
    actions: Array
    """The actions between the observations, so one fewer. For a fit, both are flat rows."""


def inputs_and_changes(trajectories: Sequence[Trajectory]) -> tuple[Array, Array]:
    """For every step, a row [observation, action] and the observation's change."""
    inputs = [np.hstack([observations[:-1], actions]) for observations, actions in trajectories]
    changes = [np.diff(observations, axis=0) for observations, _ in trajectories]
    return np.vstack(inputs), np.vstack(changes)


def column_scales(rows: Array) -> Array:
    """Each column's standard deviation, or 1 for a constant one."""
    return np.where(np.ptp(rows, axis=0) > 0, rows.std(axis=0), 1)


def errors_after(steps: int, model: _Step, trajectories: Sequence[Trajectory]) -> Array:
    """For each entry: the size of the error after so many steps, over that of the true change."""
    missed, changed = _missed_and_changed(steps, model, trajectories)
    return np.divide(missed, changed, out=np.zeros(len(missed)), where=changed > 0)


def mean_error_after(
    steps: int, model: _Step, trajectories: Sequence[Trajectory], entries: slice
) -> float | None:
    """The mean of `errors_after` over those of these entries that change, if any do."""
    missed, changed = (sizes[entries] for sizes in _missed_and_changed(steps, model, trajectories))
    moving = changed > 0
    return float(np.mean(missed[moving] / changed[moving])) if moving.any() else None


def _missed_and_changed(
    steps: int, model: _Step, trajectories: Sequence[Trajectory]
) -> tuple[Array, Array]:
    misses = []
    changes = []
    for observations, actions in trajectories:
        span = min(steps, len(actions))
        earlier = take(observations, slice(-span))
        later = take(observations, slice(span, None))
        predicted = earlier  # from every start at once
        for step in range(span):
            predicted = model(predicted, actions[step : step + batch_size(earlier)])
        misses.append(_flat_differences(later, predicted))
        changes.append(_flat_differences(later, earlier))
    return np.linalg.norm(np.vstack(misses), axis=0), np.linalg.norm(np.vstack(changes), axis=0)


def _flat_differences(batch: Nested, other: Nested) -> Array:
    columns = []

    def add(part: Array, other_part: Array) -> None:
        exact_type = np.result_type(part, other_part, np.float32)  # so that pixels do not wrap
        columns.append(np.subtract(part, other_part, dtype=exact_type).reshape(len(part), -1))

    each_array(add, batch, other)
    return np.hstack(columns)


def mean_error(errors: Array) -> float:
    """The mean of a fitted model's errors, without the zeros of entries that never change.

    Impacts spoil a few entries even of a useful model, so the largest would mislead.
    """
    return float(errors.sum() / max((errors > 0).sum(), 1))


def error_table(kind: str, errors: Array, errors_ahead: Array) -> Table:
    rows = [
        [str(entry), f"{errors[entry]:.1%}", f"{errors_ahead[entry]:.1%}"]
        for entry in range(len(errors))
    ]
    title = f"A {kind} model's error over the true change, on rollouts that it was not fitted to"
    return Table(title, ["observation", "1 step", f"{AHEAD} steps"], rows)
