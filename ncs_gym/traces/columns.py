"""What a table's columns are called, and how their numbers behave."""

import re
from functools import cache, cached_property
from itertools import zip_longest

import numpy as np

from ncs_gym.checks import Array, InputError, as_integer, unknown
from ncs_gym.traces.cells import UNITS_MS, is_comment, is_loss_mark, is_number, is_word, split_line
from ncs_gym.traces.grid import Grid
from ncs_gym.traces.stamps import milliseconds

LATENCY = re.compile(r"rtt|latenc|latenz|delay|round.?trip|\bping|\bowd|laufzeit|response.?time")
NOT_LATENCY = re.compile(
    r"jitter|variation|stamp|size|bytes|thread|interval"
    r"|\b(id|no|number|count|len|length|ttl|port|loss|lost|status|var|std|stddev|mdev)\b"
)
_NUMBER = r"(id|no|nr|num|number)"
SEQUENCE = re.compile(rf"\b(seq(uence)?( ?{_NUMBER})?|(packet|pkt|ping) ?{_NUMBER}|packet)$")
COUNT = re.compile(
    r"\b(counts?|freq\w*|probability|prob|share|occurrences|anzahl|packets|samples|hits)\b"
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
        self.grid, self.head = grid, grid.head()
        self.names = [re.sub(r"[\W_]+", " ", name).strip() for name in grid.names]
        self.complete = cache(self._complete)

    def named(self, pattern: re.Pattern[str]) -> list[int]:
        return [column for column, name in enumerate(self.names) if pattern.search(name)]

    def find(self, column: str) -> int:
        """By its name, with or without a unit in brackets, or by its number from 1."""
        names, wanted = self.grid.names, column.lower().strip()
        for spellings in (names, [re.sub(r"\s*[(\[].*", "", name) for name in names]):
            if spellings.count(wanted) == 1:
                return spellings.index(wanted)
        if wanted.isdecimal():
            return as_integer("column (counted from 1)", int(wanted), 1, self.grid.width) - 1
        raise unknown("column", column, names or [str(n + 1) for n in range(self.grid.width)])

    def chosen(self, column: str | None, unless_given: list[int]) -> list[int]:
        if column is None:
            return unless_given
        return [] if column.lower() == "none" else [self.find(column)]

    @cached_property
    def numeric(self) -> list[int]:
        """Also in a table with a damaged line, for the message that refuses it."""
        rows = [
            split_line(line, self.grid.delimiter) for line in self.head.rows if not is_comment(line)
        ]
        by_column = list(zip_longest(*rows, fillvalue=""))[: self.grid.width]
        return [column for column, cells in enumerate(by_column) if any(map(is_number, cells))]

    def _complete(self, column: int) -> Array | None:
        """The column's first rows, if every one has a number in it."""
        try:
            values = self.head.numbers(column)[0]
        except InputError:
            return None
        return None if np.isnan(values).any() else values

    def rises(self, column: int) -> bool:
        values = self.complete(column)
        return values is not None and len(values) > 1 and (np.diff(values) > 0).mean() >= 0.75

    def counts_up(self, column: int) -> bool:
        """Whether it looks like packet numbers: whole, and mostly one more than the row before."""
        values = self.complete(column)
        if values is None or len(values) < 2 or (values != values.round()).any():
            return False
        if len(values) < 20 and values[0] > values.min() and values.max() < 2**15:  # chance
            return False
        return self.rises(column) and (np.diff(values) == 1).mean() >= 0.5

    def words(self, column: int) -> set[str]:
        """In its first rows, the cells that are no numbers, stamps or marks of loss."""
        return {cell.lower() for cell in set(self.head.filled(column)) if is_word(cell)}

    def times_ms(
        self, column: int, unit: str | None = None, *, whole: bool = False
    ) -> Array | None:
        """The column as a clock: date-times, or numbers in a unit that is named or is that of a
        Unix time. None if it is no such thing. Only the first rows, unless `whole`."""
        grid = self.grid if whole else self.head
        cells = grid.filled(column)
        if any(":" in cell for cell in cells[:100]):
            times = np.array([milliseconds(cell.lower()) for cell in cells])
            return None if np.isnan(times).all() else times
        try:
            values = grid.numbers(column)[0]
        except InputError:
            return None
        largest = np.nanmax(values, initial=0)
        epochs = (name for name, ms in UNITS_MS.items() if 1e12 < largest * ms < 1e13)
        unit = next(epochs, None) or unit or self.unit(column)
        return values * UNITS_MS[unit] if unit else None

    def is_date(self, column: int) -> bool:
        """Whether it holds date-times or Unix times."""
        cells = [cell for cell in self.head.filled(column)[:100] if not is_loss_mark(cell)]
        if cells and all(not is_word(cell) and not is_number(cell) for cell in cells):
            return True
        times = self.times_ms(column)
        return times is not None and bool(np.nanmax(times, initial=0) > 1e12)

    def unit(self, column: int) -> str | None:
        name = self.names[column] if self.names else ""
        for unit, spellings in _UNIT_NAMES.items():
            if re.search(rf"(?:\b|rtt|latency|delay|time)(?:{spellings})\b", name):
                return unit
        return None

    def label(self, column: int) -> str:
        """As a flag takes it."""
        name = self.grid.names[column] if self.names else ""
        return repr(name) if name and self.grid.names.count(name) == 1 else str(column + 1)
