"""Splits a table's text into named columns of numbers."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from functools import cache

import numpy as np

from ncs_gym.checks import Array, InputError

UNITS_MS = {"s": 1000.0, "ms": 1.0, "us": 1e-3, "ns": 1e-6}
_LOSS_WORDS = {
    "", "nan", "na", "n/a", "#n/a", "null", "none", "-", "*", "inf", "lost", "loss", "timeout",
    "time-out", "timed out", "dropped", "request timed out", "request timed out.",
}  # fmt: skip
_NUMBER = re.compile(r"(<)?\s*([-+]?(?:\d[\d.,' ]*|[.,]\d+)(?:e[-+]?\d+)?)\s*(s|ms|us|µs|ns)?")
_STAMP = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d\d?:\d\d")
_THOUSANDS = r"[-+]?[1-9]\d{0,2}(?:%s\d{3})+"
_SAMPLE = 200


@dataclass
class Grid:
    names: list[str]
    """The header's cells in lower case, or empty without a header."""
    rows: list[str]
    """Every line from the first data row to the last, the empty ones too."""
    first_line: int
    delimiter: str | None
    """None splits at white space."""
    width: int
    decimal: str | None

    def __post_init__(self) -> None:
        self.cells = cache(self._cells)

    def _cells(self, column: int) -> list[str | None]:
        """A column's cells; None for a row that holds nothing, and "" where a row is too short."""
        cells: list[str | None] = []
        for number, line in enumerate(self.rows, self.first_line):
            row = split_line(line, self.delimiter)
            blank = line.startswith("#") and not line.lower().startswith("#n/a")
            if blank or (not any(row) and self.width > 1):
                cells.append(None)
                continue
            if len(row) != self.width and (row or self.width > 1):
                self._check_ragged(number, row)
            cells.append(row[column] if column < len(row) else "")
        return cells

    def _check_ragged(self, number: int, row: list[str]) -> None:
        # Between spaces, a missing cell could be any but the last.
        if any(row[self.width :]) or (self.delimiter is None and len(row) < self.width - 1):
            raise InputError(
                f"line {number} has {len(row)} cells where the table has {self.width}: mend or "
                "delete that line (or, if commas are decimal marks, pass --decimal ,)"
            )

    def numbers(self, column: int) -> tuple[Array, str | None]:
        """A column's numbers, with NaN for a loss marker, and the unit that its cells spell out."""
        cells = [cell for cell in self.cells(column) if cell is not None]
        decimal = self.decimal or self._decimal_mark(cells)
        if decimal == ".":
            try:
                values = np.array([cell or "nan" for cell in cells], dtype=np.float64)
                return np.where(np.isinf(values), np.nan, values), None
            except ValueError:
                pass
        parsed = {cell: _parse(cell, decimal) for cell in set(cells)}
        header = self.names[column] if self.names else None
        if bad := {cell for cell, value in parsed.items() if value is None}:
            line, cell = next(item for item in enumerate(self.cells(column)) if item[1] in bad)
            hint = "delete the repeated header" if str(cell).lower() == header else "mend that cell"
            raise InputError(
                f"line {self.first_line + line} has {cell!r} in column {column + 1}, which is "
                f"neither a number nor a mark of loss: {hint}, or name another column with --column"
            )
        readings = {cell: value for cell, value in parsed.items() if value is not None}
        units = {unit for value, unit in readings.values() if value >= 0}
        if len(units) > 2 or (len(units) == 2 and units != {None, "ms"} and None in units):
            raise InputError(f"column {column + 1} has cells with and without a unit: use one form")
        scaled = {cell: value * UNITS_MS[unit or "ms"] for cell, (value, unit) in readings.items()}
        return np.array([scaled[cell] for cell in cells]), "ms" if units - {None} else None

    def _decimal_mark(self, cells: list[str]) -> str:
        text = "\n".join(cells)
        if "," not in text:
            # Where semicolons part the cells, 1.234 beside 987 may be a thousand and more.
            dotted = [cell for cell in cells if "." in cell] if self.delimiter == ";" else []
            if dotted and len(dotted) < len(cells) / 2 and _all_thousands(dotted, "."):
                raise _ambiguous(dotted[0])
            return "."
        with_comma = [cell for cell in cells if "," in cell]
        if both := next((cell for cell in with_comma if "." in cell), None):
            return "," if both.rfind(",") > both.rfind(".") else "."
        if not _all_thousands(with_comma, ","):
            return ","
        if "." in text and not _all_thousands([cell for cell in cells if "." in cell], "."):
            return "."
        if self.delimiter == ";" and "." not in text:
            return ","
        raise _ambiguous(with_comma[0])


def _all_thousands(cells: list[str], mark: str) -> bool:
    pattern = re.compile(_THOUSANDS % re.escape(mark) + r"\s*\D{0,2}")
    return all(pattern.fullmatch(cell) for cell in cells)


def _ambiguous(cell: str) -> InputError:
    return InputError(
        f"{cell!r} could be a decimal or have a thousands mark: pass --decimal . or --decimal ,"
    )


def _parse(cell: str, decimal: str) -> tuple[float, str | None] | None:
    cell = cell.lower().lstrip("'")
    if cell in _LOSS_WORDS:
        return np.nan, None
    if not (match := _NUMBER.fullmatch(cell)):
        return None
    below, digits, unit = match.groups()
    whole, mark, fraction = digits.strip().partition(decimal)
    if re.fullmatch(_THOUSANDS % "[.,' ]", whole):
        whole = re.sub("[.,' ]", "", whole)
    if "." in whole:
        return None
    try:
        value = float(f"{whole}.{fraction}" if mark else whole)
    except ValueError:
        return None
    return value / (2 if below else 1), unit and unit.replace("µ", "u")


def split_line(line: str, delimiter: str | None) -> list[str]:
    if '"' in line:
        try:
            cells = next(
                csv.reader([line.strip(" ")], delimiter=delimiter or " ", skipinitialspace=True)
            )
        except csv.Error as error:
            raise InputError(
                f"the line {line[:40]!r} cannot be split into cells: {error}"
            ) from None
    elif delimiter is None:
        return _join_units(line).split() if "s" in line else line.split()
    else:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def _join_units(line: str) -> str:
    """'12 ms' and 'delay (ms)' are one cell each."""
    return re.sub(r" +(?=[(\[]?(?:s|ms|us|µs|ns)[)\]]?(?:\s|$))", "", line)


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.lower().lstrip("'")) is not None


def _is_word(cell: str) -> bool:
    return not (is_number(cell) or cell.lower() in _LOSS_WORDS or _STAMP.match(cell))


def read_grid(text: str, decimal: str | None) -> Grid:
    lines = text.split("\n")
    while not lines[-1].strip():
        lines.pop()
    filled = [line for line in lines[: 50 * _SAMPLE] if line.strip() and not line.startswith("#")]
    body = filled[len(filled) // 4 :][:_SAMPLE]
    delimiter = _delimiter(body, filled[:_SAMPLE], decimal)
    sample = [row for line in body if any(row := split_line(line, delimiter))]
    numeric = [
        column
        for column in range(max(map(len, sample), default=0))
        if any(is_number(row[column]) for row in sample if column < len(row))
    ]
    if not numeric:
        raise InputError("it holds neither ping's output nor a column of numbers")
    worded = {
        column
        for row in sample[len(sample) // 2 :]
        for column, cell in enumerate(row)
        if _is_word(cell)
    }
    numeric = [column for column in numeric if column not in worded] or numeric
    width = Counter(len(row) for row in sample).most_common(1)[0][0]

    def is_data(row: list[str]) -> bool:
        cells = [row[column] for column in numeric if column < len(row)]
        fits = not any(row[max(map(len, sample)) :]) and not (row and row[0].startswith("#"))
        return fits and any(cells) and not any(map(_is_word, cells))

    start = next((i for i, line in enumerate(lines) if is_data(split_line(line, delimiter))), 0)
    above = [i for i in range(start) if any(split_line(lines[i], delimiter))]
    names: list[str] = []
    if above:
        header = lines[above[-1]].lower().lstrip("# ")
        names = (
            [header.strip('" ')]
            if delimiter is None and width == 1
            else split_line(header, delimiter)
        )
        if len(names) < max(numeric) + 1 or (delimiter is None and len(names) > width + 1):
            names = []  # a title
        elif len(names) == 1:
            start = above[-1] + 1  # in a single column an empty line is an empty cell
    width = len(names) if names else max(len(row) for row in sample)
    return Grid(names, lines[start:], start + 1, delimiter, width, decimal)


def _delimiter(body: list[str], head: list[str], decimal: str | None) -> str | None:
    unquoted = [re.sub(r'"[^"]*"', "q", line) for line in body]
    for delimiter in "\t;|,":
        if sum(delimiter in line for line in unquoted) * 2 > len(body) or (
            delimiter == "," and any("," in line for line in unquoted)
        ):
            return (
                delimiter
                if delimiter != "," or _commas_part_cells(unquoted, head, decimal)
                else None
            )
    return None


def _commas_part_cells(body: list[str], head: list[str], decimal: str | None) -> bool:
    """'12,5' is either two cells or twelve and a half."""
    number = r"(?:-?\d+(?:,\d+)?|[a-z/*-]+)"
    candidates = [line for line in body if any(character.isdigit() for character in line)]
    if not all(
        re.fullmatch(rf"\s*{number}(?:\s+{number})*\s*", line.lower()) for line in candidates
    ):
        return sum("," in line for line in body) * 2 > len(body)
    if decimal is not None:
        return decimal == "."
    headers = [line for line in head if not re.fullmatch(r"[-\d,\s]*|\s*nan\s*", line.lower())]
    first_data = next((i for i, line in enumerate(head) if re.match(r"\s*-?\d", line)), 0)
    if headers and first_data:
        return "," in head[first_data - 1]
    if any(len(line.split()) > 1 for line in candidates):
        return False
    example = next(line.strip() for line in body if "," in line)
    raise InputError(
        f"{example!r} could be two cells or one number: "
        "pass --decimal . for two, or --decimal , for one"
    )
