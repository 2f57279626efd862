"""Finds the latencies in a table, and puts them in the order sent."""

from dataclasses import dataclass

import numpy as np

from ncs_gym.checks import Array, InputError, as_flag, unknown
from ncs_gym.traces import histogram, rows, stamps
from ncs_gym.traces.cells import UNITS_MS, is_summary, split_line
from ncs_gym.traces.columns import (
    CLOCK,
    Clocks,
    Columns,
    latency_column,
    named_latencies,
    send_and_receive,
)
from ncs_gym.traces.layout import read_grid
from ncs_gym.traces.trace import Trace, check_packet_count

_CHOICES = {
    "unit": list(UNITS_MS),
    "decimal": [".", ","],
    "empty_lines": ["lost", "skip"],
    "empty_cells": ["lost", "skip"],
}
_PASS_UNIT = f"pass --unit ({', '.join(UNITS_MS)})"
# Numbers without a unit are taken for milliseconds if their median is in this range.
_LOWEST_MEDIAN_MS = 1
_HIGHEST_MEDIAN_MS = 5000


@dataclass(frozen=True)
class Options:
    """What a user can say about a file, in place of a guess: the keywords of `read_trace`."""

    column: str | None
    unit: str | None
    decimal: str | None
    histogram: bool | None
    empty_lines: str | None
    empty_cells: str | None
    host: str | None
    host_column: str | None
    sequence_column: str | None
    status_column: str | None
    where: tuple[tuple[str, str], ...]

    @classmethod
    def checked(cls, *, histogram: object, where: object, **words: object) -> "Options":
        """The options from the user's values. `words` are the other fields, which become text."""
        for key, choices in _CHOICES.items():
            if words[key] is not None and words[key] not in choices:
                raise unknown(key, words[key], choices)
        if where is None:
            where = {}
        if not isinstance(where, dict):
            raise InputError(f"where must be a dict such as {{'sensor': 'front'}}, got {where!r}")
        texts = {key: None if value is None else str(value) for key, value in words.items()}
        return cls(
            histogram=None if histogram is None else as_flag("histogram", histogram),
            where=tuple((str(key), str(value)) for key, value in where.items()),
            **texts,
        )


def read_table(text: str, options: Options) -> Trace:
    columns = Columns(read_grid(text, options.decimal, options.empty_lines))
    try:
        return _read(columns, options)
    except InputError as error:
        listed = ", ".join(map(columns.label, columns.numeric)) or "none"
        raise InputError(f"{str(error).rstrip('.')}. Its columns of numbers: {listed}") from None


def _read(unfiltered: Columns, options: Options) -> Trace:
    """Keep the rows that the user wants, and read them as bins or as packets."""
    _refuse_statistics(unfiltered)
    columns = unfiltered
    for name, value in options.where:
        columns = rows.rows_where(columns, name, value)
    columns = rows.rows_of_host(columns, options.host, options.host_column)

    chosen = None if options.column is None else columns.find(options.column)
    is_histogram = options.histogram
    if is_histogram is None:
        is_histogram = histogram.is_histogram(columns, chosen)
    if is_histogram:
        return _read_bins(columns, chosen, options.unit)
    return _read_packets(columns, chosen, options, unfiltered=unfiltered)


def _refuse_statistics(columns: Columns) -> None:
    lines = [line for line in columns.head.rows[:20] if line.strip()]
    summaries = sum(is_summary(split_line(line, columns.grid.delimiter)) for line in lines)
    if summaries > max(4, len(lines) / 2):
        raise InputError("its rows are means and other statistics: save the latencies themselves")


def _read_bins(columns: Columns, chosen: int | None, unit: str | None) -> Trace:
    notes: list[str] = []
    column = histogram.default_bin_column(columns) if chosen is None else chosen
    edges, source = _latencies(columns, column, unit=unit, notes=notes)
    return histogram.read_histogram(
        columns, column, edges=edges, source=f"a histogram, {source}", notes=notes
    )


def _read_packets(
    columns: Columns, chosen: int | None, options: Options, *, unfiltered: Columns
) -> Trace:
    """Read a table with a row for each packet. `chosen` is the column the user named, if any."""
    notes: list[str] = []

    # A latency for each row.
    column, clocks = _measured_column(columns, chosen, unfiltered)
    columns = rows.measured_rows(columns, column, options.empty_cells)
    if clocks is None:
        latencies, source = _latencies(columns, column, unit=options.unit, notes=notes)
    else:
        latencies, source = _clock_differences(columns, clocks, unit=options.unit, notes=notes)
    blanks = columns.grid.filled(column).count("")
    if blanks:
        notes.append(f"{blanks:,} rows have an empty cell there, and count as lost.")

    # The losses that other columns tell of.
    others = columns.other_than(column)
    failures = rows.failed_rows(columns, others, latencies, status_column=options.status_column)
    for status_column, failed in failures.items():
        latencies = np.where(failed, np.nan, latencies)
        source += f", with losses from column {columns.label(status_column)}"
    notes += _notes_on_odd_latencies(latencies, was_guessed=chosen is None and bool(others))

    # The order in which the packets were sent.
    sequence_column = rows.find_sequence_column(columns, others, options.sequence_column)
    spacing_ms = _spacing(columns, [other for other in others if other != sequence_column])
    if sequence_column is not None:
        latencies = rows.order_by_sequence(
            columns,
            sequence_column,
            latencies,
            notes=notes,
            named_by_user=options.sequence_column is not None,
            counter_is_shared=_is_shared_counter(unfiltered, sequence_column, len(latencies)),
        )
    elif clocks is not None:
        send_times = _times(columns, clocks.sent, options.unit)
        latencies = latencies[np.argsort(send_times, kind="stable")]

    source = f"a table, {source}{_filters_in_words(options)}"
    return Trace(latencies, source, spacing_ms=spacing_ms, notes=notes, one_way=clocks is not None)


def _measured_column(
    columns: Columns, chosen: int | None, unfiltered: Columns
) -> tuple[int, Clocks | None]:
    """The column of latencies and None, or else the column of receive times and both clocks."""
    if chosen is not None:
        return chosen, None
    clocks = None if named_latencies(columns) else send_and_receive(columns)
    if clocks is None:
        return latency_column(unfiltered), None
    if not any(columns.grid.filled(clocks.received)):
        label = columns.label(clocks.received)
        raise InputError(f"column {label} is empty: fill in the receive times")
    return clocks.received, clocks


def _latencies(
    columns: Columns, column: int, *, unit: str | None, notes: list[str]
) -> tuple[Array, str]:
    """A column's latencies in ms, and words for where they come from."""
    values, cell_unit = columns.grid.numbers_and_unit(column)
    if not len(values):
        raise InputError("it has no rows of data: add the measurements")
    check_packet_count(len(values))
    lost = values == -1
    negative = (values < 0) & ~lost
    if negative.any():
        why = "a negative latency: write -1 for each lost packet, or correct the clocks' offset"
        raise columns.grid.fault(column, negative, why)
    values = np.where(lost, np.nan, values)
    unit = cell_unit or unit or columns.unit(column) or _assumed_unit(values, notes)
    return values * UNITS_MS[unit], f"column {columns.label(column)} in {unit}"


def _assumed_unit(values: Array, notes: list[str]) -> str:
    arrived = values[values > 0]
    median = np.median(arrived) if arrived.size else 1.0
    if not _LOWEST_MEDIAN_MS <= median <= _HIGHEST_MEDIAN_MS:
        raise InputError(
            f"it names no unit, and its median latency of {median:g} need not be in milliseconds: "
            f"{_PASS_UNIT}"
        )
    notes.append("The file names no unit, so milliseconds are assumed; --unit changes that.")
    return "ms"


def _clock_differences(
    columns: Columns, clocks: Clocks, *, unit: str | None, notes: list[str]
) -> tuple[Array, str]:
    """Receive times minus send times in ms, and words for where they come from."""
    sent = _times(columns, clocks.sent, unit)
    received = _times(columns, clocks.received, unit)
    check_packet_count(len(sent))
    # A float holds a Unix time to a quarter of a microsecond.
    latencies = np.where(received > 0, received - sent, np.nan).round(3)
    if np.isnan(sent).any():
        why = "where a send time belongs: delete that line, as for a row of units or dashes"
        raise columns.grid.fault(clocks.sent, np.isnan(sent), why)
    if (latencies < 0).any():
        why = "which is before its send time: correct the clocks' offset"
        raise columns.grid.fault(clocks.received, latencies < 0, why)
    if _has_date_times(columns, clocks.sent) and not (np.nan_to_num(latencies) % 1000).any():
        raise InputError("its times are in whole seconds: record them with milliseconds")
    notes.append(
        "The latency is the receive time minus the send time, so any offset between the two clocks "
        "is in it. If one clock timed an echo, pass --round-trip."
    )
    source = f"column {columns.label(clocks.received)} minus column {columns.label(clocks.sent)}"
    return latencies, source


def _times(columns: Columns, column: int, unit: str | None) -> Array:
    times = columns.times_ms(column, unit, all_rows=True)
    if times is None:
        columns.grid.numbers(column)  # raises if a bad cell is the cause, and names it
        raise InputError(f"the times in column {columns.label(column)} have no unit: {_PASS_UNIT}")
    return times


def _has_date_times(columns: Columns, column: int) -> bool:
    """Whether a clock is written as in 12:30:05, and not as a number."""
    return ":" in columns.head.filled(column)[0]


def _notes_on_odd_latencies(latencies: Array, *, was_guessed: bool) -> list[str]:
    """Notes on latencies of 0, and on constant ones if the column `was_guessed` among several."""
    notes = []
    zeros = np.count_nonzero(latencies == 0)
    mostly_above_5_ms = (latencies > 5).sum() > (latencies > 0).sum() / 2
    if zeros and mostly_above_5_ms:
        notes.append(
            f"{zeros:,} rows have the latency 0, and count as replies. Write -1 for a loss."
        )
    if was_guessed and len(latencies) > 3 and np.ptp(latencies) == 0:
        notes.append("Every row has the same latency. If that is a setting, pass another --column.")
    return notes


def _spacing(columns: Columns, candidates: list[int]) -> float | None:
    """The time between rows in ms, from the first of these columns that is a clock."""
    for column in candidates:
        name_fits = not columns.names or column in columns.named(CLOCK)
        is_clock = columns.is_date(column) or (name_fits and columns.rises(column))
        times = columns.times_ms(column) if is_clock else None
        if times is None:
            continue
        if not _has_date_times(columns, column):  # those are slow to read, so the first rows serve
            all_times = columns.times_ms(column, all_rows=True)
            if all_times is not None:
                times = all_times
        return stamps.spacing(range(len(times)), times.tolist())
    return None


def _is_shared_counter(unfiltered: Columns, column: int, rows_kept: int) -> bool:
    """Whether rows were filtered out, and none of the file's packet numbers is there twice."""
    numbers = unfiltered.grid.filled(column)
    return len(numbers) > rows_kept and len(set(numbers)) == len(numbers)


def _filters_in_words(options: Options) -> str:
    words = "".join(f", where {name} is {value}" for name, value in options.where)
    if options.host is not None:
        words += f", for {options.host}"
    return words
