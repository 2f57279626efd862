"""Measured networks: ping logs, tables of latencies and histograms.

Start at `reader`. It has `text` turn a file into text, which then goes one of two ways:

- A log goes to `unix_ping`, `fping` or `windows_ping`. Each of them collects `runs`.
- Of anything else, `layout` makes a `grid` of `cells`. `table` reads that as a `histogram`, or
  as a row for each packet, with the help of `columns` and `rows`.

Both ways use `hosts` and `stamps`, and end in a `Trace`.
"""

from ncs_gym.traces.reader import read_trace
from ncs_gym.traces.trace import LOST, MAX_DELAY, Trace

__all__ = ["LOST", "MAX_DELAY", "Trace", "read_trace"]
