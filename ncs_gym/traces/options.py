"""What a user can say about a file, in place of a guess."""

from dataclasses import dataclass
from typing import Any

from ncs_gym.checks import InputError, as_flag, unknown
from ncs_gym.traces.cells import UNITS_MS


@dataclass(frozen=True)
class Options:
    """The keywords of `read_trace`."""

    column: str | None
    unit: str | None
    decimal: str | None
    histogram: bool | None
    empty_lines: str | None
    empty_cells: str | None
    host: str | None
    host_column: str | None
    sequence_column: str | None
    status_column: str | None
    where: tuple[tuple[str, str], ...]

    @classmethod
    def of(cls, histogram: Any, where: Any, **words: Any) -> "Options":
        ways = ["lost", "skip"]
        allowed = {"unit": UNITS_MS, "decimal": ".,", "empty_lines": ways, "empty_cells": ways}
        for key, choices in allowed.items():
            if words[key] not in (None, *choices):
                raise unknown(key, words[key], [*choices])
        if not isinstance(where, dict | None):
            raise InputError(f"where must be a dict such as {{'sensor': 'front'}}, got {where!r}")
        return cls(
            histogram=None if histogram is None else as_flag("histogram", histogram),
            where=tuple((str(key), str(value)) for key, value in (where or {}).items()),
            **{key: None if value is None else str(value) for key, value in words.items()},
        )
