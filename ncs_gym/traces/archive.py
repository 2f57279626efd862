"""Traces as an .npz archive, with the arrays `<name>.latencies_ms` and `<name>.counts`."""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np

from ncs_gym.traces.trace import Trace


def pack_traces(traces: Mapping[str, Trace]) -> bytes:
    arrays: dict[str, Any] = {}
    for name, trace in traces.items():
        arrays[f"{name}.latencies_ms"] = trace.latencies_ms
        if trace.counts is not None:
            arrays[f"{name}.counts"] = trace.counts
    content = io.BytesIO()
    np.savez_compressed(content, **arrays)
    return content.getvalue()


def unpack_traces(content: bytes, paths: Mapping[str, str]) -> dict[str, Trace]:
    """The archive's traces. `paths` has their names, each with the file that it came from."""
    if not paths:
        return {}
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        return {
            name: Trace(
                latencies_ms=archive[f"{name}.latencies_ms"],
                source="a stored trace",
                counts=archive.get(f"{name}.counts"),
                path=path,
            )
            for name, path in paths.items()
        }
