"""The one way in for a measured network's file."""

import dataclasses
import functools
import os
from pathlib import Path

from ncs_gym.checks import InputError, as_flag, unknown
from ncs_gym.traces.cells import UNITS_MS
from ncs_gym.traces.layout import read_grid
from ncs_gym.traces.ping import read_ping
from ncs_gym.traces.table import read_table
from ncs_gym.traces.text import read_text
from ncs_gym.traces.trace import Trace


def read_trace(
    path: str | os.PathLike[str],
    *,
    column: str | int | None = None,
    unit: str | None = None,
    decimal: str | None = None,
    histogram: bool | None = None,
    empty_lines: str | None = None,
) -> Trace:
    """Read ping's output, a table of latencies or a histogram.

    The keywords settle what a table leaves open: the latency's `column` (a name, or a number
    from 1), its `unit`, the `decimal` mark, whether it is a `histogram`, and whether the
    `empty_lines` of a single column are "lost" packets or to "skip".
    """
    if isinstance(path, Trace):
        return path
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"a trace must be the path of a file, got {type(path).__name__}")
    if unit not in (None, *UNITS_MS):
        raise unknown("unit", unit, UNITS_MS)
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', got {decimal!r}")
    if empty_lines not in (None, "lost", "skip"):
        raise unknown("empty_lines", empty_lines, ["lost", "skip"])
    if histogram is not None:
        as_flag("histogram", histogram)
    try:
        text = read_text(Path(path))
        trace = _parse(
            text, None if column is None else str(column), unit, decimal, histogram, empty_lines
        )
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None
    return dataclasses.replace(trace, path=os.path.abspath(path))


@functools.lru_cache(maxsize=1)  # every env of a SyncVectorEnv reads the same file
def _parse(
    text: str,
    column: str | None,
    unit: str | None,
    decimal: str | None,
    histogram: bool | None,
    empty_lines: str | None,
) -> Trace:
    trace = None if column or histogram else read_ping(text)
    if trace is None:
        trace = read_table(read_grid(text, decimal, empty_lines), column, unit, histogram)
    elif unit not in (None, "ms"):
        raise InputError("ping's output is in ms: leave out --unit")
    trace.latencies_ms.flags.writeable = False
    return trace
