"""Finds the latencies in a table, and puts them in the order sent."""

import re

import numpy as np

from ncs_gym.checks import Array, InputError, as_integer, unknown
from ncs_gym.traces.cells import UNITS_MS
from ncs_gym.traces.columns import CLOCK, COUNT, LATENCY, NOT_LATENCY, SEQUENCE, Columns
from ncs_gym.traces.grid import Grid
from ncs_gym.traces.histogram import is_histogram, read_histogram
from ncs_gym.traces.trace import Trace, check_packet_count, in_sending_order, unwrap


def read_table(
    grid: Grid, column: str | int | None, unit: str | None, histogram: bool | None
) -> Trace:
    columns = Columns(grid)
    if histogram is None:
        histogram = is_histogram(columns, column)
    if column is not None:
        place = _named_column(columns, column)
    elif histogram and not columns.named(LATENCY):
        place = int(columns.named(COUNT) == [0] and grid.width > 1)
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
        return read_histogram(columns, place, latencies, f"a histogram, {source}", notes)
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
    found = [c for c in columns.named(LATENCY) if c not in columns.named(NOT_LATENCY)]
    found = [column for column in found if column not in columns.named(SEQUENCE)]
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
    named = column in columns.named(SEQUENCE) or column in columns.named(NOT_LATENCY)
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


def _sequence_column(columns: Columns, others: list[int]) -> int | None:
    if not columns.names:
        return next((column for column in others if columns.counts_up(column)), None)
    return next((column for column in columns.named(SEQUENCE) if column in others), None)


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
    for column in [c for c in others if not columns.names or c in columns.named(CLOCK)][:3]:
        values = columns.complete(column)
        if values is not None and columns.rises(column):
            epochs = [unit for unit, ms in UNITS_MS.items() if 1e12 < values[0] * ms < 1e13]
            if unit := columns.unit(column) or next(iter(epochs), None):
                return float(np.median(np.diff(values))) * UNITS_MS[unit]
    return None
