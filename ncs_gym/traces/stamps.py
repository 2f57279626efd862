"""Time stamps: taken off the lines of a log, and turned into the spacing of the packets."""

import datetime
import re
from collections.abc import Sequence

import numpy as np

ENOUGH_STAMPS = 5000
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
"""Its stamp, or "", and the rest."""


def without_stamps(text: str) -> list[Line]:
    """The lines of a lower-case log."""
    if not re.search(r"\d:\d\d:\d|\d{10}", text):  # which spares a search in every line
        return [("", line.strip()) for line in text.split("\n")]
    return [
        (found["stamp"], line[found.end() :].strip())
        if (found := _PREFIX.match(line))
        else ("", line.strip())
        for line in text.split("\n")
    ]


def milliseconds(stamp: str) -> float:
    """NaN if it is no stamp. A date counts only with its year first, which leaves no doubt."""
    if re.fullmatch(_EPOCH, stamp):
        return float(stamp.replace(",", ".")) * (
            1 if stamp.isdigit() and len(stamp) == 13 else 1000
        )
    date = _ISO_DATE.search(stamp)
    if not (clock := re.search(_CLOCK, stamp[date.end() :] if date else stamp)):
        return np.nan
    hours, minutes, seconds, half = clock.groups()
    hour = int(hours) % 12 + 12 * (half == "pm") if half else int(hours)
    try:
        day = datetime.date(*map(int, date.groups())).toordinal() - 719_163 if date else 0
    except ValueError:
        return np.nan
    return 1000 * (
        ((day * 24 + hour) * 60 + int(minutes)) * 60 + float((seconds or "0").replace(",", "."))
    )


def spacing(numbers: Sequence[float], sent_ms: Sequence[float]) -> float | None:
    """The median time from one packet number to the next."""
    steps, times = np.diff(numbers), np.diff(sent_ms)
    usable = (steps > 0) & np.isfinite(times)
    if not usable.any():
        return None
    steps, times = steps[usable], times[usable]
    if (times == 0).mean() > 0.25:  # the clock ticks more slowly than the packets go
        found = times.clip(0).sum() / steps.sum()
    else:
        found = np.median(times / steps)
    return float(found) if found > 0 else None
