"""One run of a ping program, and the trace of a log's runs."""

from dataclasses import dataclass, field
from itertools import islice
from math import isnan

import numpy as np

from ncs_gym.checks import InputError
from ncs_gym.traces import stamps
from ncs_gym.traces.hosts import choose_host
from ncs_gym.traces.trace import Trace, check_packet_count, in_sending_order, unwrap

_ENOUGH_STAMPS = 5000  # to tell the packets' spacing
_RECENT_LINES = 100


@dataclass
class Run:
    """One run of a ping program. Its lists have an entry for each line that tells of a packet."""

    names: set[str] = field(default_factory=set)
    """The host's names and addresses, as far as the log tells."""
    first: int | None = None
    """The first packet's number, if a header tells it."""
    numbers: list[int] = field(default_factory=list)
    latencies: list[float] = field(default_factory=list)
    """Each line's latency in ms, or NaN where the line tells of a loss."""
    stamps: list[str] = field(default_factory=list)
    sent: int | None = None
    received: int | None = None
    duration_ms: float | None = None
    """`sent`, `received` and `duration_ms` come from the run's summary."""

    def add(self, number: int, latency: float, stamp: str) -> None:
        self.numbers.append(number)
        self.latencies.append(latency)
        self.stamps.append(stamp)

    def has_reply(self, number: int) -> bool:
        """Whether this packet has a reply. Only the last lines count, as the numbers wrap."""
        recent = zip(self.numbers[-_RECENT_LINES:], self.latencies[-_RECENT_LINES:], strict=True)
        return any(other == number and not isnan(latency) for other, latency in recent)

    def in_order(self, notes: list[str]) -> list[float]:
        """A latency for every packet that was sent."""
        check_packet_count(self.sent or 0)
        if self.sent is None:
            notes.append("There is no summary line, so losses after the last line cannot be seen.")
            return self._by_number(notes)
        ordered = self._by_number(notes)
        arrived = len(ordered) - sum(map(isnan, ordered))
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
        if not self.numbers or self.numbers == [self.first]:  # spares single pings NumPy's calls
            return self.latencies
        if self.first is None and self.sent is None and len(set(self.numbers)) == 1:
            if len(self.numbers) > 1:
                notes.append("Each line is read as a ping of its own. One with no line is missed.")
            return self.latencies
        numbers = unwrap(np.array(self.numbers))
        latencies = np.array(self.latencies)
        replies = numbers[~np.isnan(latencies)]
        if self.sent is None and len(set(replies)) < len(replies) and (np.diff(replies) < 0).any():
            raise InputError(
                "its sequence numbers start again without a PING line between: keep ping's first "
                "and last lines, or one run a file"
            )
        lost_at_start = 0 if self.first is None else max(int(numbers.min()) - self.first, 0)
        check_packet_count(lost_at_start)
        return [np.nan] * lost_at_start + in_sending_order(numbers, latencies).tolist()


def trace_of(runs: list[Run], program: str, *, host: str | None, notes: list[str]) -> Trace:
    """The trace of one host's runs, joined."""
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
    for_host = f" for {max(chosen)}" if chosen else ""
    return Trace(
        latencies_ms=np.array(latencies),
        source=f"{program} output{for_host}, in ms",
        spacing_ms=_spacing(runs),
        notes=list(dict.fromkeys(notes)),  # each once, whichever runs it is about
    )


def _spacing(runs: list[Run]) -> float | None:
    """The time between packets in ms: by their stamps, or else by the first run's summary."""
    first = runs[0]
    if len(set(first.numbers)) > 1:
        spacing = _spacing_within(first)
    else:
        spacing = _spacing_of_single_pings(runs)
    if spacing is None and first.duration_ms and first.sent is not None and first.sent > 1:
        return first.duration_ms / (first.sent - 1)
    return spacing


def _spacing_within(run: Run) -> float | None:
    numbers = []
    send_times = []
    lines = zip(run.numbers, run.latencies, run.stamps, strict=True)
    for number, latency, stamp in islice(lines, _ENOUGH_STAMPS):
        if isnan(latency):
            continue
        # A reply is stamped on its arrival, which only a fine clock can tell from its sending.
        arrival = stamps.milliseconds(stamp)
        is_whole_second = arrival % 1000 == 0
        numbers.append(number)
        send_times.append(arrival if is_whole_second else arrival - latency)
    return stamps.spacing(numbers, send_times)


def _spacing_of_single_pings(runs: list[Run]) -> float | None:
    """The time between packets in ms, for a loop that starts ping anew for each packet."""
    times = []
    for run in runs[:_ENOUGH_STAMPS]:
        if run.stamps:
            times += [stamps.milliseconds(stamp) for stamp in run.stamps[:_ENOUGH_STAMPS]]
        else:  # a lost packet, without a line
            times.append(np.nan)
    return stamps.spacing(range(len(times)), times)
