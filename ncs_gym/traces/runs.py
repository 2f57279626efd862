"""One run of a ping program, and the trace of a log's runs."""

from dataclasses import dataclass, field
from itertools import compress

import numpy as np

from ncs_gym.checks import InputError
from ncs_gym.traces import stamps
from ncs_gym.traces.hosts import choose_host
from ncs_gym.traces.trace import Trace, check_packet_count, in_sending_order, unwrap


@dataclass
class Run:
    names: set[str] = field(default_factory=set)
    """Of the host, as far as the log tells."""
    first: int | None = None
    """The first packet's number, if a header tells it."""
    numbers: list[int] = field(default_factory=list)
    latencies: list[float] = field(default_factory=list)
    """NaN where the line tells of a loss."""
    stamps: list[str] = field(default_factory=list)
    sent: int | None = None
    received: int | None = None
    """These two, and the duration in ms, are the summary's."""
    duration: float | None = None

    def add(self, number: int, latency: float, stamp: str) -> None:
        self.numbers.append(number)
        self.latencies.append(latency)
        self.stamps.append(stamp)

    def has_reply(self, number: int) -> bool:
        """Among the last lines, as the numbers wrap."""
        recent = zip(self.numbers[-100:], self.latencies[-100:], strict=True)
        return any(other == number and latency == latency for other, latency in recent)

    def in_order(self, notes: list[str]) -> list[float]:
        """A latency for every packet that was sent."""
        check_packet_count(self.sent or 0)
        if self.sent is None:
            notes.append("There is no summary line, so losses after the last line cannot be seen.")
        ordered = self._by_number(notes)
        if self.sent is None:
            return ordered
        arrived = sum(latency == latency for latency in ordered)
        if self.received and not self.numbers:
            raise InputError("it has ping's summary but no replies: run ping without -q or -f")
        if self.received not in (None, arrived) or len(ordered) > self.sent:
            raise InputError(
                f"its summary says {self.received} of {self.sent} packets came back, but its lines "
                f"show {arrived} of {len(ordered)}: use the whole log, as ping wrote it"
            )
        if self.first is None and len(ordered) < self.sent:
            notes.append("There is no PING line, so any loss at the start is put at the end.")
        return ordered + [np.nan] * (self.sent - len(ordered))

    def _by_number(self, notes: list[str]) -> list[float]:
        if not self.numbers or self.numbers == [self.first]:  # spares a loop of runs NumPy's calls
            return self.latencies
        if self.first is None and self.sent is None and len(set(self.numbers)) == 1:
            if len(self.numbers) > 1:
                notes.append("Each line is read as a ping of its own. One with no line is missed.")
            return self.latencies
        numbers, latencies = unwrap(np.array(self.numbers)), np.array(self.latencies)
        replies = numbers[~np.isnan(latencies)]
        if self.sent is None and len(set(replies)) < len(replies) and (np.diff(replies) < 0).any():
            raise InputError(
                "its sequence numbers start again without a PING line between: keep ping's first "
                "and last lines, or one run a file"
            )
        missed = 0 if self.first is None else max(int(numbers.min()) - self.first, 0)
        check_packet_count(missed)
        return [np.nan] * missed + in_sending_order(numbers, latencies).tolist()


def trace_of(runs: list[Run], program: str, host: str | None, notes: list[str]) -> Trace:
    runs = [run for run in runs if run.numbers or run.sent]
    chosen = choose_host((frozenset(run.names) for run in runs), host)
    if host is not None and not all(run.names for run in runs):
        raise InputError("some of its lines name no host: keep one host a file")
    runs = [run for run in runs if run.names <= chosen]
    if len(runs) > 1:
        notes.append(f"The file holds {len(runs):,} runs of {program}, which are joined.")
    latencies: list[float] = []
    for run in runs:
        latencies += run.in_order(notes)
        check_packet_count(len(latencies))
    if not latencies:
        raise InputError(f"it is the output of {program}, but shows no packet")
    source = f"{program} output{f' for {max(chosen)}' if chosen else ''}, in ms"
    return Trace(np.array(latencies), source, None, _spacing(runs), list(dict.fromkeys(notes)))


def _spacing(runs: list[Run]) -> float | None:
    first, enough = runs[0], stamps.ENOUGH_STAMPS
    if len(set(first.numbers)) > 1:
        replied = [latency == latency for latency in first.latencies[:enough]]
        numbers = list(compress(first.numbers, replied))
        # A reply is stamped on its arrival, which only a fine clock can tell from its sending.
        sent = [
            stamps.milliseconds(stamp) - latency * (stamps.milliseconds(stamp) % 1000 != 0)
            for stamp, latency in compress(zip(first.stamps, first.latencies, strict=True), replied)
        ]
    else:  # a loop of single pings
        sent = [
            stamps.milliseconds(s) for run in runs[:enough] for s in run.stamps[:enough] or [""]
        ]
        numbers = list(range(len(sent)))
    if (
        (found := stamps.spacing(numbers, sent)) is None
        and first.duration
        and (first.sent or 0) > 1
    ):
        return first.duration / ((first.sent or 0) - 1)
    return found
