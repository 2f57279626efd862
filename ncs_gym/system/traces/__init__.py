"""Measured networks: ping logs, tables of latencies and histograms."""

from ncs_gym.system.traces.reader import read_trace
from ncs_gym.system.traces.trace import Trace

__all__ = ["Trace", "read_trace"]
