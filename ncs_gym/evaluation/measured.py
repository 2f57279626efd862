"""What every report says about a measured network."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from ncs_gym.system.network_settings import make_network
from ncs_gym.traces import MAX_DELAY, Trace


def digests(measured: Mapping[str, Mapping[str, Any]]) -> dict[str, str]:
    """The checksum of each measured network, by its keyword."""
    return {name: setting["trace"].sha256 for name, setting in measured.items()}


def measured_notes(measured: Mapping[str, Mapping[str, Any]], dt: float | None) -> list[str]:
    """How each trace became delays in steps. `measured` is as `Task.measured` gives it."""
    notes = []
    for name, setting in measured.items():
        assert dt is not None
        trace, law = setting["trace"], make_network(setting, dt).delay_law
        arrived, delays = law.cumsum(), "no packet arrives"
        if arrived[-1]:
            median, usual = np.searchsorted(arrived / arrived[-1], [0.5, 0.95])
            steps = "1 step" if median == 1 else f"{median} steps"
            delays = f"the median delay is {steps}, 95% of arrivals take at most {usual}"
        way = "one-way" if setting.get("one_way", trace.one_way) else "round trips, halved"
        note = (
            f"{name} is {os.path.basename(trace.path)} ({way}; sha256 {trace.sha256[:12]}). At dt "
            f"= {1000 * dt:g} ms {delays}, and the loss is {max(1 - arrived[-1], 0):.2%}."
        )
        if (late := 1 - arrived[-1] - trace.loss) > 1e-12:
            note += f" That includes {late:.2%} which take over {MAX_DELAY:,} steps."
        if setting.get("replay", True) is True:
            note += _spacing_note(trace, 1000 * dt)
        notes.append(note)
    return notes


def _spacing_note(trace: Trace, step_ms: float) -> str:
    if trace.spacing_ms is None and trace.ordered:
        return f" The file does not tell its spacing; a replay sends a packet every {step_ms:g} ms."
    if trace.spacing_ms is None or abs(trace.spacing_ms / step_ms - 1) <= 0.1:
        return ""
    return (
        f" The trace's spacing of {trace.spacing_ms:.4g} ms does not match dt. A replay uses one "
        "sample a step, so its bursts have the wrong length in time."
    )
