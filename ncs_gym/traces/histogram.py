"""Tells a histogram from a list of latencies, and reads its bins."""

import itertools
import re

import numpy as np

from ncs_gym.checks import Array, InputError
from ncs_gym.traces.columns import COUNT, LATENCY, SEQUENCE, Columns
from ncs_gym.traces.trace import Trace

_HISTOGRAM_OR_NOT = (
    "its columns could be latency and count, or packet and latency: "
    "pass --histogram or --no-histogram"
)
_BOUNDS = re.compile(r"\b(bins?|buckets?|bounds?|edges?|percentiles?|quantiles?|cdf|cumulative)\b")
_LARGEST_FIRST_BIN = 1e5


def default_bin_column(columns: Columns) -> int:
    counts = columns.named(COUNT)
    latencies = [column for column in columns.named(LATENCY) if column not in counts]
    if latencies:
        return latencies[0]
    counts_come_first = counts == [0] and columns.grid.width > 1
    return 1 if counts_come_first else 0


def is_histogram(columns: Columns, chosen: int | None) -> bool:
    """Whether rows are bins. Doubt is an error. `chosen` is the user's latency column, if any."""
    if columns.grid.width == 3 and not columns.names and _has_adjoining_bins(columns):
        return True
    if _has_latency_and_count(columns, chosen):
        return True
    if columns.named(_BOUNDS) or (columns.named(COUNT) and _has_adjoining_bins(columns)):
        raise InputError(
            "it looks like a histogram in a form that is not read: keep only the columns "
            "(latency, count) or (from, to, count). If each row is a packet, pass --no-histogram"
        )
    return False


def _has_adjoining_bins(columns: Columns) -> bool:
    """Whether each row's upper edge is the next row's lower one."""
    numbers = [columns.complete(column) for column in range(columns.grid.width)]
    for lower, upper in itertools.pairwise(numbers):
        if lower is None or upper is None or len(lower) <= 2:
            continue
        if (upper > lower).all() and np.array_equal(upper[:-1], lower[1:]):
            return True
    return False


def _has_latency_and_count(columns: Columns, chosen: int | None) -> bool:
    named_counts = columns.named(COUNT)
    if named_counts and columns.grid.width <= 3:
        return _judge_by_count_column(columns, named_counts[0], chosen)
    edges = columns.complete(0)
    counts = columns.complete(1) if columns.grid.width == 2 else None
    if edges is None or counts is None:
        return False
    if columns.names:
        _refuse_evenly_rising_latencies(columns, edges)
        return False
    if chosen == 1:
        return False
    return _judge_by_numbers(columns, edges, counts)


def _judge_by_count_column(columns: Columns, count_column: int, chosen: int | None) -> bool:
    """Whether a table with a column that is named as a count is a histogram."""
    may_number_packets = columns.counts_up(count_column) or (count_column == 0 and columns.rises(0))
    if may_number_packets:
        # The column numbers the packets, unless the latencies look like bins too.
        candidates = columns.named(LATENCY) or range(columns.grid.width)
        if any(columns.rises(column) for column in candidates if column != count_column):
            raise InputError(_HISTOGRAM_OR_NOT)
        return False
    if columns.grid.width == 1:
        return False
    bin_column = default_bin_column(columns) if chosen is None else chosen
    return _rows_are_bins(columns, bin_column, count_column)


def _rows_are_bins(columns: Columns, bin_column: int, count_column: int) -> bool:
    """Whether the rows are in order and nearly all differ, as bins do. A name is no proof."""
    cells = columns.head.filled(bin_column)
    if bin_column == count_column or columns.is_date(bin_column):
        return False
    edges = columns.head.numbers(bin_column)
    if len(set(cells)) < len(cells):
        return _nearly_all_rise(edges)
    counts = columns.head.numbers(count_column)
    sorted_by_count = (np.diff(counts) <= 0).all() and counts[0] > counts[-1]
    if sorted_by_count:
        return True
    directions = set(np.sign(np.diff(edges[edges >= 0])))
    if len(directions) <= 1:
        return True
    are_whole = (counts == counts.round()).all()
    if are_whole or round(counts.sum(), 2) in (1, 100):  # or shares, or percentages
        raise InputError(_HISTOGRAM_OR_NOT)
    return False


def _nearly_all_rise(edges: Array) -> bool:
    """Whether the edges keep rising, unlike latencies. Rounding may print two bins alike."""
    steps = np.diff(edges)
    if len(steps) < 4 or (steps > 0).mean() < 0.75:
        return False
    if (steps < 0).any():  # a mistyped bin, or a queue that grows
        raise InputError(_HISTOGRAM_OR_NOT)
    return True


def _refuse_evenly_rising_latencies(columns: Columns, edges: Array) -> None:
    """Refuse as doubtful a column of latencies that rises in even steps, as only bins do."""
    if len(edges) <= 3 or not columns.rises(0):
        return
    is_even = np.ptp(np.diff(edges)) < 1e-9 * edges.max()
    if is_even and columns.named(LATENCY) == [0] and not columns.named(SEQUENCE):
        raise InputError(_HISTOGRAM_OR_NOT)


def _judge_by_numbers(columns: Columns, edges: Array, counts: Array) -> bool:
    """Whether a table of two columns without a header is a histogram."""
    steps = np.diff(edges)
    if len(edges) < 3 or steps.min() <= 0 or counts.min() < 0 or edges[0] > _LARGEST_FIRST_BIN:
        return False
    are_whole = (counts == counts.round()).all()
    if not are_whole and abs(counts.sum() - 1) > 1e-3:  # nor are they shares
        return False
    # No latency is 0, and no clock or packet number steps so evenly through fractions.
    if counts.min() == 0 and not columns.counts_up(0) and np.ptp(steps) < 0.02 * steps.min():
        return True
    raise InputError(_HISTOGRAM_OR_NOT)


def read_histogram(
    columns: Columns, bin_column: int, *, edges: Array, source: str, notes: list[str]
) -> Trace:
    """The trace of a histogram's bins. `edges` are the numbers of `bin_column`, in ms."""
    others = columns.other_than(bin_column)
    if not others:
        raise InputError("a histogram needs two columns, latency and count: leave out --histogram")
    named_counts = [column for column in columns.named(COUNT) if column != bin_column]
    count_column = named_counts[0] if named_counts else others[-1]
    counts = columns.grid.numbers(count_column)
    if np.isnan(counts).any() or counts.min() < 0 or not counts.any():
        raise InputError(
            "a count is missing or negative, or all are 0: mend that, or pass --no-histogram"
        )

    # The rows may be (from, to, count).
    remaining = [column for column in others if column != count_column]
    if len(remaining) == 1 and remaining[0] in columns.numeric:
        lower = columns.grid.numbers(bin_column)
        upper = columns.grid.numbers(remaining[0])
        if len(upper) > 1 and np.array_equal(upper[:-1], lower[1:]):
            if np.isnan(upper[-1]):
                raise InputError("its last bin has no upper edge: write one")
            notes.append("Each bin counts at its centre.")
            to_ms = edges.max() / lower.max()
            return Trace((lower + upper) / 2 * to_ms, source, counts, notes=notes)

    # A last row that counts nothing only closes the last bin, so the rows are lower edges.
    if len(edges) > 1 and counts[-1] == 0 and (np.diff(edges) > 0).all():
        notes.append("Rows are read as lower bin edges, and each bin counts at its centre.")
        return Trace((edges[:-1] + edges[1:]) / 2, source, counts[:-1], notes=notes)

    notes.append("Each row's count is taken at exactly its latency.")
    return Trace(edges, source, counts, notes=notes)
