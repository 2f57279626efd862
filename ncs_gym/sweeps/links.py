"""The networks of a sweep: their names, and the packet length that each gets."""

import json
import os
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ncs_gym.loop.task import MAX_SEQUENCE_LENGTH
from ncs_gym.networked.wrapper import networked
from ncs_gym.networks.settings import is_in_time, is_measured, with_trace_read
from ncs_gym.prediction.pc import usual_tau_max
from ncs_gym.storage import plain
from ncs_gym.theory.true_age import delay_to_cover

LADDER = (1, 2, 3, 5, 8, 12)
_COVERED, _LONGEST_CHOSEN = 0.999, 48  # a share of the steps, and entries past the usual delay


@dataclass(frozen=True)
class Link:
    label: str
    way: str
    keywords: dict[str, Any]
    """Of `networked`."""
    delay: int | None
    usual_delay: int
    lengths: dict[str, int]
    """For `pc`, and under "" for the other controllers."""

    def keywords_for(self, controller: str) -> dict[str, Any]:
        return {"sequence_length": self.lengths.get(controller, self.lengths[""])} | self.keywords

    @classmethod
    def of(
        cls,
        setting: Any,
        way: str,
        keywords: Mapping[str, Any],
        both_ways: bool,
        plant: Any,
        chunk: int = 1,
    ) -> "Link":
        if isinstance(setting, os.PathLike) or _names_a_file(setting):
            setting = {"trace": setting}
        label, setting = _label(setting), with_trace_read(setting)  # a worker then needs no file
        own = {**keywords, "network": setting, **({"sensor_network": setting} if both_ways else {})}
        longest: dict[str, Any] = {"sequence_length": MAX_SEQUENCE_LENGTH}
        remote = networked(plant, **longest | own).remote
        law, every = remote.network.delay_law, remote.send_every
        usual, rare = (delay_to_cover(remote.network, share, every) for share in (0.5, _COVERED))
        length = max(min(rare, usual + _LONGEST_CHOSEN) + every, remote.playing.request_at or 0)
        delay = int(np.argmax(law)) if law.max() == 1 else None
        lengths = {"": length}
        if chunk > 1:
            lengths = {"": chunk, "pc": usual_tau_max(remote) + max(chunk, every)}
        lengths = {name: min(own, MAX_SEQUENCE_LENGTH) for name, own in lengths.items()}
        return cls(label, way, own, delay, usual, lengths)


def _names_a_file(setting: Any) -> bool:
    if not isinstance(setting, str) or setting in ("A", "B") or is_in_time(setting):
        return False
    return os.path.exists(setting) or "." in setting or os.sep in setting


def _label(setting: Any) -> str:
    if is_measured(setting):
        return os.fspath(setting["trace"])
    if isinstance(setting, int | np.integer):
        return f"{setting} step{'s' * int(setting != 1)}"
    text = plain(setting)
    return textwrap.shorten(text if isinstance(text, str) else json.dumps(text), 90)
