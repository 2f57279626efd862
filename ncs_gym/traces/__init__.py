"""Measured networks: ping logs, tables of latencies and histograms."""

from ncs_gym.traces.reader import read_trace
from ncs_gym.traces.trace import LOST, MAX_DELAY, Trace

__all__ = ["LOST", "MAX_DELAY", "Trace", "read_trace"]
