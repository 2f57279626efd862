"""Finds the latencies in a table, or the bins of a histogram."""

import re

import numpy as np

from ncs_gym.checks import Array, InputError, as_integer, unknown
from ncs_gym.system.traces.cells import UNITS_MS
from ncs_gym.system.traces.grid import Grid
from ncs_gym.system.traces.trace import Trace, check_packet_count, in_sending_order, unwrap

_LATENCY = re.compile(r"rtt|latenc|latenz|delay|round.?trip|\bping|\bowd|laufzeit|response.?time")
_NOT_LATENCY = re.compile(r"jitter|variation|stamp|\b(id|no|number|count)\b")
_SEQUENCE = re.compile(r"\b(seq\w*|(packet|pkt|ping) ?(id|no|nr|num\w*)|packet$)\b")
_COUNT = re.compile(
    r"\b(counts?|freq\w*|probability|prob|share|occurrences|anzahl|packets|samples)\b"
)
_CLOCK = re.compile(r"time|stamp|epoch|sent|zeit|^ts?\b")
_UNIT_NAMES = {
    "ms": r"ms|msecs?|millis\w*",
    "us": r"us|µs|usecs?|micros\w*",
    "ns": r"ns|nsecs?|nanos\w*",
    "s": r"s|secs?|seconds?",
}
_HISTOGRAM_OR_NOT = (
    "its columns could be latency and count, or packet and latency: "
    "pass --histogram or --no-histogram"
)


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


def read_table(
    grid: Grid, column: str | int | None, unit: str | None, histogram: bool | None
) -> Trace:
    columns = Columns(grid)
    if histogram is None:
        histogram = _is_histogram(columns, column)
    if column is not None:
        place = _named_column(columns, column)
    elif histogram and not columns.named(_LATENCY):
        place = int(columns.named(_COUNT) == [0] and grid.width > 1)
    else:
        place = _latency_column(columns)
    values, cell_unit = grid.numbers(place)
    if not len(values):
        raise InputError("it has no rows of data")
    check_packet_count(len(values))
    if (wrong := values[(values < 0) & (values != -1)]).size:
        raise InputError(
            f"column {columns.label(place)} holds the negative latency {wrong[0]:g}, and only -1 "
            "marks a loss: correct the clocks' offset, or name another column with --column"
        )
    values = np.where(values == -1, np.nan, values)
    notes: list[str] = []
    unit = cell_unit or unit or columns.unit(place) or _assumed_unit(values, notes)
    latencies = values * UNITS_MS[unit]
    source = f"column {columns.label(place)} in {unit}"
    if histogram:
        return _histogram(columns, place, latencies, f"a histogram, {source}", notes)
    others = [other for other in range(grid.width) if other != place]
    sequence = _sequence_column(columns, others)
    spacing = _spacing(columns, [other for other in others if other != sequence])
    if sequence is not None:
        latencies = _by_sequence(columns, sequence, latencies, notes)
    return Trace(latencies, f"a table, {source}", spacing_ms=spacing, notes=notes)


def _named_column(columns: Columns, column: str | int) -> int:
    names, wanted = columns.grid.names, str(column).lower().strip()
    for spellings in (names, [re.sub(r"\s*[(\[].*", "", name) for name in names]):
        if spellings.count(wanted) == 1:
            return spellings.index(wanted)
    if wanted.isdecimal():
        return as_integer("column (counted from 1)", int(wanted), 1, columns.grid.width) - 1
    raise unknown("column", column, names or [str(n + 1) for n in range(columns.grid.width)])


def _latency_column(columns: Columns) -> int:
    grid = columns.grid
    found = [c for c in columns.named(_LATENCY) if c not in columns.named(_NOT_LATENCY)]
    found = [column for column in found if column not in columns.named(_SEQUENCE)]
    if not found:
        found = [c for c in range(grid.width) if _could_be_latency(columns, c)]
    if grid.width == 1:
        return 0
    if len(found) != 1:
        options = ", ".join(columns.label(column) for column in found or range(grid.width))
        raise InputError(
            f"it is not clear which column holds the latency: pass --column ({options})"
        )
    return found[0]


def _could_be_latency(columns: Columns, column: int) -> bool:
    """Clocks and counters rise, and labels have no digits."""
    cells = [cell for cell in columns.grid.cells(column)[:1000] if cell]
    numeric = any(
        re.fullmatch(r"[<'\s]*[-+]?[\d.,' ]+(e[-+]?\d+)?\s*\D{0,2}", c.lower()) for c in cells
    )
    named = column in columns.named(_SEQUENCE) or column in columns.named(_NOT_LATENCY)
    return numeric and not named and not columns.rises(column)


def _assumed_unit(values: Array, notes: list[str]) -> str:
    arrived = values[values > 0]
    median = np.median(arrived) if arrived.size else 1.0
    if not 1 <= median <= 5000:
        raise InputError(
            f"it names no unit, and its median latency of {median:g} need not be in milliseconds: "
            f"pass --unit ({', '.join(UNITS_MS)})"
        )
    notes.append("The file names no unit, so milliseconds are assumed; --unit changes that.")
    return "ms"


def _is_histogram(columns: Columns, chosen: str | int | None) -> bool:
    if columns.names and columns.named(_COUNT) and columns.grid.width <= 3:
        # A column 'count' that counts up is a packet number.
        counter = columns.named(_COUNT)[0]
        if counter == 0 and columns.rises(0) and not columns.counts_up(0):
            raise InputError(_HISTOGRAM_OR_NOT)
        return columns.grid.width > 1 and not columns.counts_up(counter)
    edges, counts = (columns.complete(column) for column in (0, min(1, columns.grid.width - 1)))
    if columns.names or columns.grid.width != 2 or edges is None or counts is None:
        return False
    steps = np.diff(edges)
    if (
        len(edges) < 3
        or steps.min() <= 0
        or counts.min() < 0
        or str(chosen) == "2"
        or edges[0] > 1e5
    ):
        return False
    if (counts != counts.round()).any() and abs(counts.sum() - 1) > 1e-3:
        return False
    # No latency is 0, and no clock or packet number steps so evenly through fractions.
    if counts.min() == 0 and not columns.counts_up(0) and np.ptp(steps) < 0.02 * steps.min():
        return True
    raise InputError(_HISTOGRAM_OR_NOT)


def _histogram(columns: Columns, place: int, edges: Array, source: str, notes: list[str]) -> Trace:
    others = [column for column in range(columns.grid.width) if column != place]
    found = [column for column in columns.named(_COUNT) if column != place][:1] or others[-1:]
    if not found:
        raise InputError("a histogram needs two columns, latency and count")
    counts = columns.grid.numbers(found[0])[0]
    if np.isnan(counts).any() or counts.min() < 0 or not counts.any():
        raise InputError("a histogram's counts must all be given, not negative, and not all 0")
    if len(others) == 2 and (upper := columns.complete(sum(others) - found[0])) is not None:
        lower = columns.grid.numbers(place)[0]
        if len(upper) > 1 and np.array_equal(upper[:-1], lower[1:]):
            notes.append("Each bin counts at its centre.")
            scale = edges.max() / lower.max()
            return Trace((lower + upper) / 2 * scale, source, counts, notes=notes)
    # A last row that counts nothing only closes the last bin, so the rows are lower edges.
    if len(edges) > 1 and counts[-1] == 0 and (np.diff(edges) > 0).all():
        notes.append("Rows are read as lower bin edges, and each bin counts at its centre.")
        return Trace((edges[:-1] + edges[1:]) / 2, source, counts[:-1], notes=notes)
    notes.append("Each row's count is taken at exactly its latency.")
    return Trace(edges, source, counts, notes=notes)


def _sequence_column(columns: Columns, others: list[int]) -> int | None:
    if not columns.names:
        return next((column for column in others if columns.counts_up(column)), None)
    return next((column for column in columns.named(_SEQUENCE) if column in others), None)


def _by_sequence(columns: Columns, column: int, latencies: Array, notes: list[str]) -> Array:
    numbers = columns.grid.numbers(column)[0]
    label = columns.label(column)
    if not ((numbers == numbers.round()) & (np.abs(numbers) < 2**53)).all():
        raise InputError(f"column {label} must give every row a whole packet number: mend it")
    numbers = unwrap(numbers.astype(np.int64))
    repeats = len(numbers) - len(np.unique(numbers))
    rising = np.diff(numbers, prepend=numbers[0] - 1) > 0
    again = np.ones(len(numbers), bool)
    again[np.unique(numbers, return_index=True)[1]] = False
    if (again[2:] & again[1:-1] & again[:-2] & rising[2:] & rising[1:-1]).any():
        raise InputError(f"the packet numbers in column {label} start again: keep one run a file")
    ordered = in_sending_order(numbers, latencies)
    if gaps := len(ordered) - len(numbers) + repeats:
        notes.append(f"{gaps:,} packet numbers are missing from column {label}, and count as lost.")
    if repeats:
        notes.append(f"{repeats:,} rows repeat a packet number; the first reply counts.")
    return ordered


def _spacing(columns: Columns, others: list[int]) -> float | None:
    """From the first clock whose unit is named, or plain from its size as a Unix time."""
    for column in [c for c in others if not columns.names or c in columns.named(_CLOCK)][:3]:
        values = columns.complete(column)
        if values is not None and columns.rises(column):
            epochs = [unit for unit, ms in UNITS_MS.items() if 1e12 < values[0] * ms < 1e13]
            if unit := columns.unit(column) or next(iter(epochs), None):
                return float(np.median(np.diff(values))) * UNITS_MS[unit]
    return None
