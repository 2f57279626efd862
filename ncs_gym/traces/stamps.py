"""Time stamps: taken off the lines of a log, and turned into the spacing of the packets."""

import datetime
import re
from collections.abc import Sequence

import numpy as np

_UNIX_DAY_ZERO = datetime.date(1970, 1, 1).toordinal()
_EPOCH = r"\d{10}(?:[.,]\d+)?|\d{13}"
_CLOCK = r"(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m\b)?"
_DATE_WORDS = r"(?:(?:[\d./-]+|[^\W\d]{2,9})[.,]?[ t_]+){0,4}?"
_ZONE = r"(?:z\b| ?[-+]\d\d:?\d\d\b| (?!ping )[a-z]{3,4} \d{4}\b| \d{4}(?=:)| utc\b)?"
_PREFIX = re.compile(
    rf"\s*[\[(]?(?P<stamp>{_EPOCH}|{_DATE_WORDS}(?=\d\d?:\d\d:\d\d){_CLOCK}{_ZONE})"
    r"(?![.\w]|:\w)[\])]?(?:\s*[-:|>](?=\s|$)|[,;])?"
)
_ISO_DATE = re.compile(r"(\d{4})[-/.](\d\d)[-/.](\d\d)")

Line = tuple[str, str]
"""A line of a log, as its time stamp ("" if it has none) and the rest of its text."""


def split_stamps(text: str) -> list[Line]:
    """The lines of a lower-case log, each split into its stamp and the rest."""
    if not re.search(r"\d:\d\d:\d|\d{10}", text):  # which spares a search in every line
        return [("", line.strip()) for line in text.split("\n")]
    lines = []
    for line in text.split("\n"):
        prefix = _PREFIX.match(line)
        if prefix:
            lines.append((prefix["stamp"], line[prefix.end() :].strip()))
        else:
            lines.append(("", line.strip()))
    return lines


def milliseconds(stamp: str) -> float:
    """A stamp's time in ms, or NaN. Dates are ambiguous, so only one with its year first counts."""
    if re.fullmatch(_EPOCH, stamp):
        unix_time = float(stamp.replace(",", "."))
        is_in_ms = stamp.isdigit() and len(stamp) == 13
        return unix_time if is_in_ms else unix_time * 1000

    date = _ISO_DATE.search(stamp)
    clock = re.search(_CLOCK, stamp[date.end() :] if date else stamp)
    if clock is None:
        return np.nan
    day = 0
    if date:
        try:
            day = datetime.date(*map(int, date.groups())).toordinal() - _UNIX_DAY_ZERO
        except ValueError:
            return np.nan

    hours, minutes, seconds, am_or_pm = clock.groups()
    hour = int(hours)
    if am_or_pm == "am":
        hour = hour % 12
    elif am_or_pm == "pm":
        hour = hour % 12 + 12
    minute = (day * 24 + hour) * 60 + int(minutes)
    second = float(seconds.replace(",", ".")) if seconds else 0.0
    return 1000 * (minute * 60 + second)


def spacing(numbers: Sequence[float], sent_ms: Sequence[float]) -> float | None:
    """The median time from one packet number to the next."""
    steps = np.diff(numbers)
    intervals = np.diff(sent_ms)
    usable = (steps > 0) & np.isfinite(intervals)
    if not usable.any():
        return None
    steps = steps[usable]
    intervals = intervals[usable]
    if (intervals == 0).mean() > 0.25:  # the clock ticks more slowly than the packets go
        typical = intervals.clip(min=0).sum() / steps.sum()
    else:
        typical = np.median(intervals / steps)
    return float(typical) if typical > 0 else None
