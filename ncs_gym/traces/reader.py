"""The one way in for a measured network's file."""

import dataclasses
import functools
import os
from pathlib import Path

from ncs_gym.checks import InputError, as_flag, unknown
from ncs_gym.traces.cells import UNITS_MS
from ncs_gym.traces.fping import is_fping, read_fping
from ncs_gym.traces.kinds import refuse_other_kinds
from ncs_gym.traces.layout import read_grid
from ncs_gym.traces.stamps import without_stamps
from ncs_gym.traces.table import read_table
from ncs_gym.traces.text import read_text
from ncs_gym.traces.trace import Trace
from ncs_gym.traces.unix_ping import is_unix_ping, read_unix_ping
from ncs_gym.traces.windows_ping import is_windows_ping, read_windows_ping

_HEAD = 20_000  # characters that tell a file's kind


def read_trace(
    path: str | os.PathLike[str],
    *,
    column: str | int | None = None,
    unit: str | None = None,
    decimal: str | None = None,
    histogram: bool | None = None,
    empty_lines: str | None = None,
    host: str | None = None,
) -> Trace:
    """Read the output of ping or fping, a table of latencies or times, or a histogram.

    The keywords settle what a table leaves open: the latency's `column` (a name, or a number
    from 1), its `unit`, the `decimal` mark, whether it is a `histogram`, and whether the
    `empty_lines` of a single column are "lost" packets or to "skip". `host` picks one of several.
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
        named = (None if name is None else str(name) for name in (column, host))
        trace = _parse(text, *named, unit, decimal, histogram, empty_lines)
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None
    return dataclasses.replace(trace, path=os.path.abspath(path))


@functools.lru_cache(maxsize=1)  # every env of a SyncVectorEnv reads the same file
def _parse(
    text: str,
    column: str | None,
    host: str | None,
    unit: str | None,
    decimal: str | None,
    histogram: bool | None,
    empty_lines: str | None,
) -> Trace:
    refuse_other_kinds(text[:_HEAD].lower())
    trace = None if column or histogram else _read_log(text, host)
    if trace is None:
        trace = read_table(read_grid(text, decimal, empty_lines), column, unit, histogram, host)
    elif unit not in (None, "ms"):
        raise InputError("ping's output is in ms: leave out --unit")
    trace.latencies_ms.flags.writeable = False
    return trace


def _read_log(text: str, host: str | None) -> Trace | None:
    """None if the text is no output of a ping program."""
    head = without_stamps(text[:_HEAD].lower())
    if is_unix_ping(text[:_HEAD].lower()):
        reader = read_unix_ping
    elif is_fping(head):
        reader = read_fping
    elif is_windows_ping(head):
        reader = read_windows_ping
    else:
        return None
    return reader(without_stamps(text.lower()), host)
