"""A measured network, and its translation into whole steps."""

import hashlib
from dataclasses import dataclass, field

import numpy as np

from ncs_gym.checks import Array, InputError

LOST = -1
MAX_DELAY = 10_000  # steps
MAX_PACKETS = 5_000_000
_ROUNDING_ERROR = 1e-9  # must not add a step to a latency of exactly whole steps


@dataclass(frozen=True, eq=False)
class Trace:
    """What `read_trace` returns. It can stand wherever its file's path can.

    Attributes:
        latencies_ms: The latencies as measured, in the order sent. NaN is a lost packet.
        source: What the file was read as.
        counts: For a histogram, how many packets had each latency.
        spacing_ms: The median time between packets, if the file tells.
        notes: What was assumed in reading the file.
        path: The file that was read.
        one_way: Whether the file itself says that its latencies are one-way.

    Examples:
        >>> _ = Path("log.csv").write_text("rtt_ms\\n48\\nlost\\n60\\n")
        >>> trace = ncs_gym.read_trace("log.csv")
        >>> trace.packets, trace.lost, trace.median_ms
        (3, 1, 54.0)
    """

    latencies_ms: Array
    source: str
    counts: Array | None = None
    spacing_ms: float | None = None
    notes: list[str] = field(default_factory=list)
    path: str = ""
    one_way: bool = False

    def __fspath__(self) -> str:
        return self.path

    @property
    def sha256(self) -> str:
        """The hash of the measurements, however and wherever they were saved."""
        measurements = np.stack([np.nan_to_num(self.latencies_ms, nan=LOST), self._weights])
        content = bytes([self.ordered]) + measurements.astype("<f8").tobytes()
        return hashlib.sha256(content).hexdigest()

    @property
    def ordered(self) -> bool:
        return self.counts is None

    @property
    def _weights(self) -> Array:
        return np.ones(len(self.latencies_ms)) if self.counts is None else self.counts

    @property
    def packets(self) -> int | None:
        """How many packets were sent. None for a histogram of shares, which does not tell."""
        weights = self._weights
        return int(weights.sum()) if (weights == weights.round()).all() else None

    @property
    def lost(self) -> int | None:
        missing = self._weights[np.isnan(self.latencies_ms)]
        return None if self.packets is None else int(missing.sum())

    @property
    def loss(self) -> float:
        """The share of packets that never arrived."""
        return float(np.average(np.isnan(self.latencies_ms), weights=self._weights))

    @property
    def median_ms(self) -> float | None:
        """The median latency of the packets that arrived; None if none did."""
        arrived = ~np.isnan(self.latencies_ms) & (self._weights > 0)
        if not arrived.any():
            return None
        order = np.argsort(self.latencies_ms[arrived])
        latencies = self.latencies_ms[arrived][order]
        cumulative = self._weights[arrived][order].cumsum()
        half = cumulative[-1] / 2
        below = cumulative.searchsorted(half, side="left")
        above = cumulative.searchsorted(half, side="right")
        return float(latencies[below] + latencies[above]) / 2

    def delay_steps(self, dt: float, one_way: bool) -> Array:
        """Each latency, halved unless `one_way`, rounded up: a packet acts once it has arrived."""
        crossings = 1 if one_way else 2
        steps = np.ceil(self.latencies_ms / (1000 * dt * crossings) - _ROUNDING_ERROR)
        return np.where(steps <= MAX_DELAY, steps, LOST).astype(np.int16)

    def delay_law(self, dt: float, one_way: bool) -> Array:
        """P(delay = i); what is missing to 1 is the loss."""
        steps = self.delay_steps(dt, one_way)
        weights = self._weights
        arrived = (steps != LOST) & (weights > 0)
        return np.bincount(steps[arrived], weights[arrived], minlength=1) / weights.sum()


def in_sending_order(numbers: Array, latencies: Array) -> Array:
    """Latencies by packet number, with gaps as NaN. Of duplicates, the first reply counts."""
    first = numbers.min()
    span = int(numbers.max() - first) + 1
    check_packet_count(span)
    ordered = np.full(span, np.nan)
    replied = ~np.isnan(latencies)
    offsets, earliest = np.unique(numbers[replied] - first, return_index=True)
    ordered[offsets] = latencies[replied][earliest]
    return ordered


def check_packet_count(packets: int) -> None:
    if packets > MAX_PACKETS:
        raise InputError(
            f"it spans {packets:,} packets, past the limit of {MAX_PACKETS:,}: use a part of it"
        )


def unwrap(sequence: Array) -> Array:
    """Undo the wrap-around of a 16-bit or 32-bit counter."""
    for period in (2**16, 2**32):
        if sequence.max() < period:
            jumps = np.diff(sequence, prepend=sequence[0])
            # Only a jump by nearly a whole period is a wrap; a shorter one is a long outage.
            wraps_around = jumps < -period * 3 // 4
            wraps_back = jumps > period * 15 // 16  # a late packet from before the wrap
            wraps = wraps_around.astype(np.int64) - wraps_back
            return sequence + period * np.cumsum(wraps)
    return sequence
