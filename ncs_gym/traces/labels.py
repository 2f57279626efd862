"""What a table's other columns say of each row: whether it is wanted, and whether it arrived."""

import re

import numpy as np

from ncs_gym.checks import Array, InputError, unknown
from ncs_gym.traces.cells import is_loss_mark
from ncs_gym.traces.columns import Columns
from ncs_gym.traces.hosts import choose_host, is_host
from ncs_gym.traces.options import Options

_HOST = re.compile(
    r"\b(host(name)?|target|dest(ination)?|dst|addr(ess)?|ip|server|peer|remote|url)\b"
)
_STATUS = re.compile(r"status|\b(state|result|outcome|error)\b")
_ARRIVED = re.compile(r"^(is |packet )?(received|reachable|delivered|replied)$")
_WORKED = re.compile(r"^(is )?(success\w*|ok|alive)$")
_LOST = re.compile(r"^(is |packet )?(lost|loss|timeout|timed ?out|dropped)$")
_NO_REPLY = re.compile(r"time[d ]*.?out|unreach|\blost\b|dropped|expired|no (reply|resp|answer)")
_FAILED = re.compile(r"fail(ed|ure)?\b")
_YES, _NO = {"1", "1.0", "true", "yes"}, {"0", "0.0", "false", "no"}


def wanted_rows(columns: Columns, options: Options) -> Columns:
    for name, value in options.where:
        cells = columns.grid.filled(columns.find(name))
        if not any(keep := [cell.lower() == value.lower().strip() for cell in cells]):
            raise unknown(f"value in column {name!r}", value, list(dict.fromkeys(cells))[:8])
        columns = Columns(columns.grid.only(keep))
    worded = [column for column in range(columns.grid.width) if columns.words(column)]
    named = [column for column in worded if column in columns.named(_HOST)]
    shaped = [column for column in worded if all(map(is_host, columns.words(column)))]
    found, host = columns.chosen(options.host_column, named or shaped), options.host
    if host is not None:
        having = [c for c in found if host.lower() in map(str.lower, columns.grid.filled(c))]
        found = having[:1] or found[-1:]
        if not found:
            raise InputError("no column is known to hold hosts: pass --host-column")
    for column in found:
        cells = [cell.lower() for cell in columns.grid.filled(column)]
        names = sorted(cell for cell in set(cells) if not is_loss_mark(cell))
        or_else = f", or --host-column none if column {columns.label(column)} holds no hosts"
        chosen = choose_host((frozenset([name]) for name in names), host, or_else)
        if len(names) > 1 and any(nameless := list(map(is_loss_mark, cells))):
            raise columns.grid.fault(column, nameless, f"which is no host: name it{or_else}")
        if len(names) > 1:
            columns = Columns(columns.grid.only(cell in chosen for cell in cells))
    return columns


def failed_rows(
    columns: Columns, others: list[int], latencies: Array, given: str | None
) -> dict[int, Array]:
    """For each column that tells of losses, the rows that it marks."""
    found, doubts = {}, {}
    of_packets = columns.named(_LOST) + columns.named(_ARRIVED)
    named = of_packets + columns.named(_STATUS) + columns.named(_WORKED) + columns.named(_FAILED)
    worded = [c for c in others if any(map(str.isalpha, "".join(set(columns.head.filled(c)))))]
    usual = [c for c in others if c in named or (c in worded and not columns.is_date(c))]
    for column in columns.chosen(given, usual):
        cells = np.array([cell.lower() for cell in columns.grid.filled(column)], object)
        is_status = given is not None or column in columns.named(_STATUS)
        marks = _marks(columns, column, cells, latencies, is_status)
        marked = np.array([cell in marks for cell in cells])
        if given and not marks and len(set(cells)) > 1:
            raise InputError(
                f"no value in column {columns.label(column)} is known to mark a loss: write "
                "'lost' there, or name a column of 1 and 0 'lost' or 'received'"
            )
        # A task can fail, and a robot be lost, while every packet arrives.
        plain = column in of_packets or (is_status and all(map(_NO_REPLY.search, marks)))
        if marks and (given or plain or not (latencies[marked] > 0).any()):
            found[column] = marked
        elif marks:
            doubts[column] = marked
    for column, marked in doubts.items():
        if (marked := marked & ~np.any([np.isnan(latencies), *found.values()], axis=0)).any():
            flags = f"--status-column {columns.label(column)} if so, or --status-column none"
            raise columns.grid.fault(column, marked, f"which may mark a lost packet: pass {flags}")
    return found


def _marks(
    columns: Columns, column: int, cells: Array, latencies: Array, is_status: bool
) -> set[str]:
    """The values that may mean a loss."""
    values = set(cells)
    if values - {""} <= _YES | _NO:
        if column in columns.named(_LOST) + columns.named(_FAILED):
            return values & _YES
        if column in columns.named(_ARRIVED) + columns.named(_WORKED):
            return values & _NO
    short = {value for value in values if is_status or len(value.split()) <= 3}  # no remarks
    marks = {value for value in short if _NO_REPLY.search(value) or _FAILED.search(value)}
    if is_status or not columns.names:
        marks |= values & {"false", "error", "down"}
    if is_status and 1 < len(values) < 100 and (latencies > 0).any():
        longest = np.nanmax(latencies)
        time_out = longest if longest >= 1000 and longest % 500 == 0 else np.nan
        measured = (latencies > 0) & (latencies != time_out)
        marks |= values - set(cells[measured])
    return marks


def measured_rows(columns: Columns, place: int, empty_cells: str | None) -> Columns:
    """In a log of several sensors, an empty cell is another sensor's row, and no lost packet."""

    def empty(column: int) -> Array:
        return np.array([cell.lower() in ("", "nan") for cell in columns.grid.filled(column)])

    if empty_cells == "lost" or columns.grid.width == 1 or not (gaps := empty(place)).any():
        return columns
    if empty_cells == "skip":
        return Columns(columns.grid.only(~gaps))
    others = (empty(c) for c in columns.numeric if c != place and not gaps.all())
    takes_turns = any(other[~gaps].mean() > 0.5 and not other[gaps].all() for other in others)
    blanks = columns.grid.filled(place).count("")
    if takes_turns or blanks > max(2, 0.4 * len(gaps)):
        raise InputError(
            f"column {columns.label(place)} is empty in {gaps.sum():,} of {len(gaps):,} rows: pass "
            "--empty-cells lost if they are lost packets, or --empty-cells skip if they are not, "
            "or choose another --column"
        )
    return columns
