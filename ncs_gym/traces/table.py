"""Finds the latencies in a table, and puts them in the order sent."""

import numpy as np

from ncs_gym.checks import Array, InputError
from ncs_gym.traces.cells import UNITS_MS
from ncs_gym.traces.columns import CLOCK, COUNT, LATENCY, SEQUENCE, Columns
from ncs_gym.traces.grid import Grid
from ncs_gym.traces.histogram import is_histogram, read_histogram
from ncs_gym.traces.kinds import unread_kind
from ncs_gym.traces.labels import failed_rows, rows_of_host
from ncs_gym.traces.latency_column import by_name, latency_column, named_column, send_and_receive
from ncs_gym.traces.stamps import spacing
from ncs_gym.traces.trace import Trace, check_packet_count, in_sending_order, unwrap


def read_table(
    grid: Grid, column: str | int | None, unit: str | None, histogram: bool | None, host: str | None
) -> Trace:
    columns, notes = Columns(grid), list[str]()
    if histogram or (histogram is None and is_histogram(columns, column)):
        place = _bin_column(columns) if column is None else named_column(columns, column)
        edges, source = _latencies(columns, place, unit, notes)
        return read_histogram(columns, place, edges, f"a histogram, {source}", notes)
    clocks = None if column is not None or by_name(columns) else send_and_receive(columns)
    if clocks:
        place = clocks[1]
        latencies, source = _differences(columns, *clocks, unit, notes)
    else:
        place = latency_column(columns) if column is None else named_column(columns, column)
        latencies, source = _latencies(columns, place, unit, notes)
    others = [other for other in range(grid.width) if other != place]
    rows = rows_of_host(columns, others, host)
    for status, failed in failed_rows(columns, others, latencies).items():
        latencies = np.where(failed, np.nan, latencies)
        source += f", with losses from column {columns.label(status)}"
    latencies = latencies[rows]
    if (zeros := np.count_nonzero(latencies == 0)) and (latencies > 5).sum() > (
        latencies > 0
    ).sum() / 2:
        notes.append(
            f"{zeros:,} rows have the latency 0, and count as replies. Write -1 for a loss."
        )
    sequence = _sequence_column(columns, others)
    every = _spacing(columns, [other for other in others if other != sequence], rows)
    if sequence is not None:
        latencies = _by_sequence(columns, sequence, rows, latencies, notes)
    elif clocks:
        latencies = latencies[np.argsort(_times(columns, clocks[0], unit)[rows], kind="stable")]
    source = f"a table, {source}{'' if host is None else f', for {host}'}"
    return Trace(latencies, source, spacing_ms=every, notes=notes, one_way=bool(clocks))


def _bin_column(columns: Columns) -> int:
    if found := [c for c in columns.named(LATENCY) if c not in columns.named(COUNT)]:
        return found[0]
    return int(columns.named(COUNT) == [0] and columns.grid.width > 1)


def _latencies(
    columns: Columns, place: int, unit: str | None, notes: list[str]
) -> tuple[Array, str]:
    """In ms, and where they come from."""
    values, cell_unit = columns.grid.numbers(place)
    if not len(values):
        raise InputError("it has no rows of data")
    check_packet_count(len(values))
    if (wrong := values[(values < 0) & (values != -1)]).size:
        raise InputError(
            f"column {columns.label(place)} holds the negative latency {wrong[0]:g}, and only -1 "
            "marks a loss: write -1 for each, or correct the clocks' offset"
        )
    values = np.where(values == -1, np.nan, values)
    unit = cell_unit or unit or columns.unit(place) or _assumed_unit(values, notes)
    return values * UNITS_MS[unit], f"column {columns.label(place)} in {unit}"


def _times(columns: Columns, column: int, unit: str | None) -> Array:
    if (times := columns.times_ms(column, unit, whole=True)) is None:
        columns.grid.numbers(column)  # which names a bad cell
        raise InputError(
            f"the times in column {columns.label(column)} have no unit: "
            f"pass --unit ({', '.join(UNITS_MS)})"
        )
    return times


def _differences(
    columns: Columns, sending: int, receiving: int, unit: str | None, notes: list[str]
) -> tuple[Array, str]:
    sent, received = (_times(columns, column, unit) for column in (sending, receiving))
    check_packet_count(len(sent))
    source = f"column {columns.label(receiving)} minus column {columns.label(sending)}"
    # A float holds a Unix time to a quarter of a microsecond.
    latencies = np.where(received > 0, received - sent, np.nan).round(3)
    if np.isnan(sent).any():
        raise InputError(f"column {columns.label(sending)} must give every row a time: mend it")
    if (latencies < 0).any():
        raise InputError(
            f"{source} is {np.nanmin(latencies):g} ms in a row: correct the clocks' offset"
        )
    if ":" in columns.head.filled(sending)[0] and not (np.nan_to_num(latencies) % 1000).any():
        raise unread_kind("its times are in whole seconds, which is too coarse for a latency")
    notes.append(
        "The latency is the receive time minus the send time, so any offset between the two clocks "
        "is in it. If one clock timed an echo, pass --round-trip."
    )
    return latencies, source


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


def _by_sequence(
    columns: Columns, column: int, rows: Array | slice, latencies: Array, notes: list[str]
) -> Array:
    numbers = columns.grid.numbers(column)[0][rows]
    label = columns.label(column)
    if not ((numbers == numbers.round()) & (np.abs(numbers) < 2**53)).all():
        raise InputError(f"column {label} must give every row a whole packet number: mend it")
    numbers = unwrap(numbers.astype(np.int64))
    repeats = len(numbers) - len(np.unique(numbers))
    if len(numbers) > 1 and repeats == len(numbers) - 1:
        notes.append(f"Column {label} never changes, so each row is read as a packet of its own.")
        return latencies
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


def _spacing(columns: Columns, others: list[int], rows: Array | slice) -> float | None:
    """From the first clock."""
    for column in others:
        named = not columns.names or column in columns.named(CLOCK)
        is_clock = columns.is_date(column) or (named and columns.rises(column))
        if is_clock and (times := columns.times_ms(column)) is not None:
            if ":" in columns.head.filled(column)[0]:  # these are slow to read, so a part serves
                times = times[rows if isinstance(rows, slice) else rows[: len(times)]]
            elif (whole := columns.times_ms(column, whole=True)) is not None:
                times = whole[rows]
            return spacing(range(len(times)), times.tolist())
    return None
