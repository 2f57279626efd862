"""Reads `ping` on Linux, macOS and the BSDs, in any language: lines are known by their shape."""

import re
from math import isnan

import numpy as np

from ncs_gym.checks import InputError
from ncs_gym.traces.cells import UNITS_MS, bounded
from ncs_gym.traces.hosts import addresses_in
from ncs_gym.traces.runs import Run, trace_of
from ncs_gym.traces.stamps import Line
from ncs_gym.traces.text import unread_kind
from ncs_gym.traces.trace import Trace

# icmp_seq=7, icmp_req=7 or seq=7. A pattern that starts with plain letters is searched faster.
_NUMBERED = re.compile(r"eq(?:(?<=icmp_[sr]eq)[= ] ?|(?<=\bseq)=)(\d{1,10})")
# A unit that is not ASCII is a translation of "ms", perhaps in a code page that we cannot know.
_VALUE = r" ?([=<]) ?(\d+(?:[.,]\d*)?) ?(ms|msec|[µun]s|s|[a-z]*[^\x00-\x7f][^\s=]*)(?![^\s,(])"
_NAMED_TIME = re.compile(rf"\b(?:time|rtt|latency|delay){_VALUE}")
_TRANSLATED_TIME = re.compile(rf"\b(?:ttl|hlim)=\d+ +[^=<]+?{_VALUE}")
# ping example.org (192.0.2.1) 56(84) bytes of data.
_HEADER = re.compile(
    r"(?:^|\s)ping6?(?:\(\d+=.*--> (?P<target>\S+)| (?P<name>[^\s(-][^\s(]*?)"
    r"(?P<rest>(?: ?\(.*\))?(?: \S+ \S+ ?\S*)?:? )\d+(?P<total>\(\d+\))? ?[^\d\s])"
)
# --- example.org ping statistics ---
_SUMMARY_HEADING = re.compile(r"--- (\S+) .*---")
_GAP = r"[^\d,、]*[,、][^\d,、]*"
# 5 packets transmitted, 4 received, 20% packet loss. Each form captures the two counts.
_SUMMARY = re.compile(
    rf"(?<![\d.])(\d+){_GAP}(\d+)(?:{_GAP}\+\d+)*{_GAP}(?:[\d.,]+ ?%|%\d)"
    r"|(\d+) packets transmitted, (\d+) |(?P<irtt>)packets sent/received: (\d+)/(\d+)"
)
_DURATION = re.compile(r"%.*, *[^\d\s]+ (\d+) ?(?:ms|[^\x00-\x7f])")
_TOO_LATE = re.compile(r"(\d+) packets out of wait time")


def is_unix_ping(head: str) -> bool:
    if re.search(r"(?:icmp_[sr]eq|\bseq)=\d|timeout for icmp_seq \d", head):
        return True
    announces_summary = re.search(r"--- \S+ .*---|transmitted, ", head) is not None
    return announces_summary and _SUMMARY.search(head) is not None


def read_unix_ping(lines: list[Line], host: str | None) -> Trace:
    log = _Log()
    last = len(lines) - 1
    for index, (stamp, line) in enumerate(lines):
        if numbered := _NUMBERED.search(line):
            latency = _latency(line, numbered.end())
            if latency is not None:
                log.packet(numbered, latency, stamp)
            elif index == last:
                log.notes.append("The last line is cut short, and is left out.")
            else:
                raise _no_time(line)
        elif heading := _SUMMARY_HEADING.search(line):
            log.summary_heading(name=heading[1])
        elif header := _HEADER.search(line):
            log.header(header)
        elif summary := _SUMMARY.search(line):
            log.summary(summary)
        elif log.awaits_summary and line and index < last:
            raise InputError(f"its summary {line[:80]!r} cannot be read: run ping with LC_ALL=C")
    return trace_of(log.runs, "ping", host=host, notes=log.notes)


class _Log:
    """Gives each line to its run. Runs for different hosts may be interleaved."""

    def __init__(self) -> None:
        self.runs: list[Run] = []
        self.notes: list[str] = []
        self.awaits_summary = False
        self._open: dict[str, Run] = {}  # the runs that have had no summary, by each of their names
        self._current: Run | None = None  # which takes the lines that name no host
        self._repliers: dict[int, str] = {}  # the address that answers a run, by the run's id()

    def _begin(self, names: set[str], first: int | None = None) -> Run:
        run = Run(names, first)
        self.runs.append(run)
        self._open.update(dict.fromkeys(names, run))
        self._current = run
        return run

    def header(self, match: re.Match[str]) -> None:
        rest = match["rest"] or ""
        in_brackets, _, _ = rest.partition(")")
        names = {match["target"] or match["name"], *addresses_in(in_brackets)}
        # Linux counts from 1. The others count from 0, and put a colon right after an address.
        has_bsd_shape = match["target"] or re.fullmatch(r"(?: ?\(.*\))?(?: \S+ \S+)?: ", rest)
        counts_from_zero = has_bsd_shape and not match["total"]
        self._begin(names, first=0 if counts_from_zero else 1)

    def packet(self, numbered: re.Match[str], latency: float, stamp: str) -> None:
        line = numbered.string
        number = int(numbered[1])
        is_loss = isnan(latency)
        names_its_host = not is_loss and "(different address!)" not in line
        addresses = addresses_in(line[: numbered.start()]) if names_its_host else ()
        if addresses:
            run = self._run_answered_by(addresses[-1])
        else:
            run = self._current or self._begin(set())

        if is_loss and number < 256 and run.numbers:  # iputils counts errors in a byte
            overflows = max(round((run.numbers[-1] - number) / 256), 0)
            number = (number + 256 * overflows) % 2**16
        # A remark such as (DUP!) may be in any language, and (DIFFERENT ADDRESS!) is a real reply.
        has_remark = line.endswith("!)")
        if has_remark and ("checksum" in line or run.has_reply(number)):
            return
        run.add(number, latency, stamp)

    def _run_answered_by(self, replier: str) -> Run:
        run = self._open.get(replier)
        if run is None:
            run = self._current
            # Without a header, only the replies tell a run's host, so a new host is a new run.
            if run is None or (run.first is None and run.names):
                run = self._begin({replier})
            run.names.add(replier)
            self._open[replier] = run
        first_replier = self._repliers.setdefault(id(run), replier)
        if first_replier != replier:
            raise InputError(
                f"several hosts answer one ping, such as {replier} and {first_replier}: "
                "ping one of them, and not a broadcast address"
            )
        return run

    def summary_heading(self, name: str) -> None:
        self._current = self._open.get(name) or self._current or self._begin({name})
        self.awaits_summary = True

    def summary(self, match: re.Match[str]) -> None:
        run = self._current or self._begin(set())
        line = match.string
        sent, received = filter(None, match.groups())
        run.sent = int(sent)
        run.received = int(received)
        if match["irtt"] is not None:
            run.first = 0
        if too_late := _TOO_LATE.search(line):
            run.received -= int(too_late[1])
            self.notes.append("Replies that came too late for ping to print count as lost.")
        if duration := _DURATION.search(line):
            run.duration_ms = float(duration[1])
        self._open = {name: other for name, other in self._open.items() if other is not run}
        self._current = None
        self.awaits_summary = False


def _latency(line: str, after_number: int) -> float | None:
    """The line's latency in ms: NaN for a loss, and None for a reply with no readable time.

    `after_number` is the index in the line at which the packet's number ends.
    """
    time = (
        _NAMED_TIME.search(line, after_number)
        or _NAMED_TIME.search(line)
        or _TRANSLATED_TIME.search(line, after_number)
    )
    if time is None:
        is_reply = re.search(r"\w=|ttl", line[after_number:])
        return None if is_reply else np.nan
    sign, digits, unit = time.groups()
    value = bounded(sign, float(digits.replace(",", ".")))
    return value * UNITS_MS.get(unit.replace("µ", "u"), 1)


def _no_time(line: str) -> InputError:
    if "truncated" in line:
        return InputError(
            f"the reply {line!r} is truncated, and so has no time: ping with the default size"
        )
    if re.search(r"ttl=\d+$", line):
        return InputError(f"the reply {line!r} has no time: ping with -s 16 or more")
    return unread_kind(f"the line {line[:100]!r} has no time= or rtt= with a unit")
