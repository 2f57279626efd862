"""A table's packet numbers put its rows in the order sent, and their gaps are losses."""

import numpy as np

from ncs_gym.checks import Array, InputError
from ncs_gym.traces.columns import SEQUENCE, Columns
from ncs_gym.traces.trace import in_sending_order, unwrap


def sequence_column(columns: Columns, others: list[int], given: str | None) -> int | None:
    if columns.names:
        usual = [c for c in columns.named(SEQUENCE) if c in others and c in columns.numeric]
    else:
        usual = [column for column in others if columns.counts_up(column)]
    found = next(iter(columns.chosen(given, usual)), None)
    if found not in (None, *others):
        raise InputError("that column holds the latency: name another with --sequence-column")
    return found


def by_sequence(
    columns: Columns, column: int, latencies: Array, notes: list[str], *, given: bool, shared: bool
) -> Array:
    """`shared`: the rows that were filtered out took their numbers from the same counter."""
    label, or_ignore = columns.label(column), "or pass --sequence-column none"
    numbers = columns.grid.numbers(column)[0]
    if not (whole := (numbers == numbers.round()) & (np.abs(numbers) < 2**53)).all():
        raise columns.grid.fault(column, ~whole, f"which is no packet number: mend it, {or_ignore}")
    numbers = unwrap(numbers.astype(np.int64))
    distinct, firsts = np.unique(numbers, return_index=True)
    repeats = len(numbers) - len(distinct)
    if repeats and len(distinct) == 1:
        notes.append(f"Column {label} never changes, so each row is read as a packet of its own.")
        return latencies
    rising = np.diff(numbers, prepend=numbers[0] - 1) > 0
    again = np.ones(len(numbers), bool)
    again[firsts] = False
    restarts = (again[2:] & again[1:-1] & again[:-2] & rising[2:] & rising[1:-1]).any()
    if restarts or (repeats > max(1, 0.02 * len(numbers)) and not given):
        message = (
            f"{repeats:,} rows repeat a number in column {label}, as in several streams or runs: "
            f"keep one with --where {_stream(columns, column)}, {or_ignore} to read every row"
        )
        if not restarts:
            message += f". If they are duplicates, pass --sequence-column {label}"
        raise InputError(message)
    steps = np.diff(numbers)
    has_gaps, back = np.ptp(distinct) >= len(distinct), -steps[steps < 0]
    interleaved = len(back) > 1 and (len(back) > 0.2 * len(steps) or np.median(back) > 100)
    thinned = len(distinct) > 3 and (np.diff(distinct) == 1).mean() < 0.1
    if has_gaps and (interleaved or thinned or shared) and not given:
        message = (
            f"the gaps in column {label} may be no losses, as it does not count one stream in "
            f"ones: pass --sequence-column {label} if they are, {or_ignore}"
        )
        if interleaved:
            message += f", or keep one stream with --where {_stream(columns, column)}"
        raise InputError(message)
    ordered = in_sending_order(numbers, latencies)
    if gaps := len(ordered) - len(distinct):
        notes.append(f"{gaps:,} packet numbers are missing from column {label}, and count as lost.")
    if repeats:
        notes.append(f"{repeats:,} rows repeat a packet number; the first reply counts.")
    return ordered


def _stream(columns: Columns, sequence: int) -> str:
    """A filter that tells the rows with one number apart."""
    numbers = columns.head.filled(sequence)
    for column in range(columns.grid.width):
        cells = columns.head.filled(column)
        apart = len(set(zip(cells, numbers, strict=True))) == len(cells)
        if apart and len(set(cells)) <= len(cells) / 2:
            return repr(columns.label(column).strip("'") + "=" + cells[0])
    return "COLUMN=VALUE"
