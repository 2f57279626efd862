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


def bin_column(columns: Columns) -> int:
    if found := [c for c in columns.named(LATENCY) if c not in columns.named(COUNT)]:
        return found[0]
    return int(columns.named(COUNT) == [0] and columns.grid.width > 1)


def is_histogram(columns: Columns, chosen: int | None) -> bool:
    if columns.grid.width == 3 and not columns.names and _has_adjoining_bins(columns):
        return True
    found = _has_latency_and_count(columns, chosen)
    if not found and (
        columns.named(_BOUNDS) or (columns.named(COUNT) and _has_adjoining_bins(columns))
    ):
        raise InputError(
            "it looks like a histogram in a form that is not read: keep only the columns "
            "(latency, count) or (from, to, count). If each row is a packet, pass --no-histogram"
        )
    return found


def _has_adjoining_bins(columns: Columns) -> bool:
    """Whether each row's upper edge is the next row's lower one."""
    full = [columns.complete(column) for column in range(columns.grid.width)]
    return any(
        lower is not None
        and upper is not None
        and len(lower) > 2
        and (upper > lower).all()
        and np.array_equal(upper[:-1], lower[1:])
        for lower, upper in itertools.pairwise(full)
    )


def _has_latency_and_count(columns: Columns, chosen: int | None) -> bool:
    if columns.names and columns.named(COUNT) and columns.grid.width <= 3:
        counter = columns.named(COUNT)[0]
        if not (columns.counts_up(counter) or (counter == 0 and columns.rises(0))):
            return columns.grid.width > 1 and _counts_bins(columns, counter, chosen)
        # This 'count' looks like packet numbers. It is, unless the latencies look like bins too.
        others = [c for c in columns.named(LATENCY) or range(columns.grid.width) if c != counter]
        if any(map(columns.rises, others)):
            raise InputError(_HISTOGRAM_OR_NOT)
        return False
    edges, counts = (columns.complete(column) for column in (0, min(1, columns.grid.width - 1)))
    if columns.grid.width != 2 or edges is None or counts is None:
        return False
    if columns.names:  # latencies do not rise in even steps, but bins do
        even = len(edges) > 3 and columns.rises(0) and np.ptp(np.diff(edges)) < 1e-9 * edges.max()
        if even and columns.named(LATENCY) == [0] and not columns.named(SEQUENCE):
            raise InputError(_HISTOGRAM_OR_NOT)
        return False
    steps = np.diff(edges)
    if len(edges) < 3 or steps.min() <= 0 or counts.min() < 0 or chosen == 1 or edges[0] > 1e5:
        return False
    if (counts != counts.round()).any() and abs(counts.sum() - 1) > 1e-3:
        return False
    # No latency is 0, and no clock or packet number steps so evenly through fractions.
    if counts.min() == 0 and not columns.counts_up(0) and np.ptp(steps) < 0.02 * steps.min():
        return True
    raise InputError(_HISTOGRAM_OR_NOT)


def _counts_bins(columns: Columns, counter: int, chosen: int | None) -> bool:
    """A name such as 'samples' is not enough: bins are in order, and each is there once."""
    place = bin_column(columns) if chosen is None else chosen
    cells = columns.head.filled(place)
    if place == counter or len(set(cells)) < len(cells) or columns.is_date(place):
        return False
    edges, counts = (columns.head.numbers(column)[0] for column in (place, counter))
    by_frequency = (np.diff(counts) <= 0).all() and counts[0] > counts[-1]
    if by_frequency or len(set(np.sign(np.diff(edges[edges >= 0])))) <= 1:
        return True
    if (counts == counts.round()).all() or round(counts.sum(), 2) in (1, 100):
        raise InputError(_HISTOGRAM_OR_NOT)
    return False


def read_histogram(
    columns: Columns, place: int, edges: Array, source: str, notes: list[str]
) -> Trace:
    others = [column for column in range(columns.grid.width) if column != place]
    found = [column for column in columns.named(COUNT) if column != place][:1] or others[-1:]
    if not found:
        raise InputError("a histogram needs two columns, latency and count: leave out --histogram")
    counts = columns.grid.numbers(found[0])[0]
    if np.isnan(counts).any() or counts.min() < 0 or not counts.any():
        raise InputError(
            "a count is missing or negative, or all are 0: mend that, or pass --no-histogram"
        )
    if len(others) == 2 and (third := sum(others) - found[0]) in columns.numeric:
        lower, upper = (columns.grid.numbers(column)[0] for column in (place, third))
        if len(upper) > 1 and np.array_equal(upper[:-1], lower[1:]):
            if np.isnan(upper[-1]):
                raise InputError("its last bin has no upper edge: write one")
            notes.append("Each bin counts at its centre.")
            scale = edges.max() / lower.max()
            return Trace((lower + upper) / 2 * scale, source, counts, notes=notes)
    # A last row that counts nothing only closes the last bin, so the rows are lower edges.
    if len(edges) > 1 and counts[-1] == 0 and (np.diff(edges) > 0).all():
        notes.append("Rows are read as lower bin edges, and each bin counts at its centre.")
        return Trace((edges[:-1] + edges[1:]) / 2, source, counts[:-1], notes=notes)
    notes.append("Each row's count is taken at exactly its latency.")
    return Trace(edges, source, counts, notes=notes)
