"""Splits a table's text into named columns of numbers."""

import dataclasses
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import compress

import numpy as np

from ncs_gym.checks import Array, InputError
from ncs_gym.traces.cells import (
    UNITS_MS,
    all_thousands,
    is_comment,
    is_rule,
    is_summary,
    parse_cell,
    split_line,
)

_HEAD_ROWS = 5000
_OPEN_QUOTE = re.compile(r'(?:^|[,;|\s])"[^"]*$')


@dataclass
class Grid:
    """A table's lines, which are split into cells only when a column is asked for."""

    names: list[str]
    """The header's cells in lower case, or empty without a header."""
    rows: list[str]
    """Lines from the first data row to the last, the empty ones too."""
    line_numbers: Sequence[int]
    """Each row's line number in the file, from 1."""
    delimiter: str | None
    """The character between cells, or None for white space."""
    width: int
    decimal: str | None
    empty_lines: str | None
    """`empty_lines` and `decimal` are the user's options, as `read_trace` takes them."""

    def __post_init__(self) -> None:
        self.cells = cache(self._cells)

    def _cells(self, column: int) -> list[str | None]:
        """A column's cells; None for a row that holds nothing, and "" where a row is too short."""
        cells: list[str | None] = []
        first_and_last = (*self.line_numbers[:1], *self.line_numbers[-1:])
        for number, line in zip(self.line_numbers, self.rows, strict=False):
            row = split_line(line, self.delimiter)
            if self.width > 1:
                holds_nothing = is_rule(line) or not any(row) or is_summary(row)
            else:  # within a single column, dashes might stand for a lost packet
                holds_nothing = number in first_and_last and is_rule(line)
            if holds_nothing or is_comment(line):
                cells.append(None)
                continue
            if not line.strip():
                cells.append(self._empty_line(number))
                continue
            if line.count('"') % 2 == 1 and _OPEN_QUOTE.search(line):
                raise InputError(
                    f"a quoted cell in line {number} goes on in the next line: take the line break "
                    "out of it, or save the sheet as .xlsx"
                )
            if len(row) != self.width:
                self._check_ragged(number, row)
            cells.append(row[column] if column < len(row) else "")
        return cells

    def _empty_line(self, number: int) -> str | None:
        if self.empty_lines is None:
            raise InputError(
                f"line {number} is empty, which in a single column may be a lost packet: "
                "pass --empty-lines lost or --empty-lines skip"
            )
        return "" if self.empty_lines == "lost" else None

    def _check_ragged(self, number: int, row: list[str]) -> None:
        too_long = any(row[self.width :])
        # Between spaces, a missing cell could be any but the last.
        too_short = self.delimiter is None and len(row) < self.width - 1
        if too_long or too_short:
            message = (
                f"line {number} has {len(row)} cells where the table has {self.width}: mend or "
                "delete that line, so that each cell is one number or word"
            )
            if self.delimiter == ",":
                message += " (or, if commas are decimal marks, pass --decimal ,)"
            raise InputError(message)

    def filled(self, column: int) -> list[str]:
        """A column's cells, one for each row that holds something."""
        return [cell for cell in self.cells(column) if cell is not None]

    def only(self, keep: Iterable[bool]) -> "Grid":
        """The grid of the rows to `keep`, which has a flag for each row that holds something."""
        filled = (index for index, cell in enumerate(self.cells(0)) if cell is not None)
        kept = list(compress(filled, keep))
        return dataclasses.replace(
            self,
            rows=[self.rows[index] for index in kept],
            line_numbers=[self.line_numbers[index] for index in kept],
        )

    def head(self) -> "Grid":
        """The first rows, which tell what each column is."""
        if len(self.rows) <= _HEAD_ROWS:
            return self
        return dataclasses.replace(self, rows=self.rows[:_HEAD_ROWS])

    def fault(self, column: int, wrong: Iterable[bool], why: str) -> InputError:
        """An error that names the first row that is `wrong`."""
        cells = zip(self.line_numbers, self.cells(column), strict=False)
        filled = ((number, cell) for number, cell in cells if cell is not None)
        number, cell = next(compress(filled, wrong))
        return InputError(f"line {number} has {cell!r} in column {column + 1}, {why}")

    def numbers(self, column: int) -> Array:
        """A column's numbers, with NaN for a mark of loss."""
        values, _ = self.numbers_and_unit(column)
        return values

    def numbers_and_unit(self, column: int) -> tuple[Array, str | None]:
        """A column's numbers and their unit: "ms" if the cells spell out units, or else None."""
        cells = self.filled(column)
        decimal = self.decimal or self._decimal_mark(cells)
        values = _plain_numbers(cells, decimal)
        if values is not None:
            return values, None

        readings = {}
        for cell in set(cells):
            reading = parse_cell(cell, decimal)
            if reading is not None:
                readings[cell] = reading
        if not all(cell in readings for cell in cells):
            why = "which is no number: write one there, -1 for a lost packet, or delete the line"
            raise self.fault(column, (cell not in readings for cell in cells), why)

        units = {unit for value, unit in readings.values() if value >= 0}  # losses need none
        # A bare number can stand beside "ms" only.
        if len(units) > 2 or (None in units and not units.issubset({None, "ms"})):
            raise InputError(
                f"column {column + 1} has cells with and without a unit: add it to all"
            )
        scaled = {cell: value * UNITS_MS[unit or "ms"] for cell, (value, unit) in readings.items()}
        values = np.array([scaled[cell] for cell in cells])
        return values, "ms" if any(units) else None

    def _decimal_mark(self, cells: list[str]) -> str:
        text = "\n".join(cells)
        if "," not in text:
            if self.delimiter == ";":
                # Where semicolons part the cells, 1.234 beside 987 may be a thousand and more.
                with_dot = [cell for cell in cells if "." in cell]
                if 0 < len(with_dot) < len(cells) / 2 and all_thousands(with_dot, "."):
                    raise _ambiguous(with_dot[0])
            return "."

        with_comma = [cell for cell in cells if "," in cell]
        for cell in with_comma:
            if "." in cell:  # of two marks, the decimal one comes last
                return "," if cell.rfind(",") > cell.rfind(".") else "."
        if not all_thousands(with_comma, ","):
            return ","
        with_dot = [cell for cell in cells if "." in cell]
        if not all_thousands(with_dot, "."):
            return "."
        if self.delimiter == ";" and not with_dot:
            return ","
        raise _ambiguous(with_comma[0])


def _plain_numbers(cells: list[str], decimal: str) -> Array | None:
    """The cells' numbers by the fast way, through NumPy. None if it cannot read them all."""
    if decimal != "." and any("." in cell for cell in cells):
        return None
    try:
        values = np.array([cell.replace(decimal, ".") or "nan" for cell in cells], np.float64)
    except ValueError:
        return None
    return np.where(np.isinf(values), np.nan, values)


def _ambiguous(cell: str) -> InputError:
    return InputError(
        f"{cell!r} could be a decimal or have a thousands mark: pass --decimal . or --decimal ,"
    )
