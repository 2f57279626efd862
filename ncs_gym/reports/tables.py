"""Tables for the terminal and for Markdown. Every cell is plain text, never markup."""

import inspect
import io
import json
import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from ncs_gym.checks import Settings
from ncs_gym.storage import plain

# Only a line under the header, in ASCII: legacy code pages have no box-drawing characters.
_RULE = box.Box("    \n    \n -- \n" + "    \n" * 5, ascii=True)
WIDTH = 100
_UNLIMITED = 100_000
_GAP = 2  # between two columns
_LONGEST_NAME = 20

_Grid = list[list[str]]
"""A table's cells: the header, and then the rows."""


def number(value: float | None, digits: int = 2) -> str:
    """The value with `digits` decimals, or 3 significant digits if it is too small or large."""
    if value is None or math.isnan(value):
        return "-"
    suits_decimals = value == 0 or 10.0**-digits * 10 <= abs(value) < 1e7
    return f"{value:.{digits}f}" if suits_decimals else f"{value:.3g}"


def share(value: float | None) -> str:
    return "-" if value is None else f"{round(100 * value)}%"


def with_error(value: float, error: float | None) -> str:
    if error is None:
        return number(value)
    two_digits_of_error = 1 - math.floor(math.log10(error or 1))
    digits = min(max(two_digits_of_error, 2), 6)
    return f"{number(value, digits)} ± {number(error, digits)}"


def with_interval(value: float | None, interval: Sequence[float] | None) -> str:
    if interval is None:
        return number(value, 3)
    low, high = interval
    return f"{number(value, 3)} [{number(low, 3)}, {number(high, 3)}]"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def printable(text: str) -> str:
    """The text with control characters spelled out, so that a name cannot move the cursor."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


@dataclass
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]
    notes: list[str] = field(default_factory=list)
    naming_columns: int = 0
    """How many first columns tell the rows apart. If any do, the text is kept within `WIDTH`."""

    def __str__(self) -> str:
        text = io.StringIO()
        console = Console(
            file=text,
            width=WIDTH if self.naming_columns else _UNLIMITED,
            force_terminal=False,
            force_jupyter=False,
            legacy_windows=False,
        )
        console.print(Text(printable(self.title)))
        grid = [self.header, *([printable(cell) for cell in row] for row in self.rows)]
        footnotes: list[str] = []
        if self.naming_columns and _width(grid) > WIDTH:
            grid, footnotes = _with_short_names(grid, self.naming_columns)
        console.width = _UNLIMITED  # so that no number is ever cut
        for block in _blocks(grid, self.naming_columns) if self.naming_columns else [grid]:
            console.print()
            console.print(_rich_table(block))
        console.width = WIDTH
        for note in footnotes + self.notes:
            console.print(Text("\n" + printable(note)))
        return "\n".join(line.rstrip() for line in text.getvalue().splitlines())

    def markdown(self, level: int = 2) -> str:
        alignment = ["---"] + ["---:"] * (len(self.header) - 1)
        header, *rows = [[_escaped(cell) for cell in row] for row in [self.header, *self.rows]]
        grid = "\n".join(f"| {' | '.join(cells)} |" for cells in [header, alignment, *rows])
        heading = f"{'#' * level} {_escaped(self.title)}"
        notes = [_escaped(note) for note in self.notes]
        return "\n\n".join([heading, grid, *notes]) + "\n"


def _rich_table(grid: _Grid) -> RichTable:
    header, *rows = grid
    table = RichTable(box=_RULE, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
    for column, name in enumerate(header):
        table.add_column(Text(name), justify="right" if column else "left")
    for row in rows:
        table.add_row(*map(Text, row))
    return table


def _width(grid: _Grid) -> int:
    return sum(max(map(cell_len, column)) + _GAP for column in zip(*grid, strict=True)) - _GAP


def _with_short_names(grid: _Grid, naming_columns: int) -> tuple[_Grid, list[str]]:
    """The grid with marks in place of long names, and the footnotes that explain the marks."""
    names = [cell for row in grid for cell in row[:naming_columns]]
    long_names = dict.fromkeys(name for name in names if cell_len(name) > _LONGEST_NAME)
    marks = {name: f"({number})" for number, name in enumerate(long_names, 1)}
    shortened = [
        [marks.get(name, name) for name in row[:naming_columns]] + row[naming_columns:]
        for row in grid
    ]
    return shortened, [f"{mark} is {name}" for name, mark in marks.items()]


def _blocks(grid: _Grid, naming_columns: int) -> list[_Grid]:
    """The grid, cut into blocks of columns that fit `WIDTH`. Each block names the rows again."""
    columns = len(grid[0])
    fitting = columns
    while fitting > naming_columns + 1 and _width([row[:fitting] for row in grid]) > WIDTH:
        fitting -= 1
    if fitting == columns:
        return [grid]
    rest = [row[:naming_columns] + row[fitting:] for row in grid]
    return [[row[:fitting] for row in grid], *_blocks(rest, naming_columns)]


def _escaped(text: str) -> str:
    return re.sub(r"([\\|`*_<>\[\]&])", r"\\\1", printable(text))


def _setting_in_words(value: object) -> str:
    if inspect.isfunction(value):
        return value.__name__
    if hasattr(value, "dt"):  # a system of python-control or SciPy, whose repr has many lines
        return f"<{type(value).__name__}>"
    return json.dumps(plain(value))


def env_title(env_id: str, settings: Settings) -> str:
    """An env's id with its settings, in one short line."""
    changes = ", ".join(f"{key}={_setting_in_words(value)}" for key, value in settings.items())
    changes = re.sub(r" at 0x[0-9a-fA-F]+>", ">", changes)  # an object's address
    return f"{env_id} with {textwrap.shorten(changes, 160)}" if changes else env_id
