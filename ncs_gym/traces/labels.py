"""What a table's other columns say of each row: its host, and whether its packet arrived."""

import re

import numpy as np

from ncs_gym.checks import Array, InputError
from ncs_gym.traces.cells import is_loss_mark
from ncs_gym.traces.columns import Columns
from ncs_gym.traces.hosts import choose_host, is_host

_HOST = re.compile(r"host|target|\b(dest\w*|dst|addr\w*|ip|server|peer|remote|url)\b")
_STATUS = re.compile(r"status|\b(state|result|outcome|error)\b")
_ARRIVED = re.compile(r"^(is )?(success\w*|ok|received|reachable|alive|delivered|replied)$")
_LOST = re.compile(r"^(is |packet )?(lost|loss|timeout|timed ?out|dropped|failed)$")
_FAILURE = re.compile(
    r"time[d ]*.?out|unreach|fail(ed|ure)?\b|\blost\b|dropped|expired|no (reply|resp|answer)"
)
_YES, _NO = {"1", "1.0", "true", "yes"}, {"0", "0.0", "false", "no"}


def rows_of_host(columns: Columns, others: list[int], host: str | None) -> Array | slice:
    named = [c for c in columns.named(_HOST) if c in others and columns.words(c)]
    shaped = [c for c in others if (words := columns.words(c)) and all(map(is_host, words))]
    for column in named or shaped:
        cells = [cell.lower() for cell in columns.grid.filled(column)]
        names = {cell for cell in set(cells) if not is_loss_mark(cell)}
        if host is not None and host.lower() not in names and column != (named or shaped)[-1]:
            continue
        chosen = choose_host((frozenset([name]) for name in sorted(names)), host)
        if len(names) > 1:
            if len(names) < len(set(cells)):
                raise InputError("some of its rows name no host: keep one host a file")
            return np.array([cell in chosen for cell in cells])
        if host is not None:
            break
    else:
        choose_host([], host)
    return slice(None)


def failed_rows(columns: Columns, others: list[int], latencies: Array) -> dict[int, Array]:
    """For each column that tells of losses, the rows that it marks."""
    found = {}
    for column in others:
        yes_is_lost, no_is_lost = column in columns.named(_LOST), column in columns.named(_ARRIVED)
        is_status = column in columns.named(_STATUS)
        if not (yes_is_lost or no_is_lost or is_status or _may_be_status(columns, column)):
            continue
        cells = np.array([cell.lower() for cell in columns.grid.filled(column)], object)
        values = set(cells)
        marks = {value for value in values if _FAILURE.search(value)}
        if not is_status:  # a remark may speak of a failure, and not be one
            marks = {value for value in marks if len(value.split()) <= 3}
        if (yes_is_lost or no_is_lost) and values - {""} <= _YES | _NO:
            marks = _YES if yes_is_lost else _NO
        elif is_status and 1 < len(values) < 100:
            marks |= {v for v in values - marks if _means_loss(v, latencies[cells == v], latencies)}
        if marks & values:
            found[column] = np.array([cell in marks for cell in cells])
    return found


def _may_be_status(columns: Columns, column: int) -> bool:
    cells = set(columns.head.filled(column))
    return any(cell.isalpha() or " " in cell for cell in cells) and not columns.is_date(column)


def _means_loss(status: str, own: Array, latencies: Array) -> bool:
    """A status that is no known word is judged by the latencies that go with it."""
    if status in ("false", "error", "down") or (not (own > 0).any() and (latencies > 0).any()):
        return True
    if (own == np.nanmax(latencies, initial=0)).all() and own[0] >= 1000 and own[0] % 500 == 0:
        raise InputError(
            f"the rows with the status {status!r} all have the latency {own[0]:g}, which looks "
            "like a time-out: write -1 there if they are lost, or else delete the status column"
        )
    return False
