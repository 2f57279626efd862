"""What one line of a table splits into, and what one cell means."""

import csv
import re

import numpy as np

from ncs_gym.checks import InputError

UNITS_MS = {"s": 1000.0, "ms": 1.0, "us": 1e-3, "ns": 1e-6}
_LOSS_WORDS = {
    "", "nan", "na", "n/a", "#n/a", "null", "none", "-", "*", "inf", "lost", "loss", "timeout",
    "time-out", "timed out", "dropped", "request timed out", "request timed out.", "false",
    "timedout", "fail", "failed", "unreachable",
}  # fmt: skip
_NUMBER = re.compile(r"(<)?\s*([-+]?(?:\d[\d.,' ]*|[.,]\d+)(?:e[-+]?\d+)?)\s*(s|ms|us|µs|ns)?")
_STAMP = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d\d?:\d\d")
_IPV4 = re.compile(r"(?:(?:25[0-5]|2[0-4]\d|1\d\d|[1-9]?\d)(?:\.(?!$)|$)){4}")
_THOUSANDS = r"[-+]?[1-9]\d{0,2}(?:%s\d{3})+"  # %s stands for the mark between the groups
_ANY_THOUSANDS_MARK = "[.,' ]"
_SPACE_BEFORE_UNIT = re.compile(r" +(?=[(\[]?(?:s|ms|us|µs|ns)[)\]]?(?:\s|$))")
_SHEET_ERROR = re.compile(r"#(n/a|[a-z/0]+[!?])", re.IGNORECASE)
_RULE = re.compile(r"[-=+|:,;\s]*[-=]{3}[-=+|:,;\s]*")
_SUMMARY = re.compile(
    r"((grand )?totals?|sum|summe|gesamt|average|avg|mean|median|min(imum)?|max(imum)?|count|sd"
    r"|std|st(andar)?d?[ .]*dev(iation)?|variance|jitter|p(50|9[059]+)|\d+th percentile)"
    r"([ _]\(?(latency|delay|rtt|[mun]?s)\)?)*\W*",
    re.IGNORECASE,
)


def split_line(line: str, delimiter: str | None) -> list[str]:
    """The line's cells. A `delimiter` of None splits at white space."""
    if '"' in line:
        cells = _split_quoted(line, delimiter or " ")
    elif delimiter is not None:
        cells = line.split(delimiter)
    else:
        if "s" in line:  # '12 ms' and 'delay (ms)' are one cell each
            line = _SPACE_BEFORE_UNIT.sub("", line)
        return line.split()
    return [cell.strip() for cell in cells]


def _split_quoted(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"the line {line[:40]!r} cannot be split into cells: {error}") from None


def parse_cell(cell: str, decimal: str) -> tuple[float, str | None] | None:
    """The number (NaN for a loss) and its unit, if it has one. None if the cell is no number."""
    cell = cell.lower().lstrip("'")  # a spreadsheet's mark for text
    if cell in _LOSS_WORDS:
        return np.nan, None
    match = _NUMBER.fullmatch(cell)
    if match is None:
        return None
    sign, digits, unit = match.groups()
    whole, mark, fraction = digits.strip().partition(decimal)
    if re.fullmatch(_THOUSANDS % _ANY_THOUSANDS_MARK, whole):
        whole = re.sub(_ANY_THOUSANDS_MARK, "", whole)
    if "." in whole:
        return None
    try:
        value = float(f"{whole}.{fraction}" if mark else whole)
    except ValueError:
        return None
    if unit == "µs":
        unit = "us"
    return bounded(sign, value), unit


def bounded(sign: str | None, value: float) -> float:
    """The value of a reading that may be a bound: `<1 ms` counts as half of its bound."""
    return value / 2 if sign == "<" else value


def all_thousands(cells: list[str], mark: str) -> bool:
    """Whether `mark` could group the thousands in each of these numbers, as in 1,234 ms."""
    pattern = re.compile(_THOUSANDS % re.escape(mark) + r"\s*\D{0,2}")
    return all(pattern.fullmatch(cell) for cell in cells)


def is_loss_mark(cell: str) -> bool:
    return cell.lower() in _LOSS_WORDS


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.lower().lstrip("'")) is not None and not _IPV4.fullmatch(cell)


def is_word(cell: str) -> bool:
    """Whether the cell is anything but a number, a mark of loss or a time stamp."""
    is_stamp = _STAMP.match(cell) and not _IPV4.fullmatch(cell)
    return not (is_number(cell) or is_loss_mark(cell) or is_stamp)


def is_sheet_error(cell: str) -> bool:
    """Whether the cell is a spreadsheet's error, such as #DIV/0!."""
    return _SHEET_ERROR.match(cell) is not None


def is_comment(line: str) -> bool:
    return line.startswith("#") and not is_sheet_error(line)


def is_rule(line: str) -> bool:
    """Whether the line is a rule like ----+----. The first test spares most lines the regex."""
    return line[:1] in "-=+|:,; \t" and _RULE.fullmatch(line[:500]) is not None


def is_summary(row: list[str]) -> bool:
    """Whether the row is a spreadsheet's total, mean or other statistic, by its label."""
    return _SUMMARY.fullmatch(row[0]) is not None
