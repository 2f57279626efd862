"""Tells a histogram from a list of latencies, and reads its bins."""

import numpy as np

from ncs_gym.checks import Array, InputError
from ncs_gym.traces.columns import COUNT, LATENCY, Columns
from ncs_gym.traces.trace import Trace

_HISTOGRAM_OR_NOT = (
    "its columns could be latency and count, or packet and latency: "
    "pass --histogram or --no-histogram"
)


def is_histogram(columns: Columns, chosen: str | int | None) -> bool:
    if columns.names and columns.named(COUNT) and columns.grid.width <= 3:
        counter = columns.named(COUNT)[0]
        if not (columns.counts_up(counter) or (counter == 0 and columns.rises(0))):
            return columns.grid.width > 1
        # This 'count' looks like packet numbers. It is, unless the latencies look like bins too.
        others = [c for c in columns.named(LATENCY) or range(columns.grid.width) if c != counter]
        if any(map(columns.rises, others)):
            raise InputError(_HISTOGRAM_OR_NOT)
        return False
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


def read_histogram(
    columns: Columns, place: int, edges: Array, source: str, notes: list[str]
) -> Trace:
    others = [column for column in range(columns.grid.width) if column != place]
    found = [column for column in columns.named(COUNT) if column != place][:1] or others[-1:]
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
