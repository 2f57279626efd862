"""What a table's columns are called, and how their numbers behave."""

import re

import numpy as np

from ncs_gym.checks import Array, InputError
from ncs_gym.traces.grid import Grid

LATENCY = re.compile(r"rtt|latenc|latenz|delay|round.?trip|\bping|\bowd|laufzeit|response.?time")
NOT_LATENCY = re.compile(r"jitter|variation|stamp|\b(id|no|number|count)\b")
SEQUENCE = re.compile(r"\b(seq\w*|(packet|pkt|ping) ?(id|no|nr|num\w*)|packet$)\b")
COUNT = re.compile(
    r"\b(counts?|freq\w*|probability|prob|share|occurrences|anzahl|packets|samples)\b"
)
CLOCK = re.compile(r"time|stamp|epoch|sent|zeit|^ts?\b")
_UNIT_NAMES = {
    "ms": r"ms|msecs?|millis\w*",
    "us": r"us|µs|usecs?|micros\w*",
    "ns": r"ns|nsecs?|nanos\w*",
    "s": r"s|secs?|seconds?",
}


class Columns:
    """A grid's columns, read as far as they are numbers."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.names = [re.sub(r"[\W_]+", " ", name).strip() for name in grid.names]
        self._read: dict[int, Array | None] = {}

    def named(self, pattern: re.Pattern[str]) -> list[int]:
        return [column for column, name in enumerate(self.names) if pattern.search(name)]

    def complete(self, column: int) -> Array | None:
        """The column, if every row has a number in it."""
        if column not in self._read:
            try:
                values = self.grid.numbers(column)[0]
                self._read[column] = None if np.isnan(values).any() else values
            except InputError:
                self._read[column] = None
        return self._read[column]

    def rises(self, column: int) -> bool:
        values = self.complete(column)
        return values is not None and len(values) > 1 and (np.diff(values) > 0).mean() >= 0.75

    def counts_up(self, column: int) -> bool:
        """Whether it looks like packet numbers: whole, and mostly one more than the row before."""
        values = self.complete(column)
        if values is None or len(values) < 2 or (values != values.round()).any():
            return False
        return self.rises(column) and (np.diff(values) == 1).mean() >= 0.5

    def unit(self, column: int) -> str | None:
        name = self.names[column] if self.names else ""
        for unit, spellings in _UNIT_NAMES.items():
            if re.search(rf"(?:\b|rtt|latency|delay|time)(?:{spellings})\b", name):
                return unit
        return None

    def label(self, column: int) -> str:
        return repr(self.grid.names[column]) if self.names else str(column + 1)
