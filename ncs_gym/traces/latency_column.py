"""Which column holds the latency. It takes evidence: a name, or a file that says nothing else."""

import re

import numpy as np

from ncs_gym.checks import InputError
from ncs_gym.traces.cells import UNITS_MS
from ncs_gym.traces.columns import CLOCK, COUNT, LATENCY, NOT_LATENCY, SEQUENCE, Columns
from ncs_gym.traces.hosts import is_host

_SAYS_NOTHING = re.compile(
    r"(time|zeit|values?|duration|elapsed|data|result|[xy]|unnamed \d+|\d*)$"
)
_SENDING = re.compile(r"\b(sen[dt]|tx|pub|publish|transmit|depart)")
_RECEIVING = re.compile(r"\b(recv|receiv|rcv|rx|sub|arriv)")
_OF_A_CLOCK = re.compile(r"time|stamp|\bts?\b|\bat\b")


def by_name(columns: Columns) -> list[int]:
    found = [c for c in columns.named(LATENCY) if not _is_something_else(columns, c)]
    return [c for c in found if not (columns.names[c] == "ping" and columns.counts_up(c))]


def send_and_receive(columns: Columns) -> tuple[int, int] | None:
    def clocks(pattern: re.Pattern[str]) -> list[int]:
        timed = columns.named(_OF_A_CLOCK)
        return [
            c for c in columns.named(pattern) if c in timed or columns.unit(c) or columns.is_date(c)
        ]

    sent, received = clocks(_SENDING), clocks(_RECEIVING)
    return (sent[0], received[0]) if len(sent) == len(received) == 1 and sent != received else None


def latency_column(columns: Columns) -> int:
    if len(named := by_name(columns)) > 1:
        listed = ", ".join(map(columns.label, named))
        raise InputError(f"several columns may hold the latency: pass --column ({listed})")
    found = named or [c for c in range(columns.grid.width) if _is_candidate(columns, c)]
    if named or (len(found) == 1 and _says_nothing_else(columns, found[0])):
        return found[0]
    raise InputError(
        "none of its columns is named as a latency, as rtt_ms would be. If one holds it, pass "
        "--column. If two hold times, name them send_time and recv_time in a header line"
    )


def _is_something_else(columns: Columns, column: int) -> bool:
    named = columns.named(NOT_LATENCY) + columns.named(SEQUENCE)
    return column in named or columns.is_date(column)


def _is_candidate(columns: Columns, column: int) -> bool:
    """Clocks and counters rise, and labels have no digits."""
    if _is_something_else(columns, column) or column in columns.named(COUNT):
        return False
    return columns.grid.width == 1 or (
        column in columns.numeric and not _keeps_count(columns, column)
    )


def _keeps_count(columns: Columns, column: int) -> bool:
    """A few latencies may rise by chance, so a short column must rise in even steps."""
    if (values := columns.complete(column)) is None or not columns.rises(column):
        return False
    steps = np.diff(values)
    even = np.ptp(steps) < 0.25 * np.median(steps) or columns.counts_up(column)
    return even or len(values) >= (7 if steps.min() > 0 else 20) or column in columns.named(CLOCK)


def _says_nothing_else(columns: Columns, column: int) -> bool:
    cells = columns.head.filled(column)
    if columns.names:
        clock = columns.named(_SENDING) + columns.named(_RECEIVING)
        neutral = _SAYS_NOTHING.match(columns.names[column]) or columns.unit(column)
        return column not in clock and bool(neutral or any(cell.endswith("ms") for cell in cells))
    if any(cell.endswith("ms") for cell in cells):
        return True
    others = [other for other in range(columns.grid.width) if other != column]
    if not all(is_host(word) for other in others for word in columns.words(other)):
        return False
    if others and len(cells) > 2 and len(set(cells)) == 1:  # a size or a port
        return False
    clocks = [t for c in others if columns.is_date(c) and (t := columns.times_ms(c)) is not None]
    if len(clocks) < 2:
        return True
    values, spans = columns.head.numbers(column)[0], clocks[1] - clocks[0]
    return any(np.nanmedian(abs(values * ms - spans)) <= 1 for ms in UNITS_MS.values())
