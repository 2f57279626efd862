"""Tables for the terminal and for Markdown. Every cell is plain text, never markup."""

import io
import json
import math
import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from ncs_gym.storage import plain

# Only a line under the header, in ASCII: legacy code pages have no box-drawing characters.
_RULE = box.Box("    \n    \n -- \n" + "    \n" * 5, ascii=True)


def number(value: float | None, digits: int = 2) -> str:
    if value is None or math.isnan(value):
        return "-"
    fixed = value == 0 or 10.0**-digits * 10 <= abs(value) < 1e7
    return f"{value:.{digits}f}" if fixed else f"{value:.3g}"


def share(value: float | None) -> str:
    return "-" if value is None else f"{round(100 * value)}%"


def with_error(value: float, error: float | None) -> str:
    if error is None:
        return number(value)
    digits = min(max(1 - math.floor(math.log10(error or 1)), 2), 6)
    return f"{number(value, digits)} ± {number(error, digits)}"


def with_interval(value: float | None, interval: Sequence[float] | None) -> str:
    ends = "" if interval is None else f" [{number(interval[0], 3)}, {number(interval[1], 3)}]"
    return number(value, 3) + ends


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


@dataclass
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]
    notes: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        table = RichTable(box=_RULE, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
        for column, name in enumerate(self.header):
            table.add_column(Text(name), justify="right" if column else "left")
        for row in self.rows:
            table.add_row(*(Text(printable(cell)) for cell in row))
        text = io.StringIO()
        # Wide enough that no number is ever cut.
        console = Console(
            file=text,
            width=100_000,
            force_terminal=False,
            force_jupyter=False,
            legacy_windows=False,
        )
        console.print(Text(printable(self.title) + "\n"))
        console.print(table)
        console.width = 100
        for note in self.notes:
            console.print(Text("\n" + printable(note)))
        return "\n".join(line.rstrip() for line in text.getvalue().splitlines())

    def markdown(self, level: int = 2) -> str:
        def escape(text: str) -> str:
            return re.sub(r"([\\|`*_<>\[\]&])", r"\\\1", printable(text))

        rule = ["---", *["---:"] * (len(self.header) - 1)]
        lines = [
            list(map(escape, self.header)),
            rule,
            *(list(map(escape, row)) for row in self.rows),
        ]
        grid = "\n".join(f"| {' | '.join(line)} |" for line in lines)
        return (
            "\n\n".join([f"{'#' * level} {escape(self.title)}", grid, *map(escape, self.notes)])
            + "\n"
        )


def env_title(env_id: str, settings: Mapping[str, Any]) -> str:
    changes = ", ".join(f"{key}={json.dumps(value)}" for key, value in plain(settings).items())
    changes = re.sub(r" at 0x[0-9a-fA-F]+>", ">", changes)  # an object's address
    return f"{env_id} with {textwrap.shorten(changes, 160)}" if changes else env_id
