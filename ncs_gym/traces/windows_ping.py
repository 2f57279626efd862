"""Reads `ping` on Windows, which translates every word and numbers no packet.

Each packet has one line, known by its shape, and the summary checks the count.
"""

import functools
import math
import re
from itertools import dropwhile
from typing import NamedTuple

from ncs_gym.checks import InputError
from ncs_gym.traces.cells import bounded
from ncs_gym.traces.hosts import ADDRESS, addresses_in
from ncs_gym.traces.runs import Run, trace_of
from ncs_gym.traces.stamps import Line
from ncs_gym.traces.text import unread_kind
from ncs_gym.traces.trace import Trace

# time<1ms TTL=64 or, over IPv6, without the TTL. Each form captures the sign and the digits.
_REPLY = re.compile(
    r"([=<]) ?(\d+) ?[^\d\s=,]{0,4} +ttl ?=|:[^=]*([=<]) ?(\d+) ?(?:ms|мс|¬б|ìñ)\s*$"
)
# Sent = 4, Received = 3, Lost = 1
_TOTALS = re.compile(r"= ?(\d+)[^=\d]+= ?(\d+)[^=\d]+= ?(\d+)(?!\d| ?(?:ms|мс))[^=]*$")
_FAILURE = re.compile(
    r"timed out|unreachable|general failure|transmit failed|ttl expired|hardware error"
    r"|berschreitung|nicht erreichbar|allgemeiner fehler|lai d.attente|impossible de joindre"
    r"|tiempo de espera|inaccesible|esgotado|inacess|richiesta scaduta|non raggiungibile"
    r"|time-out bij|limit czasu|превышен интервал|недоступен|请求超时|タイムアウト"
)
_SHELL = re.compile(r"control-c|\^c|strg-c|(ps )?[a-z]:\\|>>|\*{4}")
_TELLING = re.compile(rf"ttl ?= ?\d|request timed out\.|^pinging |{ADDRESS} ?: \w+[=<]\d+ ?ms")
_LONGEST_LINE = 300


class _Totals(NamedTuple):
    sent: int
    received: int


class _Outcome(NamedTuple):
    """What a line says of a packet."""

    latency: float
    """The latency in ms, or NaN unless the line is a reply."""
    replier: str | None
    """The address in a reply."""
    is_known: bool
    """Whether the line is a reply, or a failure in words that we know."""


_Packet = tuple[int, str, str]
"""A line that may stand for a packet: its number, stamp and text. A class would be slower."""


def is_windows_ping(head: list[Line]) -> bool:
    lines = [line for _, line in head if len(line) < _LONGEST_LINE]
    return any(_TELLING.search(line) or _totals(line) for line in lines)


def read_windows_ping(lines: list[Line], host: str | None) -> Trace:
    runs: list[Run] = []
    packets: list[_Packet] = []
    names: set[str] = set()
    between_runs = False
    for line_number, (stamp, line) in enumerate(lines, 1):
        if not line or len(line) > _LONGEST_LINE:
            continue
        if totals := _totals(line):
            runs += _runs(packets, names, totals)
            packets = []
            names = set()
            between_runs = True
        elif line.endswith(":"):
            if target := _target(line):
                runs += _runs(packets, names, totals=None)
                packets = []
                names = target
                between_runs = False
        elif _SHELL.match(line):
            between_runs = True
        elif not between_runs or _outcome(line).is_known:
            packets.append((line_number, stamp, line))
            between_runs = False
    runs += _runs(packets, names, totals=None)
    return trace_of(runs, "Windows ping", host=host, notes=[])


def _totals(line: str) -> _Totals | None:
    """The counts in a summary line, or None if the line is no summary."""
    if line.count("=") != 3 or "ttl" in line or ":" not in line:
        return None
    match = _TOTALS.search(line)
    if match is None:
        return None
    sent, received, lost = map(int, match.groups())
    return _Totals(sent, received) if sent > 0 and sent == received + lost else None


def _target(line: str) -> set[str]:
    """The host's names if the line begins a run, as one with an address and a size does."""
    addresses = addresses_in(line)
    without_addresses = re.sub(ADDRESS + r"(%\d+)?", "", line)
    if not addresses or not re.search(r"\d", without_addresses):
        return set()
    name_and_address = re.search(r"(\S+) \[([^]%]+)", line)
    return set(name_and_address.groups()) if name_and_address else {addresses[0]}


@functools.lru_cache(maxsize=4096)  # whole milliseconds, so most lines repeat
def _outcome(line: str) -> _Outcome:
    is_statistics = line.count("=") >= 3 and "ttl" not in line
    reply = None if is_statistics else _REPLY.search(line)
    if reply is None:
        return _Outcome(math.nan, replier=None, is_known=_FAILURE.search(line) is not None)
    sign, digits = filter(None, reply.groups())
    addresses = addresses_in(line)
    replier = addresses[0] if addresses else None
    return _Outcome(bounded(sign, float(digits)), replier, is_known=True)


def _is_known(packet: _Packet) -> bool:
    _, _, line = packet
    return _outcome(line).is_known


def _runs(packets: list[_Packet], names: set[str], totals: _Totals | None) -> list[Run]:
    """The runs of the packets since the last header or summary. `names` are a header's, if any."""
    matches_totals = totals is not None and len(packets) == totals.sent
    if not names and not matches_totals:  # what comes first is a title
        packets = list(dropwhile(lambda packet: not _is_known(packet), packets))
    if totals is not None and len(packets) != totals.sent:
        packets = [packet for packet in packets if _is_known(packet)]
    failures = []
    for line_number, _, line in packets:
        outcome = _outcome(line)
        if not outcome.is_known:
            _check_may_be_a_loss(line_number, line, totals)
        if math.isnan(outcome.latency):
            failures.append(line)

    runs = _runs_by_host(packets, names)
    if len(runs) > 1 and failures:
        raise InputError("it holds several hosts, and its losses name none: keep one host a file")
    if totals is not None:
        _check_totals(failures, len(packets), totals)
        for run in runs:
            run.sent = len(run.numbers)
    return runs


def _runs_by_host(packets: list[_Packet], names: set[str]) -> list[Run]:
    """One run for the host with these `names`, and one for each other host that replies."""
    runs: dict[str | None, Run] = {}  # by the other host's address, or None
    for _, stamp, line in packets:
        outcome = _outcome(line)
        replier = outcome.replier
        if replier and not names:  # without a header, the first reply names the host
            names = {replier}
        other_host = None if replier in names else replier
        if other_host not in runs:
            runs[other_host] = Run({other_host} if other_host else set(), first=0)
        run = runs[other_host]
        run.add(len(run.numbers), outcome.latency, stamp)
    if None in runs:
        runs[None].names = names
    return list(runs.values())


def _check_may_be_a_loss(line_number: int, line: str, totals: _Totals | None) -> None:
    subject = f"line {line_number}, {line[:60]!r},"
    if re.search(r"\d ?ms\b|ttl ?=", line):
        raise unread_kind(f"{subject} is a reply that is not Windows ping's")
    if totals is None:
        raise InputError(
            f"{subject} may or may not be a lost packet, and there is no summary to tell: "
            "keep ping's summary in the file, or delete the line"
        )


def _check_totals(failures: list[str], packets: int, totals: _Totals) -> None:
    """Refuse a summary that its lines contradict. Windows counts routers' errors as received."""
    replies = packets - len(failures)
    complaints = sum(1 for line in failures if addresses_in(line))
    if packets != totals.sent or not replies <= totals.received <= replies + complaints:
        raise InputError(
            f"its summary says {totals.sent} packets were sent and {totals.received} came back, "
            f"but its lines show {packets} and {replies}: use the whole log, as ping wrote it"
        )
