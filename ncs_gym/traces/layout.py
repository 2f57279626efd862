"""Finds the delimiter, the header and the first row of data in a table's text."""

import re
from collections import Counter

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
from ncs_gym.traces.kinds import unread_kind

_SAMPLE = 200
_PANDAS_HEADER = re.compile(r"[,;\t]0([,;\t]\d+)*")
_UNIT_CELL = re.compile(r"[(\[].*[)\]]|[mµun]?s|(milli|micro)?sec(ond)?s?|units?|[-#%]?")


def read_grid(text: str, decimal: str | None, empty_lines: str | None) -> Grid:
    lines = text.split("\n")
    while not lines[-1].strip():
        lines.pop()
    filled = [line for line in lines[: 50 * _SAMPLE] if line.strip() and not is_comment(line)]
    body = filled[len(filled) // 4 :][:_SAMPLE]
    delimiter = _delimiter(body, filled[:_SAMPLE], decimal)
    sample = [row for line in body if any(row := split_line(line, delimiter))]
    numeric = [
        column
        for column in range(max(map(len, sample), default=0))
        if any(is_number(row[column]) for row in sample if column < len(row))
    ]
    if not numeric and sample and len(sample[-1]) > 1 and not any(map(is_word, sample[-1])):
        numeric = list(range(len(sample[-1])))  # times of day, such as of sending and receiving
    if not numeric:
        raise unread_kind("it holds neither ping's output nor a column of numbers")
    worded = {
        column
        for row in sample[len(sample) // 2 :]
        for column, cell in enumerate(row)
        if is_word(cell)
    }
    numeric = [column for column in numeric if column not in worded] or numeric
    ((width, regular),) = Counter(len(row) for row in sample).most_common(1)
    if delimiter is None and len(sample) > 3 and 2 * regular < len(sample):
        raise unread_kind("it is neither ping's output nor a table, as its lines are all unlike")

    def is_data(row: list[str]) -> bool:
        cells = [row[column] for column in numeric if column < len(row)]
        fits = not any(row[max(map(len, sample)) :]) and not (row and is_comment(row[0]))
        return fits and any(cells) and not any(map(is_word, cells))

    start = next((i for i, line in enumerate(lines) if is_data(split_line(line, delimiter))), 0)
    start += bool(_PANDAS_HEADER.fullmatch(lines[start]))
    above = [i for i in range(start) if any(split_line(lines[i], delimiter))]
    above = [i for i in above if not is_rule(lines[i])]
    while above and _is_damaged_data([lines[i] for i in above[-2:]], delimiter, width, numeric):
        start = above.pop()
    names: list[str] = []
    if above:
        names = _names([lines[i] for i in above[-2:]], delimiter, width)
        if len(names) < max(numeric) + 1 or (delimiter is None and len(names) > width + 1):
            names = []  # a title
        elif len(names) == 1:
            start = above[-1] + 1  # in a single column an empty line is an empty cell
    width = len(names) if names else max(len(row) for row in sample)
    numbers = range(start + 1, len(lines) + 1)
    return Grid(names, lines[start:], numbers, delimiter, width, decimal, empty_lines)


def _is_damaged_data(
    lines: list[str], delimiter: str | None, width: int, numeric: list[int]
) -> bool:
    """Whether the last line is a row with a bad cell, which must not pass for a header."""
    row = split_line(lines[-1], delimiter)
    if is_comment(lines[-1]) or _PANDAS_HEADER.fullmatch(lines[-1]):
        return False
    if width > 1:
        full = len(row) == width and sum(map(bool, row)) >= max(2, width - 1)
        values = sum(not (is_word(cell) or is_loss_mark(cell)) for cell in row)
        names = [cell for column, cell in enumerate(row) if column in numeric and is_word(cell)]
        if len(names) > 1 or any(LATENCY.search(name.lower()) for name in names):
            return False
        header = split_line(lines[0].lower(), delimiter) if len(lines) == 2 else []
        if len(header) == len(row) == width and any(map(LATENCY.search, header)):
            return not all(_UNIT_CELL.fullmatch(cell.lower()) for cell in row)
        # Between spaces, a title such as 'Run 2' has the shape of a row.
        return full and values > (delimiter is None and len(lines) == 1)
    under_a_header = len(lines) == 2 and not re.search(r"\d", lines[0])
    ends_in_number = len(row) <= 2 and re.search(r"\d$", row[-1]) and not row[-1][0].isalpha()
    return is_sheet_error(row[0]) or bool(under_a_header and ends_in_number)


def _names(lines: list[str], delimiter: str | None, width: int) -> list[str]:
    """The last line's cells or, if these are only units, joined to those of the line above."""
    whole = delimiter is None and width == 1
    headers = (line.lower().lstrip("# ") for line in lines)
    rows = [[line.strip('" ')] if whole else split_line(line, delimiter) for line in headers]
    if len(rows[0]) == len(rows[-1]) and all(map(_UNIT_CELL.fullmatch, rows[-1])):
        return [" ".join(parts).strip() for parts in zip(*rows, strict=True)]
    # Between spaces, a row of units leaves out the columns that have none.
    stray_units = len(rows[-1]) < len(rows[0]) == width and all(map(_UNIT_CELL.fullmatch, rows[-1]))
    return rows[0 if stray_units else -1]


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
    if not candidates or not all(
        re.fullmatch(rf"\s*{number}(?:\s+{number})*\s*", line.lower()) for line in candidates
    ):
        return sum("," in line for line in body) * 2 > len(body)
    if decimal is not None:
        return decimal == "."
    if all(re.match(r"\s*1\d{9}(\d{3})?,\S*\s*$", line) for line in candidates):  # Unix times
        return True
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
