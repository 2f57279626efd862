"""Reads `fping`: a line for each packet (-c, -l), or one with all of a host's times (-q -C)."""

import re

import numpy as np

from ncs_gym.traces.runs import Run, trace_of
from ncs_gym.traces.stamps import Line
from ncs_gym.traces.trace import Trace

_HOST = r"(?=\S*[a-z:]|\S*\.\S*\.)(?P<host>\S+)(?: \(\S+\))? +: "
_PACKET = re.compile(
    rf"{_HOST}\[(?P<number>\d{{1,10}})\], (?:\d+ bytes, (?P<time>\d+(?:\.\d+)?) ms|timed out)"
)
_TOTALS = re.compile(rf"{_HOST}xmt/rcv/%\w+ = (?P<sent>\d+)/(?P<received>\d+)/")
_ALL_TIMES = re.compile(rf"{_HOST}(?P<times>(?:(?:\d+(?:\.\d*)?|-)(?: |$))+)$")
_COMPLAINT = re.compile(r"icmp .* for icmp echo sent to |\S+ *: [a-z]")


def is_fping(head: list[Line]) -> bool:
    lines = [line for _, line in head if line]
    if any(map(_PACKET.search, lines)):
        return True
    fits_quiet_mode = all(_ALL_TIMES.match(line) or _COMPLAINT.match(line) for line in lines)
    has_telling_line = any(_ALL_TIMES.match(line) or line.startswith("icmp ") for line in lines)
    return fits_quiet_mode and has_telling_line


def read_fping(lines: list[Line], host: str | None) -> Trace:
    runs: list[Run] = []
    latest: dict[str, Run] = {}

    def begin_run(name: str) -> Run:
        # A log may be the tail of an endless run, so only a summary proves a start at 0.
        run = Run({name})
        runs.append(run)
        latest[name] = run
        return run

    def open_run(name: str) -> Run:
        """The host's latest run, or a new one if the latest has had its summary."""
        run = latest.get(name)
        if run is None or run.sent is not None:
            return begin_run(name)
        return run

    for stamp, line in lines:
        if packet := _PACKET.search(line):
            name, number, time = packet.groups()
            run = open_run(name)
            starts_again = number == "0" and run.numbers[:1] == [0]
            if starts_again:
                run = begin_run(name)
            run.add(int(number), float(time) if time else np.nan, stamp)
        elif totals := _TOTALS.search(line):
            run = open_run(totals["host"])
            run.first = 0
            run.sent = int(totals["sent"])
            run.received = int(totals["received"])
        elif listed := _ALL_TIMES.search(line):
            times = listed["times"].split()
            run = open_run(listed["host"])
            run.first = 0
            run.sent = len(times)
            for index, time in enumerate(times):
                run.add(index, np.nan if time == "-" else float(time), stamp="")
    return trace_of(runs, "fping", host=host, notes=[])
