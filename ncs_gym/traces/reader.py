"""The one way in for a measured network's file."""

import dataclasses
import functools
import os
from pathlib import Path
from typing import Any

from ncs_gym.checks import FilePath, InputError
from ncs_gym.traces.fping import is_fping, read_fping
from ncs_gym.traces.stamps import split_stamps
from ncs_gym.traces.table import Options, read_table
from ncs_gym.traces.text import read_text, refuse_other_kinds
from ncs_gym.traces.trace import Trace
from ncs_gym.traces.unix_ping import is_unix_ping, read_unix_ping
from ncs_gym.traces.windows_ping import is_windows_ping, read_windows_ping

_HEAD_CHARACTERS = 20_000  # a file's kind is told from this many


def read_trace(
    path: FilePath,
    *,
    column: str | int | None = None,
    unit: str | None = None,
    decimal: str | None = None,
    histogram: bool | None = None,
    empty_lines: str | None = None,
    empty_cells: str | None = None,
    host: str | None = None,
    host_column: str | int | None = None,
    sequence_column: str | int | None = None,
    status_column: str | int | None = None,
    where: dict[str, Any] | None = None,
) -> Trace:
    """Read the output of ping or fping, a table of latencies or times, or a histogram.

    Args:
        path: The file, as text or .xlsx, perhaps in gzip.
        column: The latency's column. A column is given by its name, or its number from 1.
        unit: The latencies' unit: "s", "ms", "us" or "ns".
        decimal: The decimal mark, "." or ",".
        histogram: Whether the rows are (latency, count).
        empty_lines: In a single column, whether empty lines are "lost" packets or to "skip".
        empty_cells: In a wider table, whether rows with an empty latency are "lost" or to "skip".
        host: Which of several hosts to read.
        host_column: The column of hosts, or "none".
        sequence_column: The column of packet numbers, or "none".
        status_column: The column that marks lost packets, or "none".
        where: Keeps the rows in which each of these columns has this value.

    Returns:
        The latencies in the order sent, with notes on how the file was read.

    Raises:
        InputError: If the file could mean two things. The message names what settles it.

    Examples:
        >>> _ = Path("log.csv").write_text("seq,rtt_ms\\n1,48\\n3,61\\n")
        >>> ncs_gym.read_trace("log.csv").latencies_ms
        array([48., nan, 61.])
    """
    if isinstance(path, Trace):
        return path
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"a trace must be the path of a file, got {type(path).__name__}")
    options = Options.checked(
        column=column,
        unit=unit,
        decimal=decimal,
        histogram=histogram,
        empty_lines=empty_lines,
        empty_cells=empty_cells,
        host=host,
        host_column=host_column,
        sequence_column=sequence_column,
        status_column=status_column,
        where=where,
    )
    try:
        trace = _parse(read_text(Path(path)), options)
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None
    return dataclasses.replace(trace, path=os.path.abspath(path))


@functools.lru_cache(maxsize=1)  # every env of a SyncVectorEnv reads the same file
def _parse(text: str, options: Options) -> Trace:
    refuse_other_kinds(text[:_HEAD_CHARACTERS].lower())
    is_table = options.column or options.histogram or options.where
    trace = None if is_table else _read_log(text, options.host)
    if trace is None:
        trace = read_table(text, options)
    elif options.unit not in (None, "ms"):
        raise InputError("ping's output is in ms: leave out --unit")
    trace.latencies_ms.flags.writeable = False  # the cache shares them
    return trace


def _read_log(text: str, host: str | None) -> Trace | None:
    """The trace in a ping program's output, or None if the text is no such output."""
    head = text[:_HEAD_CHARACTERS].lower()
    lines = split_stamps(head)
    last_may_be_cut = len(text) > _HEAD_CHARACTERS and len(lines) > 1
    whole_lines = lines[:-1] if last_may_be_cut else lines
    if is_unix_ping(head):
        read = read_unix_ping
    elif is_fping(whole_lines):
        read = read_fping
    elif is_windows_ping(lines):
        read = read_windows_ping
    else:
        return None
    return read(split_stamps(text.lower()), host)
