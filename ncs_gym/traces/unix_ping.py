"""Reads `ping` on Linux, macOS and the BSDs, in any language: lines are known by their shape."""

import re

import numpy as np

from ncs_gym.checks import InputError
from ncs_gym.traces.cells import UNITS_MS, bounded
from ncs_gym.traces.hosts import addresses_in
from ncs_gym.traces.kinds import unread_kind
from ncs_gym.traces.runs import Run, trace_of
from ncs_gym.traces.stamps import Line
from ncs_gym.traces.trace import Trace

_NUMBERED = re.compile(r"eq(?:(?<=icmp_[sr]eq)[= ] ?|(?<=\bseq)=)(\d{1,10})")
# A unit that is not ASCII is a translation of "ms", perhaps in a code page that we cannot know.
_VALUE = r" ?([=<]) ?(\d+(?:[.,]\d*)?) ?(ms|msec|[µun]s|s|[a-z]*[^\x00-\x7f][^\s=]*)(?![^\s,(])"
_NAMED_TIME = re.compile(rf"\b(?:time|rtt|latency|delay){_VALUE}")
_TRANSLATED_TIME = re.compile(rf"\b(?:ttl|hlim)=\d+ +[^=<]+?{_VALUE}")
_HEADER = re.compile(
    r"(?:^|\s)ping6?(?:\(\d+=.*--> (?P<target>\S+)| (?P<name>[^\s(-][^\s(]*?)"
    r"(?P<rest>(?: ?\(.*\))?(?: \S+ \S+ ?\S*)?:? )\d+(?P<total>\(\d+\))? ?[^\d\s])"
)
_HEADING = re.compile(r"--- (\S+) .*---")
_GAP = r"[^\d,、]*[,、][^\d,、]*"
_SUMMARY = re.compile(
    rf"(?<![\d.])(\d+){_GAP}(\d+)(?:{_GAP}\+\d+)*{_GAP}(?:[\d.,]+ ?%|%\d)"
    r"|(\d+) packets transmitted, (\d+) |(?P<irtt>)packets sent/received: (\d+)/(\d+)"
)
_DURATION = re.compile(r"%.*, *[^\d\s]+ (\d+) ?(?:ms|[^\x00-\x7f])")
_TOO_LATE = re.compile(r"(\d+) packets out of wait time")


def is_unix_ping(head: str) -> bool:
    numbered = re.search(r"(?:icmp_[sr]eq|\bseq)=\d|timeout for icmp_seq \d", head)
    return bool(
        numbered or (re.search(r"--- \S+ .*---|transmitted, ", head) and _SUMMARY.search(head))
    )


def read_unix_ping(lines: list[Line], host: str | None) -> Trace:
    log = _Log()
    for index, (stamp, line) in enumerate(lines, 1):
        if numbered := _NUMBERED.search(line):
            log.packet(numbered, stamp, is_last=index == len(lines))
        elif heading := _HEADING.search(line):
            log.heading(heading[1])
        elif header := _HEADER.search(line):
            log.header(header)
        elif summary := _SUMMARY.search(line):
            log.summary(summary)
        elif log.awaits_summary and line and index < len(lines):
            raise InputError(f"its summary {line[:80]!r} cannot be read: run ping with LC_ALL=C")
    return trace_of(log.runs, "ping", host, log.notes)


class _Log:
    """Gives each line to its run. Runs for different hosts may be interleaved."""

    def __init__(self) -> None:
        self.runs: list[Run] = []
        self.notes: list[str] = []
        self.awaits_summary = False
        self._open: dict[str, Run] = {}
        self._current: Run | None = None
        self._repliers: dict[int, str] = {}

    def _begin(self, names: set[str], first: int | None = None) -> Run:
        self._current = run = Run(names, first)
        self.runs.append(run)
        self._open.update(dict.fromkeys(names, run))
        return run

    def header(self, found: re.Match[str]) -> None:
        rest = found["rest"] or ""
        names = {found["target"] or found["name"], *addresses_in(rest.partition(")")[0])}
        # Linux counts from 1. The others count from 0, and put a colon right after an address.
        from_zero = found["target"] or re.fullmatch(r"(?: ?\(.*\))?(?: \S+ \S+)?: ", rest)
        self._begin(names, 0 if from_zero and not found["total"] else 1)

    def packet(self, numbered: re.Match[str], stamp: str, *, is_last: bool) -> None:
        line, latency, run = numbered.string, _latency(numbered), self._current
        if latency is None:
            if is_last:
                self.notes.append("The last line is cut short, and is left out.")
                return
            raise _no_time(line)
        is_reply = latency == latency and "(different address!)" not in line
        if is_reply and (replier := _replier(line[: numbered.start()])):
            if replier in self._open:
                run = self._open[replier]
            elif run is None or (run.first is None and run.names):
                run = self._begin({replier})
            if self._repliers.setdefault(id(run), replier) != replier:
                raise InputError(
                    f"several hosts answer one ping, such as {replier} and "
                    f"{self._repliers[id(run)]}: ping one of them, and not a broadcast address"
                )
            run.names.add(replier)
            self._open[replier] = run
        run, number = run or self._begin(set()), int(numbered[1])
        if latency != latency and number < 256 and run.numbers:  # iputils counts errors in a byte
            number = (number + 256 * max(round((run.numbers[-1] - number) / 256), 0)) % 2**16
        # A remark such as (DUP!) may be in any language, and (DIFFERENT ADDRESS!) is a real reply.
        if not (line.endswith("!)") and ("checksum" in line or run.has_reply(number))):
            run.add(number, latency, stamp)

    def heading(self, name: str) -> None:
        self._current = self._open.get(name) or self._current or self._begin({name})
        self.awaits_summary = True

    def summary(self, found: re.Match[str]) -> None:
        run, line = self._current or self._begin(set()), found.string
        run.sent, run.received = (int(count) for count in found.groups() if count)
        if found["irtt"] is not None:
            run.first = 0
        if late := _TOO_LATE.search(line):
            run.received -= int(late[1])
            self.notes.append("Replies that came too late for ping to print count as lost.")
        if took := _DURATION.search(line):
            run.duration = float(took[1])
        self._open = {name: other for name, other in self._open.items() if other is not run}
        self._current, self.awaits_summary = None, False


def _replier(before: str) -> str | None:
    return next(reversed(addresses_in(before)), None)


def _latency(numbered: re.Match[str]) -> float | None:
    """NaN for a line that tells of a loss, and None for a reply whose time cannot be read."""
    line = numbered.string
    found = _NAMED_TIME.search(line, numbered.end()) or _NAMED_TIME.search(line)
    if found := found or _TRANSLATED_TIME.search(line, numbered.end()):
        sign, digits, unit = found.groups()
        return bounded(sign, float(digits.replace(",", "."))) * UNITS_MS.get(
            unit.replace("µ", "u"), 1
        )
    return None if re.search(r"\w=|ttl", line[numbered.end() :]) else np.nan


def _no_time(line: str) -> InputError:
    if "truncated" in line:
        return InputError(
            f"the reply {line!r} is truncated, and so has no time: ping with the default size"
        )
    if re.search(r"ttl=\d+$", line):
        return InputError(f"the reply {line!r} has no time: ping with -s 16 or more")
    return unread_kind(f"the line {line[:100]!r} has no time= or rtt= with a unit")
