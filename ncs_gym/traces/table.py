"""Finds the latencies in a table, and puts them in the order sent."""

import numpy as np

from ncs_gym.checks import Array, InputError
from ncs_gym.traces.cells import UNITS_MS, is_summary, split_line
from ncs_gym.traces.columns import CLOCK, Columns
from ncs_gym.traces.grid import Grid
from ncs_gym.traces.histogram import bin_column, is_histogram, read_histogram
from ncs_gym.traces.labels import failed_rows, measured_rows, wanted_rows
from ncs_gym.traces.latency_column import by_name, latency_column, send_and_receive
from ncs_gym.traces.options import Options
from ncs_gym.traces.sequence import by_sequence, sequence_column
from ncs_gym.traces.stamps import spacing
from ncs_gym.traces.trace import Trace, check_packet_count


def read_table(grid: Grid, options: Options) -> Trace:
    columns = Columns(grid)
    try:
        return _read(columns, options)
    except InputError as error:
        listed = ", ".join(map(columns.label, columns.numeric)) or "none"
        raise InputError(f"{str(error).rstrip('.')}. Its columns of numbers: {listed}") from None


def _read(whole: Columns, options: Options) -> Trace:
    rows = [split_line(line, whole.grid.delimiter) for line in whole.head.rows[:20] if line.strip()]
    if sum(map(is_summary, rows)) > max(4, len(rows) / 2):
        raise InputError("its rows are means and other statistics: save the latencies themselves")
    columns, notes, unit = wanted_rows(whole, options), list[str](), options.unit
    place = None if options.column is None else columns.find(options.column)
    if options.histogram or (options.histogram is None and is_histogram(columns, place)):
        place = bin_column(columns) if place is None else place
        edges, source = _latencies(columns, place, unit, notes)
        return read_histogram(columns, place, edges, f"a histogram, {source}", notes)
    clocks = None if place is not None or by_name(columns) else send_and_receive(columns)
    if place is None:
        place = clocks[1] if clocks else latency_column(whole)
    if clocks and not any(columns.grid.filled(place)):
        raise InputError(f"column {columns.label(place)} is empty: fill in the receive times")
    columns = measured_rows(columns, place, options.empty_cells)
    if clocks:
        latencies, source = _differences(columns, *clocks, unit, notes)
    else:
        latencies, source = _latencies(columns, place, unit, notes)
    if blanks := columns.grid.filled(place).count(""):
        notes.append(f"{blanks:,} rows have an empty cell there, and count as lost.")
    others = [other for other in range(columns.grid.width) if other != place]
    for status, failed in failed_rows(columns, others, latencies, options.status_column).items():
        latencies = np.where(failed, np.nan, latencies)
        source += f", with losses from column {columns.label(status)}"
    if (zeros := np.count_nonzero(latencies == 0)) and (latencies > 5).sum() > (
        latencies > 0
    ).sum() / 2:
        notes.append(
            f"{zeros:,} rows have the latency 0, and count as replies. Write -1 for a loss."
        )
    if options.column is None and len(latencies) > 3 and np.ptp(latencies) == 0 and others:
        notes.append("Every row has the same latency. If that is a setting, pass another --column.")
    sequence = sequence_column(columns, others, options.sequence_column)
    every = _spacing(columns, [other for other in others if other != sequence])
    if sequence is not None:
        given = options.sequence_column is not None
        every_number = whole.grid.filled(sequence)
        shared = len(set(every_number)) == len(every_number) > len(latencies)
        latencies = by_sequence(columns, sequence, latencies, notes, given=given, shared=shared)
    elif clocks:
        latencies = latencies[np.argsort(_times(columns, clocks[0], unit), kind="stable")]
    source += "".join(f", where {name} is {value}" for name, value in options.where)
    source += "" if options.host is None else f", for {options.host}"
    return Trace(latencies, f"a table, {source}", None, every, notes, one_way=bool(clocks))


def _latencies(
    columns: Columns, place: int, unit: str | None, notes: list[str]
) -> tuple[Array, str]:
    """In ms, and where they come from."""
    values, cell_unit = columns.grid.numbers(place)
    if not len(values):
        raise InputError("it has no rows of data: add the measurements")
    check_packet_count(len(values))
    if (wrong := (values < 0) & (values != -1)).any():
        why = "a negative latency: write -1 for each lost packet, or correct the clocks' offset"
        raise columns.grid.fault(place, wrong, why)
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
        why = "where a send time belongs: delete that line, as for a row of units or dashes"
        raise columns.grid.fault(sending, np.isnan(sent), why)
    if (latencies < 0).any():
        why = "which is before its send time: correct the clocks' offset"
        raise columns.grid.fault(receiving, latencies < 0, why)
    if ":" in columns.head.filled(sending)[0] and not (np.nan_to_num(latencies) % 1000).any():
        raise InputError("its times are in whole seconds: record them with milliseconds")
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


def _spacing(columns: Columns, others: list[int]) -> float | None:
    """From the first clock."""
    for column in others:
        named = not columns.names or column in columns.named(CLOCK)
        is_clock = columns.is_date(column) or (named and columns.rises(column))
        if is_clock and (times := columns.times_ms(column)) is not None:
            if (
                ":" not in columns.head.filled(column)[0]
            ):  # dates are slow to read, so a part serves
                times = (
                    whole if (whole := columns.times_ms(column, whole=True)) is not None else times
                )
            return spacing(range(len(times)), times.tolist())
    return None
