"""Reads `fping`: a line for each packet (-c, -l), or one with all of a host's times (-q -C)."""

import re

import numpy as np

from ncs_gym.traces.runs import Run, trace_of
from ncs_gym.traces.stamps import Line
from ncs_gym.traces.trace import Trace

_HOST = r"(?=\S*[a-z:]|\S*\.\S*\.)(\S+)(?: \(\S+\))? +: "
_PACKET = re.compile(rf"{_HOST}\[(\d{{1,10}})\], (?:\d+ bytes, (\d+(?:\.\d+)?) ms|timed out)")
_TOTALS = re.compile(rf"{_HOST}xmt/rcv/%\w+ = (\d+)/(\d+)/")
_ALL_TIMES = re.compile(rf"{_HOST}((?:(?:\d+(?:\.\d*)?|-)(?: |$))+)$")
_COMPLAINT = re.compile(r"icmp .* for icmp echo sent to |\S+ *: [a-z]")


def is_fping(head: list[Line]) -> bool:
    filled = [line for _, line in head if line]
    quiet = all(_ALL_TIMES.match(line) or _COMPLAINT.match(line) for line in filled)
    telling = any(_ALL_TIMES.match(line) or line.startswith("icmp ") for line in filled)
    return any(map(_PACKET.search, filled)) or (quiet and telling)


def read_fping(lines: list[Line], host: str | None) -> Trace:
    runs: list[Run] = []
    latest: dict[str, Run] = {}

    def run_of(name: str, *, anew: bool = False) -> Run:
        if anew or name not in latest or latest[name].sent is not None:
            # A log may be the tail of an endless run, so only a summary proves a start at 0.
            latest[name] = Run({name})
            runs.append(latest[name])
        return latest[name]

    for stamp, line in lines:
        if packet := _PACKET.search(line):
            run = run_of(packet[1], anew=packet[2] == "0" and 0 in run_of(packet[1]).numbers[:1])
            run.add(int(packet[2]), float(packet[3] or np.nan), stamp)
        elif totals := _TOTALS.search(line):
            run = run_of(totals[1])
            run.first, run.sent, run.received = 0, int(totals[2]), int(totals[3])
        elif listed := _ALL_TIMES.search(line):
            run, times = run_of(listed[1]), listed[2].split()
            run.first, run.sent = 0, len(times)
            for number, time in enumerate(times):
                run.add(number, np.nan if time == "-" else float(time), "")
    return trace_of(runs, "fping", host, [])
