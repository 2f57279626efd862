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

_HEAD = 5000


@dataclass
class Grid:
    names: list[str]
    """The header's cells in lower case, or empty without a header."""
    rows: list[str]
    """Lines from the first data row to the last, the empty ones too."""
    line_numbers: Sequence[int]
    delimiter: str | None
    """None splits at white space."""
    width: int
    decimal: str | None
    empty_lines: str | None

    def __post_init__(self) -> None:
        self.cells = cache(self._cells)

    def _cells(self, column: int) -> list[str | None]:
        """A column's cells; None for a row that holds nothing, and "" where a row is too short."""
        cells: list[str | None] = []
        for number, line in zip(self.line_numbers, self.rows, strict=False):
            row = split_line(line, self.delimiter)
            # Within a single column, dashes might stand for a lost packet.
            at_an_end = number in (self.line_numbers[0], self.line_numbers[-1])
            ruled = (self.width > 1 or at_an_end) and is_rule(line)
            if ruled or is_comment(line) or (self.width > 1 and (not any(row) or is_summary(row))):
                cells.append(None)
                continue
            if not line.strip():
                cells.append(self._empty_line(number))
                continue
            if line.count('"') % 2 and re.search(r'(?:^|[,;|\s])"[^"]*$', line):
                raise InputError(
                    f"a quoted cell in line {number} goes on in the next line: take the line break "
                    "out of it, or save the sheet as .xlsx"
                )
            if len(row) != self.width:
                self._check_ragged(number, row)
            cells.append(row[column] if column < len(row) else "")
        return cells

    def filled(self, column: int) -> list[str]:
        """A column's cells, one for each row that holds something."""
        return [cell for cell in self.cells(column) if cell is not None]

    def only(self, keep: Iterable[bool]) -> "Grid":
        """`keep` has a flag for each row that holds something."""
        kept = list(compress((i for i, cell in enumerate(self.cells(0)) if cell is not None), keep))
        rows, numbers = [self.rows[i] for i in kept], [self.line_numbers[i] for i in kept]
        return dataclasses.replace(self, rows=rows, line_numbers=numbers)

    def fault(self, column: int, wrong: Iterable[bool], why: str) -> InputError:
        """Names the first row that is `wrong`."""
        rows = self.only(wrong)
        line, cell = rows.line_numbers[0], rows.head().filled(column)[0]
        return InputError(f"line {line} has {cell!r} in column {column + 1}, {why}")

    def head(self) -> "Grid":
        """The first rows, which tell what each column is."""
        return (
            self if len(self.rows) <= _HEAD else dataclasses.replace(self, rows=self.rows[:_HEAD])
        )

    def _empty_line(self, number: int) -> str | None:
        if self.empty_lines is None:
            raise InputError(
                f"line {number} is empty, which in a single column may be a lost packet: "
                "pass --empty-lines lost or --empty-lines skip"
            )
        return "" if self.empty_lines == "lost" else None

    def _check_ragged(self, number: int, row: list[str]) -> None:
        # Between spaces, a missing cell could be any but the last.
        if any(row[self.width :]) or (self.delimiter is None and len(row) < self.width - 1):
            raise InputError(
                f"line {number} has {len(row)} cells where the table has {self.width}: mend or "
                "delete that line, so that each cell is one number or word"
                + " (or, if commas are decimal marks, pass --decimal ,)"
                * (self.delimiter == ",")
            )

    def numbers(self, column: int) -> tuple[Array, str | None]:
        """A column's numbers, with NaN for a loss marker, and the unit that its cells spell out."""
        cells = self.filled(column)
        decimal = self.decimal or self._decimal_mark(cells)
        if decimal == "." or not any("." in cell for cell in cells):
            try:
                plain = [cell.replace(decimal, ".") or "nan" for cell in cells]
                values = np.array(plain, dtype=np.float64)
                return np.where(np.isinf(values), np.nan, values), None
            except ValueError:
                pass
        parsed = {cell: parse_cell(cell, decimal) for cell in set(cells)}
        if None in parsed.values():
            why = "which is no number: write one there, -1 for a lost packet, or delete the line"
            raise self.fault(column, (parsed[cell] is None for cell in cells), why)
        readings = {cell: value for cell, value in parsed.items() if value is not None}
        units = {unit for value, unit in readings.values() if value >= 0}
        if len(units) > 2 or (len(units) == 2 and units != {None, "ms"} and None in units):
            raise InputError(
                f"column {column + 1} has cells with and without a unit: add it to all"
            )
        scaled = {cell: value * UNITS_MS[unit or "ms"] for cell, (value, unit) in readings.items()}
        return np.array([scaled[cell] for cell in cells]), "ms" if units - {None} else None

    def _decimal_mark(self, cells: list[str]) -> str:
        text = "\n".join(cells)
        if "," not in text:
            # Where semicolons part the cells, 1.234 beside 987 may be a thousand and more.
            dotted = [cell for cell in cells if "." in cell] if self.delimiter == ";" else []
            if dotted and len(dotted) < len(cells) / 2 and all_thousands(dotted, "."):
                raise _ambiguous(dotted[0])
            return "."
        with_comma = [cell for cell in cells if "," in cell]
        if both := next((cell for cell in with_comma if "." in cell), None):
            return "," if both.rfind(",") > both.rfind(".") else "."
        if not all_thousands(with_comma, ","):
            return ","
        if "." in text and not all_thousands([cell for cell in cells if "." in cell], "."):
            return "."
        if self.delimiter == ";" and "." not in text:
            return ","
        raise _ambiguous(with_comma[0])


def _ambiguous(cell: str) -> InputError:
    return InputError(
        f"{cell!r} could be a decimal or have a thousands mark: pass --decimal . or --decimal ,"
    )
