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
_THOUSANDS = r"[-+]?[1-9]\d{0,2}(?:%s\d{3})+"
_SHEET_ERROR = re.compile(r"#(n/a|[a-z/0]+[!?])", re.IGNORECASE)
_RULE = re.compile(r"[-=+|:,;\s]*[-=]{3}[-=+|:,;\s]*")
_SUMMARY = re.compile(
    r"((grand )?totals?|sum|summe|gesamt|average|avg|mean|median|min(imum)?|max(imum)?|count|sd"
    r"|std|st(andar)?d?[ .]*dev(iation)?|variance|jitter|p(50|9[059]+)|\d+th percentile)"
    r"([ _]\(?(latency|delay|rtt|[mun]?s)\)?)*\W*",
    re.IGNORECASE,
)


def all_thousands(cells: list[str], mark: str) -> bool:
    pattern = re.compile(_THOUSANDS % re.escape(mark) + r"\s*\D{0,2}")
    return all(pattern.fullmatch(cell) for cell in cells)


def bounded(sign: str | None, value: float) -> float:
    """`<1 ms` counts as half of its bound."""
    return value / 2 if sign == "<" else value


def is_loss_mark(cell: str) -> bool:
    return cell.lower() in _LOSS_WORDS


def parse_cell(cell: str, decimal: str) -> tuple[float, str | None] | None:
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
    return bounded(below, value), unit and unit.replace("µ", "u")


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
    return _NUMBER.fullmatch(cell.lower().lstrip("'")) is not None and not _IPV4.fullmatch(cell)


def is_word(cell: str) -> bool:
    is_stamp = _STAMP.match(cell) and not _IPV4.fullmatch(cell)
    return not (is_number(cell) or is_loss_mark(cell) or is_stamp)


def is_sheet_error(cell: str) -> bool:
    return _SHEET_ERROR.match(cell) is not None


def is_comment(line: str) -> bool:
    return line.startswith("#") and not is_sheet_error(line)


def is_rule(line: str) -> bool:
    return line[:1] in "-=+|:,; \t" and _RULE.fullmatch(line[:500]) is not None


def is_summary(row: list[str]) -> bool:
    """A spreadsheet's row of totals."""
    return _SUMMARY.fullmatch(row[0]) is not None
