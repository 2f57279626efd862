"""What both kinds of model are fitted to, and judged on."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.reports.tables import Table

AHEAD = 10
"""The steps after which a model's `errors_ahead` are measured."""


class Trajectory(NamedTuple):
    observations: Array
    actions: Array
    """Between the observations, so one fewer. Both have a flat row for each step."""


def inputs_and_changes(trajectories: Sequence[Trajectory]) -> tuple[Array, Array]:
    """For every step, a row [observation, action] and the observation's change."""
    inputs = [np.hstack([observations[:-1], actions]) for observations, actions in trajectories]
    changes = [np.diff(observations, axis=0) for observations, _ in trajectories]
    return np.vstack(inputs), np.vstack(changes)


def column_scales(rows: Array) -> Array:
    """Each column's standard deviation, or 1 for a constant one."""
    return np.where(np.ptp(rows, axis=0) > 0, rows.std(axis=0), 1)


def errors_after(
    steps: int, model: Callable[[Array, Array], Array], trajectories: Sequence[Trajectory]
) -> Array:
    """For each entry: the size of the error after so many steps, over that of the true change."""
    misses = []
    changes = []
    for observations, actions in trajectories:
        span = min(steps, len(actions))
        predicted = observations[:-span]  # from every start at once
        for step in range(span):
            predicted = model(predicted, actions[step : step + len(predicted)])
        misses.append(observations[span:] - predicted)
        changes.append(observations[span:] - observations[:-span])
    missed = np.linalg.norm(np.vstack(misses), axis=0)
    changed = np.linalg.norm(np.vstack(changes), axis=0)
    return np.divide(missed, changed, out=np.zeros(len(missed)), where=changed > 0)


def error_table(kind: str, errors: Array, errors_ahead: Array) -> Table:
    rows = [
        [str(entry), f"{errors[entry]:.1%}", f"{errors_ahead[entry]:.1%}"]
        for entry in range(len(errors))
    ]
    title = f"A {kind} model's error over the true change, on rollouts that it was not fitted to"
    return Table(title, ["observation", "1 step", f"{AHEAD} steps"], rows)
