"""What a table's columns are called, how their numbers behave, and which holds the latency."""

import re
from functools import cache, cached_property
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from ncs_gym.checks import Array, InputError, as_integer, unknown
from ncs_gym.traces.cells import UNITS_MS, is_comment, is_loss_mark, is_number, is_word, split_line
from ncs_gym.traces.grid import Grid
from ncs_gym.traces.hosts import is_host
from ncs_gym.traces.stamps import milliseconds

# These patterns are searched for in `Columns.names`.
LATENCY = re.compile(r"rtt|latenc|latenz|delay|round.?trip|\bping|\bowd|laufzeit|response.?time")
_NOT_LATENCY = re.compile(
    r"jitter|variation|stamp|size|bytes|thread|interval"
    r"|\b(id|no|number|count|len|length|ttl|port|loss|lost|status|var|std|stddev|mdev)\b"
)
_NUMBER = r"(id|no|nr|num|number)"
SEQUENCE = re.compile(rf"\b(seq(uence)?( ?{_NUMBER})?|(packet|pkt|ping) ?{_NUMBER}|packet)$")
COUNT = re.compile(
    r"\b(counts?|freq\w*|probability|prob|share|occurrences|anzahl|packets|samples|hits)\b"
)
CLOCK = re.compile(r"time|stamp|epoch|sent|zeit|^ts?\b")
_SENDING = re.compile(r"\b(sen[dt]|tx|pub|publish|transmit|depart)")
_RECEIVING = re.compile(r"\b(recv|receiv|rcv|rx|sub|arriv)")
_POINT_IN_TIME = re.compile(r"time|stamp|\bts?\b|\bat\b")
_SAYS_NOTHING = re.compile(
    r"(time|zeit|values?|duration|elapsed|data|result|[xy]|unnamed \d+|\d*)$"
)
_UNIT_NAMES = {
    "ms": r"ms|msecs?|millis\w*",
    "us": r"us|µs|usecs?|micros\w*",
    "ns": r"ns|nsecs?|nanos\w*",
    "s": r"s|secs?|seconds?",
}

# Unix times from the year 2001 to the year 2286.
_EARLIEST_UNIX_MS = 1e12
_LATEST_UNIX_MS = 1e13
_CELLS_TO_TELL_DATES = 100
_FEW_ROWS = 20  # fewer may look like a counter by chance


class Columns:
    """A grid's columns, which are known by their index from 0.

    Attributes:
        grid: The whole table.
        head: The table's first rows, which alone decide what kind each column is.
        names: The header's cells with spaces for their punctuation, or empty without a header.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.head = grid.head()
        self.names = [re.sub(r"[\W_]+", " ", name).strip() for name in grid.names]
        self.complete = cache(self._complete)

    def named(self, *patterns: re.Pattern[str]) -> list[int]:
        """The columns whose name fits one of the patterns."""
        return [
            column
            for column, name in enumerate(self.names)
            if any(pattern.search(name) for pattern in patterns)
        ]

    def other_than(self, column: int) -> list[int]:
        return [other for other in range(self.grid.width) if other != column]

    def find(self, option: str) -> int:
        """A column's index, by its name (a unit in brackets is optional) or number from 1."""
        spelling = option.lower().strip()
        names = self.grid.names
        without_units = [re.sub(r"\s*[(\[].*", "", name) for name in names]
        for spellings in (names, without_units):
            if spellings.count(spelling) == 1:
                return spellings.index(spelling)
        if spelling.isdecimal():
            name = "column (counted from 1)"
            return as_integer(name, int(spelling), low=1, high=self.grid.width) - 1
        numbers = [str(column + 1) for column in range(self.grid.width)]
        raise unknown("column", option, names or numbers)

    def chosen(self, option: str | None, default: list[int]) -> list[int]:
        """What an option such as --host-column selects: one column, or "none"."""
        if option is None:
            return default
        if option.lower() == "none":
            return []
        return [self.find(option)]

    def label(self, column: int) -> str:
        """A column's name, or its number if the name is not unique, as a flag takes it."""
        name = self.grid.names[column] if self.names else ""
        if name and self.grid.names.count(name) == 1:
            return repr(name)
        return str(column + 1)

    def unit(self, column: int) -> str | None:
        """The unit that the column's name spells out, if any."""
        name = self.names[column] if self.names else ""
        for unit, spellings in _UNIT_NAMES.items():
            if re.search(rf"(?:\b|rtt|latency|delay|time)(?:{spellings})\b", name):
                return unit
        return None

    @cached_property
    def numeric(self) -> list[int]:
        """The columns with a number in them.

        This works also in a table with a damaged line, for the message that refuses it.
        """
        lines = [line for line in self.head.rows if not is_comment(line)]
        rows = [split_line(line, self.grid.delimiter) for line in lines]
        by_column = list(zip_longest(*rows, fillvalue=""))[: self.grid.width]
        return [column for column, cells in enumerate(by_column) if any(map(is_number, cells))]

    def _complete(self, column: int) -> Array | None:
        """The column's first rows, if every one has a number in it."""
        try:
            values = self.head.numbers(column)
        except InputError:
            return None
        return None if np.isnan(values).any() else values

    def rises(self, column: int) -> bool:
        """Whether most of the column's numbers are larger than the one before."""
        values = self.complete(column)
        if values is None or len(values) < 2:
            return False
        return (np.diff(values) > 0).mean() >= 0.75

    def counts_up(self, column: int) -> bool:
        """Whether the column looks like packet numbers: whole, and mostly rising by one."""
        values = self.complete(column)
        if values is None or len(values) < 2 or (values != values.round()).any():
            return False
        # A counter starts at its lowest number, unless it is so high that it wraps around.
        falls_without_wrap = values[0] > values.min() and values.max() < 2**15
        if len(values) < _FEW_ROWS and falls_without_wrap:
            return False
        return self.rises(column) and (np.diff(values) == 1).mean() >= 0.5

    def words(self, column: int) -> set[str]:
        """The cells in the column's first rows that are no numbers, stamps or marks of loss."""
        return {cell.lower() for cell in set(self.head.filled(column)) if is_word(cell)}

    def times_ms(
        self, column: int, unit: str | None = None, *, all_rows: bool = False
    ) -> Array | None:
        """The column's times in ms, or None if the column is no clock.

        A clock has date-times, or numbers in a unit that is named or is that of a Unix time.
        """
        grid = self.grid if all_rows else self.head
        cells = grid.filled(column)
        if any(":" in cell for cell in cells[:_CELLS_TO_TELL_DATES]):
            times = np.array([milliseconds(cell.lower()) for cell in cells])
            return None if np.isnan(times).all() else times
        try:
            values = grid.numbers(column)
        except InputError:
            return None
        unit = _unit_of_unix_times(values) or unit or self.unit(column)
        return values * UNITS_MS[unit] if unit else None

    def is_date(self, column: int) -> bool:
        """Whether the column holds date-times or Unix times."""
        first_cells = self.head.filled(column)[:_CELLS_TO_TELL_DATES]
        cells = [cell for cell in first_cells if not is_loss_mark(cell)]
        if cells and all(not is_word(cell) and not is_number(cell) for cell in cells):
            return True
        times = self.times_ms(column)
        return times is not None and bool(np.nanmax(times, initial=0) > _EARLIEST_UNIX_MS)


def _unit_of_unix_times(values: Array) -> str | None:
    largest = np.nanmax(values, initial=0)
    for unit, in_ms in UNITS_MS.items():
        if _EARLIEST_UNIX_MS < largest * in_ms < _LATEST_UNIX_MS:
            return unit
    return None


class Clocks(NamedTuple):
    """The columns of send and receive times, whose difference is the latency."""

    sent: int
    received: int


def send_and_receive(columns: Columns) -> Clocks | None:
    sent = _clocks_named(columns, _SENDING)
    received = _clocks_named(columns, _RECEIVING)
    if len(sent) == len(received) == 1 and sent != received:
        return Clocks(sent[0], received[0])
    return None


def _clocks_named(columns: Columns, pattern: re.Pattern[str]) -> list[int]:
    timed = columns.named(_POINT_IN_TIME)
    return [
        column
        for column in columns.named(pattern)
        if column in timed or columns.unit(column) or columns.is_date(column)
    ]


def latency_column(columns: Columns) -> int:
    """The column of latencies. That takes evidence: its name, or a file that says nothing else."""
    named = named_latencies(columns)
    if len(named) > 1:
        listed = ", ".join(map(columns.label, named))
        raise InputError(f"several columns may hold the latency: pass --column ({listed})")
    if named:
        return named[0]
    candidates = [column for column in range(columns.grid.width) if _is_candidate(columns, column)]
    if len(candidates) == 1 and _says_nothing_else(columns, candidates[0]):
        return candidates[0]
    raise InputError(
        "none of its columns is named as a latency, as rtt_ms would be. If one holds it, pass "
        "--column. If two hold times, name them send_time and recv_time in a header line"
    )


def named_latencies(columns: Columns) -> list[int]:
    """The columns that are named as a latency, and may be one."""
    named = []
    for column in columns.named(LATENCY):
        if _is_something_else(columns, column):
            continue
        numbers_the_pings = columns.names[column] == "ping" and columns.counts_up(column)
        if not numbers_the_pings:
            named.append(column)
    return named


def _is_something_else(columns: Columns, column: int) -> bool:
    return column in columns.named(_NOT_LATENCY, SEQUENCE) or columns.is_date(column)


def _is_candidate(columns: Columns, column: int) -> bool:
    """Whether the column may be the latency. Clocks and counters rise; labels have no digits."""
    if _is_something_else(columns, column) or column in columns.named(COUNT):
        return False
    if columns.grid.width == 1:
        return True
    return column in columns.numeric and not _is_clock_or_counter(columns, column)


def _is_clock_or_counter(columns: Columns, column: int) -> bool:
    """Whether the column rises like a clock. A few rows may by chance, so must rise evenly."""
    values = columns.complete(column)
    if values is None or not columns.rises(column):
        return False
    steps = np.diff(values)
    rises_evenly = np.ptp(steps) < 0.25 * np.median(steps) or columns.counts_up(column)
    enough_rows = 7 if steps.min() > 0 else _FEW_ROWS
    return rises_evenly or len(values) >= enough_rows or column in columns.named(CLOCK)


def _says_nothing_else(columns: Columns, column: int) -> bool:
    """Whether nothing in the table speaks against reading the column as the latency."""
    cells = columns.head.filled(column)
    cells_are_in_ms = any(cell.endswith("ms") for cell in cells)
    if columns.names:
        if column in columns.named(_SENDING, _RECEIVING):
            return False
        is_neutral = _SAYS_NOTHING.match(columns.names[column]) is not None
        return is_neutral or columns.unit(column) is not None or cells_are_in_ms
    if cells_are_in_ms:
        return True
    others = columns.other_than(column)
    if not all(is_host(word) for other in others for word in columns.words(other)):
        return False
    if others and len(cells) > 2 and len(set(cells)) == 1:  # a size or a port
        return False
    return _agrees_with_clocks(columns, column)


def _agrees_with_clocks(columns: Columns, column: int) -> bool:
    """Whether the column is the difference of two clocks, if any: in some unit, within 1 ms."""
    dated = [other for other in columns.other_than(column) if columns.is_date(other)]
    clocks = [times for times in map(columns.times_ms, dated) if times is not None]
    if len(clocks) < 2:
        return True
    values = columns.head.numbers(column)
    spans = clocks[1] - clocks[0]
    return any(np.nanmedian(abs(values * in_ms - spans)) <= 1 for in_ms in UNITS_MS.values())
