"""What a table's other columns say of each row: if it is wanted, if it arrived, and its order."""

import re

import numpy as np

from ncs_gym.checks import Array, InputError, unknown
from ncs_gym.traces.cells import is_loss_mark
from ncs_gym.traces.columns import SEQUENCE, Columns
from ncs_gym.traces.hosts import MAX_LISTED, choose_host, is_host
from ncs_gym.traces.trace import in_sending_order, unwrap

# In a column's name:
_HOST = re.compile(
    r"\b(host(name)?|target|dest(ination)?|dst|addr(ess)?|ip|server|peer|remote|url)\b"
)
_STATUS = re.compile(r"status|\b(state|result|outcome|error)\b")
_ARRIVED = re.compile(r"^(is |packet )?(received|reachable|delivered|replied)$")
_WORKED = re.compile(r"^(is )?(success\w*|ok|alive)$")
_LOST = re.compile(r"^(is |packet )?(lost|loss|timeout|timed ?out|dropped)$")
# In a name or a cell:
_FAILED = re.compile(r"fail(ed|ure)?\b")
# In a cell:
_NO_REPLY = re.compile(r"time[d ]*.?out|unreach|\blost\b|dropped|expired|no (reply|resp|answer)")
_YES = {"1", "1.0", "true", "yes"}
_NO = {"0", "0.0", "false", "no"}

_MAX_WORDS_IN_A_MARK = 3  # a longer cell is a remark
_TOO_MANY_STATUSES = 100
_OR_IGNORE_SEQUENCE = "or pass --sequence-column none"


# Which rows are wanted


def rows_where(columns: Columns, name: str, value: str) -> Columns:
    cells = columns.grid.filled(columns.find(name))
    spelling = value.lower().strip()
    keep = [cell.lower() == spelling for cell in cells]
    if not any(keep):
        distinct = list(dict.fromkeys(cells))
        raise unknown(f"value in column {name!r}", value, distinct[:MAX_LISTED])
    return Columns(columns.grid.only(keep))


def rows_of_host(columns: Columns, host: str | None, host_column: str | None) -> Columns:
    """The rows of `host`. If that is None, the table must have no more than one host."""
    for column in _host_columns(columns, host, host_column):
        cells = [cell.lower() for cell in columns.grid.filled(column)]
        names = sorted(cell for cell in set(cells) if not is_loss_mark(cell))
        or_else = f", or --host-column none if column {columns.label(column)} holds no hosts"
        chosen = choose_host((frozenset([name]) for name in names), host, or_else)
        if len(names) > 1:
            nameless = [is_loss_mark(cell) for cell in cells]
            if any(nameless):
                raise columns.grid.fault(column, nameless, f"which is no host: name it{or_else}")
            columns = Columns(columns.grid.only(cell in chosen for cell in cells))
    return columns


def _host_columns(columns: Columns, host: str | None, host_column: str | None) -> list[int]:
    worded = [column for column in range(columns.grid.width) if columns.words(column)]
    by_name = [column for column in worded if column in columns.named(_HOST)]
    by_cells = [column for column in worded if all(map(is_host, columns.words(column)))]
    candidates = columns.chosen(host_column, default=by_name or by_cells)
    if host is None:
        return candidates
    if not candidates:
        raise InputError("no column is known to hold hosts: pass --host-column")
    for column in candidates:
        if host.lower() in map(str.lower, columns.grid.filled(column)):
            return [column]
    return [candidates[-1]]  # whose hosts the refusal will list


def measured_rows(columns: Columns, latency_column: int, empty_cells: str | None) -> Columns:
    """The rows to read. In a log of several sensors, an empty cell is another's row, not a loss."""
    if empty_cells == "lost" or columns.grid.width == 1:
        return columns
    gaps = _empty_rows(columns, latency_column)
    if not gaps.any():
        return columns
    if empty_cells == "skip":
        return Columns(columns.grid.only(~gaps))
    blanks = columns.grid.filled(latency_column).count("")
    if _takes_turns(columns, latency_column, gaps) or blanks > max(2, 0.4 * len(gaps)):
        raise InputError(
            f"column {columns.label(latency_column)} is empty in {gaps.sum():,} of {len(gaps):,} "
            "rows: pass --empty-cells lost if they are lost packets, or --empty-cells skip if they "
            "are not, or choose another --column"
        )
    return columns


def _empty_rows(columns: Columns, column: int) -> Array:
    return np.array([cell.lower() in ("", "nan") for cell in columns.grid.filled(column)])


def _takes_turns(columns: Columns, latency_column: int, gaps: Array) -> bool:
    """Whether another column is mostly empty beside the latencies, and has numbers in the gaps."""
    if gaps.all():
        return False
    for column in columns.numeric:
        if column != latency_column:
            empty = _empty_rows(columns, column)
            if empty[~gaps].mean() > 0.5 and not empty[gaps].all():
                return True
    return False


# Which packets were lost


def failed_rows(
    columns: Columns, others: list[int], latencies: Array, status_column: str | None
) -> dict[int, Array]:
    """For each column that tells of losses, the rows that it marks.

    `others` are all columns but the latency's, and `status_column` is the user's option.
    """
    certain: dict[int, Array] = {}
    doubtful: dict[int, Array] = {}
    for column in columns.chosen(status_column, default=_may_tell_of_losses(columns, others)):
        cells = np.array([cell.lower() for cell in columns.grid.filled(column)], object)
        is_status = status_column is not None or column in columns.named(_STATUS)
        marks = _loss_marks(columns, column, cells=cells, latencies=latencies, is_status=is_status)
        if not marks:
            if status_column and len(set(cells)) > 1:
                raise InputError(
                    f"no value in column {columns.label(column)} is known to mark a loss: write "
                    "'lost' there, or name a column of 1 and 0 'lost' or 'received'"
                )
            continue
        marked = np.array([cell in marks for cell in cells])
        # A task can fail, and a robot be lost, while every packet arrives.
        named_for_packets = column in columns.named(_LOST, _ARRIVED)
        says_no_reply = is_status and all(map(_NO_REPLY.search, marks))
        marks_a_reply = (latencies[marked] > 0).any()
        if status_column or named_for_packets or says_no_reply or not marks_a_reply:
            certain[column] = marked
        else:
            doubtful[column] = marked

    for column, marked in doubtful.items():
        lost_anyway = np.any([np.isnan(latencies), *certain.values()], axis=0)
        unsettled = marked & ~lost_anyway
        if unsettled.any():
            flags = f"--status-column {columns.label(column)} if so, or --status-column none"
            why = f"which may mark a lost packet: pass {flags}"
            raise columns.grid.fault(column, unsettled, why)
    return certain


def _may_tell_of_losses(columns: Columns, others: list[int]) -> list[int]:
    """The columns that have a fitting name, or letters that are not those of a date."""
    named = columns.named(_LOST, _ARRIVED, _STATUS, _WORKED, _FAILED)
    telling = []
    for column in others:
        characters = "".join(set(columns.head.filled(column)))
        has_letters = any(map(str.isalpha, characters))
        if column in named or (has_letters and not columns.is_date(column)):
            telling.append(column)
    return telling


def _loss_marks(
    columns: Columns, column: int, *, cells: Array, latencies: Array, is_status: bool
) -> set[str]:
    """The column's values that may mean a lost packet."""
    values = set(cells)
    is_flag = (values - {""}).issubset(_YES | _NO)
    if is_flag and column in columns.named(_LOST, _FAILED):
        return values & _YES
    if is_flag and column in columns.named(_ARRIVED, _WORKED):
        return values & _NO

    short = {value for value in values if is_status or len(value.split()) <= _MAX_WORDS_IN_A_MARK}
    marks = {value for value in short if _NO_REPLY.search(value) or _FAILED.search(value)}
    if is_status or not columns.names:
        marks |= values & {"false", "error", "down"}
    if is_status and 1 < len(values) < _TOO_MANY_STATUSES and (latencies > 0).any():
        # A status that never stands beside a measured latency may mean a loss too.
        marks |= values - set(cells[_is_measured(latencies)])
    return marks


def _is_measured(latencies: Array) -> Array:
    """Which latencies were measured. A long, round maximum is taken for a logged time-out."""
    measured = latencies > 0
    longest = np.nanmax(latencies)
    if longest >= 1000 and longest % 500 == 0:
        measured &= latencies != longest
    return measured


# In which order the packets were sent


def find_sequence_column(columns: Columns, others: list[int], option: str | None) -> int | None:
    """The column of packet numbers. `others` are all columns but the latency's."""
    if columns.names:
        named = [column for column in columns.named(SEQUENCE) if column in others]
        default = [column for column in named if column in columns.numeric]
    else:
        default = [column for column in others if columns.counts_up(column)]
    candidates = columns.chosen(option, default)
    if not candidates:
        return None
    if candidates[0] not in others:
        raise InputError("that column holds the latency: name another with --sequence-column")
    return candidates[0]


def order_by_sequence(
    columns: Columns,
    column: int,
    latencies: Array,
    *,
    notes: list[str],
    named_by_user: bool,
    counter_is_shared: bool,
) -> Array:
    """The latencies in the order of the packet numbers in `column`, whose gaps are losses.

    `counter_is_shared`: the rows that were filtered out took their numbers from the same counter.
    """
    label = columns.label(column)
    numbers = _packet_numbers(columns, column)
    distinct, first_rows = np.unique(numbers, return_index=True)
    repeats = len(numbers) - len(distinct)
    if repeats and len(distinct) == 1:
        notes.append(f"Column {label} never changes, so each row is read as a packet of its own.")
        return latencies

    restarts = _counts_again(numbers, first_rows)
    repeats_often = repeats > max(1, 0.02 * len(numbers))
    if restarts or (repeats_often and not named_by_user):
        message = (
            f"{repeats:,} rows repeat a number in column {label}, as in several streams or runs: "
            f"keep one with --where {_stream_filter(columns, column)}, {_OR_IGNORE_SEQUENCE} to "
            "read every row"
        )
        if not restarts:
            message += f". If they are duplicates, pass --sequence-column {label}"
        raise InputError(message)

    has_gaps = np.ptp(distinct) >= len(distinct)
    interleaved = _is_interleaved(numbers)
    thinned = len(distinct) > 3 and (np.diff(distinct) == 1).mean() < 0.1
    if has_gaps and (interleaved or thinned or counter_is_shared) and not named_by_user:
        message = (
            f"the gaps in column {label} may be no losses, as it does not count one stream in "
            f"ones: pass --sequence-column {label} if they are, {_OR_IGNORE_SEQUENCE}"
        )
        if interleaved:
            message += f", or keep one stream with --where {_stream_filter(columns, column)}"
        raise InputError(message)

    ordered = in_sending_order(numbers, latencies)
    gaps = len(ordered) - len(distinct)
    if gaps:
        notes.append(f"{gaps:,} packet numbers are missing from column {label}, and count as lost.")
    if repeats:
        notes.append(f"{repeats:,} rows repeat a packet number; the first reply counts.")
    return ordered


def _packet_numbers(columns: Columns, column: int) -> Array:
    numbers = columns.grid.numbers(column)
    is_whole = (numbers == numbers.round()) & (np.abs(numbers) < 2**53)  # a float's exact range
    if not is_whole.all():
        why = f"which is no packet number: mend it, {_OR_IGNORE_SEQUENCE}"
        raise columns.grid.fault(column, ~is_whole, why)
    return unwrap(numbers.astype(np.int64))


def _counts_again(numbers: Array, first_rows: Array) -> bool:
    """Whether three rows on end count up through numbers that have been there before."""
    is_repeat = np.ones(len(numbers), bool)
    is_repeat[first_rows] = False
    three_repeats = is_repeat[:-2] & is_repeat[1:-1] & is_repeat[2:]
    rises = np.diff(numbers, prepend=numbers[0] - 1) > 0
    return bool((three_repeats & rises[1:-1] & rises[2:]).any())


def _is_interleaved(numbers: Array) -> bool:
    """Whether the numbers go back too often, or too far, for packets that overtake each other."""
    steps = np.diff(numbers)
    steps_back = -steps[steps < 0]
    if len(steps_back) <= 1:
        return False
    return bool(len(steps_back) > 0.2 * len(steps) or np.median(steps_back) > 100)


def _stream_filter(columns: Columns, sequence_column: int) -> str:
    """A value for --where that tells the rows with one number apart."""
    numbers = columns.head.filled(sequence_column)
    for column in range(columns.grid.width):
        cells = columns.head.filled(column)
        tells_apart = len(set(zip(cells, numbers, strict=True))) == len(cells)
        if tells_apart and len(set(cells)) <= len(cells) / 2:
            name = columns.label(column).strip("'")
            return repr(f"{name}={cells[0]}")
    return "COLUMN=VALUE"
