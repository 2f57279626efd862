"""Reads `ping` on Windows, which translates every word and numbers no packet.

Each packet has one line, known by its shape, and the summary checks the count.
"""

import functools
import math
import re

from ncs_gym.checks import InputError
from ncs_gym.traces.cells import bounded
from ncs_gym.traces.hosts import ADDRESS, addresses_in
from ncs_gym.traces.kinds import unread_kind
from ncs_gym.traces.runs import Run, trace_of
from ncs_gym.traces.stamps import Line
from ncs_gym.traces.trace import Trace

_REPLY = re.compile(
    r"([=<]) ?(\d+) ?[^\d\s=,]{0,4} +ttl ?=|:[^=]*([=<]) ?(\d+) ?(?:ms|мс|¬б|ìñ)\s*$"
)
_TOTALS = re.compile(r"= ?(\d+)[^=\d]+= ?(\d+)[^=\d]+= ?(\d+)(?!\d| ?(?:ms|мс))[^=]*$")
_FAILURE = re.compile(
    r"timed out|unreachable|general failure|transmit failed|ttl expired|hardware error"
    r"|berschreitung|nicht erreichbar|allgemeiner fehler|lai d.attente|impossible de joindre"
    r"|tiempo de espera|inaccesible|esgotado|inacess|richiesta scaduta|non raggiungibile"
    r"|time-out bij|limit czasu|превышен интервал|недоступен|请求超时|タイムアウト"
)
_SHELL = re.compile(r"control-c|\^c|strg-c|(ps )?[a-z]:\\|>>|\*{4}")
_LONGEST_LINE = 300

Row = tuple[int, str, str]
"""A line's number, its stamp and its text."""


def is_windows_ping(head: list[Line]) -> bool:
    telling = re.compile(rf"ttl ?= ?\d|request timed out\.|^pinging |{ADDRESS} ?: \w+[=<]\d+ ?ms")
    return any(
        telling.search(line) or _totals(line) for _, line in head if len(line) < _LONGEST_LINE
    )


def read_windows_ping(lines: list[Line], host: str | None) -> Trace:
    runs: list[Run] = []
    rows: list[Row] = []
    names: set[str] = set()
    between_runs = False
    for number, (stamp, line) in enumerate(lines, 1):
        if not line or len(line) > _LONGEST_LINE:
            continue
        if totals := _totals(line):
            runs += _runs(rows, names, totals)
            rows, names, between_runs = [], set(), True
        elif line.endswith(":"):
            if target := _target(line):
                runs += _runs(rows, names, None)
                rows, names, between_runs = [], target, False
        elif _SHELL.match(line):
            between_runs = True
        elif not between_runs or _is_known(line):
            rows.append((number, stamp, line))
            between_runs = False
    return trace_of(runs + _runs(rows, names, None), "Windows ping", host, [])


def _totals(line: str) -> tuple[int, int] | None:
    """Sent and received."""
    found = _TOTALS.search(line) if line.count("=") == 3 and "ttl" not in line else None
    if found and ":" in line and int(found[1]) == int(found[2]) + int(found[3]) > 0:
        return int(found[1]), int(found[2])
    return None


def _target(line: str) -> set[str]:
    """The host, if this is a run's first line: that has an address, and a size beside it."""
    if not (found := addresses_in(line)) or not re.search(
        r"\d", re.sub(ADDRESS + r"(%\d+)?", "", line)
    ):
        return set()
    return set(named.groups()) if (named := re.search(r"(\S+) \[([^]%]+)", line)) else {found[0]}


@functools.lru_cache(maxsize=4096)  # whole milliseconds, so most lines repeat
def _latency(line: str) -> float:
    reply = _REPLY.search(line) if line.count("=") < 3 or "ttl" in line else None
    sign, digits = filter(None, reply.groups()) if reply else ("=", "nan")
    return bounded(sign, float(digits))


def _is_known(line: str) -> bool:
    return not math.isnan(_latency(line)) or _FAILURE.search(line) is not None


def _runs(rows: list[Row], names: set[str], totals: tuple[int, int] | None) -> list[Run]:
    """One run or, where lines without a header come from several hosts, one for each."""
    times = [_latency(line) for _, _, line in rows]
    known = [
        time == time or bool(_FAILURE.search(row[2])) for time, row in zip(times, rows, strict=True)
    ]
    packets = list(zip(rows, times, known, strict=True))
    if not names and not (totals and len(rows) == totals[0]):  # what comes first is a title
        packets = packets[known.index(True) :] if any(known) else []
    if totals and len(packets) != totals[0]:
        packets = [packet for packet in packets if packet[2]]
    runs: dict[str, Run] = {}
    for (number, stamp, line), time, is_known in packets:
        if not is_known:
            _check_may_be_a_loss(number, line, totals)
        replier = addresses_in(line)[:1] if time == time else ()
        key = "".join(replier) if replier and not names.issuperset(replier) else ""
        if key and not names and set(runs) <= {""}:
            names, key = set(replier), ""
        run = runs.setdefault(key, Run({key} if key else set(), 0))
        run.add(len(run.numbers), time, stamp)
    if "" in runs:
        runs[""].names = names
    if len(runs) > 1 and any(time != time for _, time, _ in packets):
        raise InputError("it holds several hosts, and its losses name none: keep one host a file")
    if totals:
        _check_totals([row[2] for row, time, _ in packets if time != time], len(packets), totals)
        for run in runs.values():
            run.sent = len(run.numbers)
    return list(runs.values())


def _check_may_be_a_loss(number: int, line: str, totals: tuple[int, int] | None) -> None:
    if re.search(r"\d ?ms\b|ttl ?=", line):
        raise unread_kind(f"line {number}, {line[:60]!r}, is a reply that is not Windows ping's")
    if totals is None:
        raise InputError(
            f"line {number}, {line[:60]!r}, may or may not be a lost packet, and there is "
            "no summary to tell: keep ping's summary in the file, or delete the line"
        )


def _check_totals(failures: list[str], count: int, totals: tuple[int, int]) -> None:
    """Windows counts a router's complaint as received."""
    replies, complaints = count - len(failures), sum(bool(addresses_in(line)) for line in failures)
    if count != totals[0] or not replies <= totals[1] <= replies + complaints:
        raise InputError(
            f"its summary says {totals[0]} packets were sent and {totals[1]} came back, but its "
            f"lines show {count} and {replies}: use the whole log, as ping wrote it"
        )
