"""Traces as an .npz archive, with the arrays `<name>.latencies_ms` and `<name>.counts`."""

import io
from collections.abc import Mapping

import numpy as np

from ncs_gym.traces.trace import Trace


def pack_traces(traces: Mapping[str, Trace]) -> bytes:
    arrays = {
        f"{name}.{field}": getattr(trace, field)
        for name, trace in traces.items()
        for field in ("latencies_ms", "counts")
        if getattr(trace, field) is not None
    }
    content = io.BytesIO()
    np.savez_compressed(content, **arrays)
    return content.getvalue()


def unpack_traces(content: bytes, paths: Mapping[str, str]) -> dict[str, Trace]:
    """`paths` names the traces, each with the file that it once came from."""
    if not paths:
        return {}
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        return {
            name: Trace(
                archive[f"{name}.latencies_ms"],
                "a stored trace",
                archive.get(f"{name}.counts"),
                path=path,
            )
            for name, path in paths.items()
        }
