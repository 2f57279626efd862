"""Finds the delimiter, the header and the first row of data in a table's text."""

import re
from collections import Counter
from dataclasses import dataclass

from ncs_gym.checks import InputError
from ncs_gym.traces.cells import (
    is_comment,
    is_loss_mark,
    is_number,
    is_rule,
    is_sheet_error,
    is_word,
    split_line,
)
from ncs_gym.traces.columns import LATENCY
from ncs_gym.traces.grid import Grid
from ncs_gym.traces.text import unread_kind

_SEARCHED_LINES = 10_000
_SAMPLED_LINES = 200
_PANDAS_HEADER = re.compile(r"[,;\t]0([,;\t]\d+)*")  # for columns without names: ",0,1"
_UNIT_CELL = re.compile(r"[(\[].*[)\]]|[mµun]?s|(milli|micro)?sec(ond)?s?|units?|[-#%]?")
_VALUE = r"(?:-?\d+(?:,\d+)?|[a-z/*-]+)"
_VALUES_WITH_DECIMAL_COMMAS = re.compile(rf"\s*{_VALUE}(?:\s+{_VALUE})*\s*")
_UNIX_TIME_AND_CELL = re.compile(r"\s*1\d{9}(\d{3})?,\S*\s*$")
_ONLY_NUMBERS = re.compile(r"[-\d,\s]*|\s*nan\s*")


@dataclass(frozen=True)
class _Shape:
    """What the rows of data look like, by a sample of them."""

    delimiter: str | None
    usual_width: int
    largest_width: int
    numeric: list[int]
    """The columns that hold numbers."""

    def split(self, line: str) -> list[str]:
        return split_line(line, self.delimiter)

    def is_data(self, line: str) -> bool:
        row = self.split(line)
        if not row or is_comment(row[0]) or any(row[self.largest_width :]):
            return False
        cells = [row[column] for column in self.numeric if column < len(row)]
        return any(cells) and not any(map(is_word, cells))


def read_grid(text: str, decimal: str | None, empty_lines: str | None) -> Grid:
    lines = text.split("\n")
    while not lines[-1].strip():
        lines.pop()
    shape = _shape_of(lines, decimal)
    if _ends_in_footer(lines, shape):
        lines.pop()

    # Find the first row of data. Then take in the damaged rows right above it.
    start = next((index for index, line in enumerate(lines) if shape.is_data(line)), 0)
    if _PANDAS_HEADER.fullmatch(lines[start]):
        start += 1
    above = [i for i in range(start) if any(shape.split(lines[i])) and not is_rule(lines[i])]
    while above and _is_damaged_data([lines[i] for i in above[-2:]], shape):
        start = above.pop()

    names = _header([lines[i] for i in above[-2:]], shape) if above else []
    if len(names) == 1:
        start = above[-1] + 1  # in a single column an empty line is an empty cell
    return Grid(
        names=names,
        rows=lines[start:],
        line_numbers=range(start + 1, len(lines) + 1),
        delimiter=shape.delimiter,
        width=len(names) if names else shape.largest_width,
        decimal=decimal,
        empty_lines=empty_lines,
    )


def _ends_in_footer(lines: list[str], shape: _Shape) -> bool:
    """Whether the last line is a sheet's sum: after a gap, and the only one with no first cell."""
    rows = [shape.split(line) for line in lines[-_SAMPLED_LINES:]]
    if len(rows) < 3 or shape.delimiter is None or rows[-1][0] or any(rows[-2]):
        return False
    return all(row[0] for row in rows[1:-1] if any(row))


def _shape_of(lines: list[str], decimal: str | None) -> _Shape:
    filled = [line for line in lines[:_SEARCHED_LINES] if line.strip() and not is_comment(line)]
    skipped = len(filled) // 4  # where the titles and the header are
    body = filled[skipped : skipped + _SAMPLED_LINES]
    delimiter = _delimiter(body, filled[:_SAMPLED_LINES], decimal)
    rows = [split_line(line, delimiter) for line in body]
    sample = [row for row in rows if any(row)]
    numeric = _numeric_columns(sample)

    widths = Counter(len(row) for row in sample)
    usual_width = max(widths, key=lambda width: widths[width])
    if delimiter is None and len(sample) > 3 and 2 * widths[usual_width] < len(sample):
        raise unread_kind("it is neither ping's output nor a table, as its lines are all unlike")
    return _Shape(delimiter, usual_width, largest_width=max(widths), numeric=numeric)


def _numeric_columns(sample: list[list[str]]) -> list[int]:
    """The columns with numbers. If some have no words in the later rows, only those."""
    numeric = sorted(
        {column for row in sample for column, cell in enumerate(row) if is_number(cell)}
    )
    if not numeric and sample and len(sample[-1]) > 1 and not any(map(is_word, sample[-1])):
        numeric = list(range(len(sample[-1])))  # times of day, such as of sending and receiving
    if not numeric:
        raise unread_kind("it holds neither ping's output nor a column of numbers")
    later_rows = sample[len(sample) // 2 :]
    worded = {column for row in later_rows for column, cell in enumerate(row) if is_word(cell)}
    return [column for column in numeric if column not in worded] or numeric


def _is_damaged_data(lines: list[str], shape: _Shape) -> bool:
    """Whether the last of one or two lines has a bad cell, and must not pass for a header."""
    line = lines[-1]
    line_above = lines[0] if len(lines) == 2 else None
    if is_comment(line) or _PANDAS_HEADER.fullmatch(line):
        return False
    if shape.usual_width > 1:
        return _is_damaged_row(shape.split(line), line_above, shape)
    return _is_damaged_single_cell(shape.split(line), line_above)


def _is_damaged_row(row: list[str], line_above: str | None, shape: _Shape) -> bool:
    words_over_numbers = [
        cell.lower() for column, cell in enumerate(row) if column in shape.numeric and is_word(cell)
    ]
    if len(words_over_numbers) > 1 or any(map(LATENCY.search, words_over_numbers)):
        return False
    row_above = [] if line_above is None else shape.split(line_above.lower())
    if len(row) != shape.usual_width:
        return False
    if len(row_above) == len(row) and any(map(LATENCY.search, row_above)):  # under the header
        return not all(_UNIT_CELL.fullmatch(cell.lower()) for cell in row)

    is_full = sum(cell != "" for cell in row) >= max(2, len(row) - 1)
    values = sum(not (is_word(cell) or is_loss_mark(cell)) for cell in row)
    # Between spaces, a title such as 'Run 2' has the shape of a row.
    may_be_a_title = shape.delimiter is None and line_above is None
    values_needed = 2 if may_be_a_title else 1
    return is_full and values >= values_needed


def _is_damaged_single_cell(row: list[str], line_above: str | None) -> bool:
    if is_sheet_error(row[0]):
        return True
    is_under_a_header = line_above is not None and not re.search(r"\d", line_above)
    last = row[-1]
    ends_in_number = re.search(r"\d$", last) is not None and not last[0].isalpha()
    return is_under_a_header and len(row) <= 2 and ends_in_number


def _header(lines: list[str], shape: _Shape) -> list[str]:
    """The columns' names, from the one or two lines above the data. A title gives none."""
    names = _names(lines, shape)
    too_few = len(names) <= max(shape.numeric)
    too_many = shape.delimiter is None and len(names) > shape.usual_width + 1
    return [] if too_few or too_many else names


def _names(lines: list[str], shape: _Shape) -> list[str]:
    """The last line's cells. If they are only units, each is joined to the name above it."""
    lines = [line.lower().lstrip("# ") for line in lines]
    if shape.delimiter is None and shape.usual_width == 1:  # the one name may have spaces in it
        rows = [[line.strip('" ')] for line in lines]
    else:
        rows = [shape.split(line) for line in lines]
    upper = rows[0]
    lower = rows[-1]
    if not all(map(_UNIT_CELL.fullmatch, lower)):
        return lower
    if len(upper) == len(lower):
        return [" ".join(parts).strip() for parts in zip(*rows, strict=True)]
    # Between spaces, a row of units leaves out the columns that have none.
    return upper if len(lower) < len(upper) == shape.usual_width else lower


def _delimiter(body: list[str], head: list[str], decimal: str | None) -> str | None:
    """The delimiter, or None for white space. `head` is the first lines, `body` some data."""
    unquoted = [re.sub(r'"[^"]*"', "q", line) for line in body]
    for delimiter in "\t;|":
        if _is_in_most(delimiter, unquoted):
            return delimiter
    if any("," in line for line in unquoted) and _commas_part_cells(unquoted, head, decimal):
        return ","
    return None


def _is_in_most(character: str, lines: list[str]) -> bool:
    return 2 * sum(character in line for line in lines) > len(lines)


def _commas_part_cells(body: list[str], head: list[str], decimal: str | None) -> bool:
    """Whether commas separate cells: '12,5' is either two cells or twelve and a half."""
    with_digits = [line for line in body if any(map(str.isdigit, line))]
    may_be_decimals = all(
        _VALUES_WITH_DECIMAL_COMMAS.fullmatch(line.lower()) for line in with_digits
    )
    if not with_digits or not may_be_decimals:
        return _is_in_most(",", body)
    if decimal is not None:
        return decimal == "."
    if all(map(_UNIX_TIME_AND_CELL.match, with_digits)):
        return True
    has_text = not all(_ONLY_NUMBERS.fullmatch(line.lower()) for line in head)
    first_data = next((i for i, line in enumerate(head) if re.match(r"\s*-?\d", line)), 0)
    if has_text and first_data > 0:
        header = head[first_data - 1]
        return "," in header
    if any(len(line.split()) > 1 for line in with_digits):
        return False
    example = next(line.strip() for line in body if "," in line)
    raise InputError(
        f"{example!r} could be two cells or one number: "
        "pass --decimal . for two, or --decimal , for one"
    )
