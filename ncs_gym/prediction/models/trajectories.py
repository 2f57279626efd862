"""What both kinds of model are fitted to, and judged on."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.reports.tables import Table

AHEAD = 10


class Trajectory(NamedTuple):
    observations: Array
    actions: Array
    """Between the observations, so one fewer. Both have a flat row for each step."""


def errors_after(
    steps: int, model: Callable[[Array, Array], Array], rollouts: Sequence[Trajectory]
) -> Array:
    """For each entry: the size of the error after so many steps, over that of the true change."""
    misses, changes = [], []
    for seen, actions in rollouts:
        span = min(steps, len(actions))
        predicted = seen[:-span]
        for step in range(span):
            predicted = model(predicted, actions[step : step + len(predicted)])
        misses.append(seen[span:] - predicted)
        changes.append(seen[span:] - seen[:-span])
    missed, changed = (np.linalg.norm(np.vstack(rows), axis=0) for rows in (misses, changes))
    return np.divide(missed, changed, out=np.zeros(len(missed)), where=changed > 0)


def error_table(kind: str, errors: Array, errors_ahead: Array) -> Table:
    pairs = enumerate(zip(errors, errors_ahead, strict=True))
    rows = [[str(entry), f"{now:.1%}", f"{ahead:.1%}"] for entry, (now, ahead) in pairs]
    title = f"A {kind} model's error over the true change, on rollouts that it was not fitted to"
    return Table(title, ["observation", "1 step", f"{AHEAD} steps"], rows)
