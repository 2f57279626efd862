"""Reads the output of `ping` on Linux, macOS and Windows."""

import re

import numpy as np

from ncs_gym.checks import Array, InputError
from ncs_gym.traces.trace import Trace, check_packet_count, in_sending_order, unwrap

# Patterns are for lower-case text.
_NUMBERED = re.compile(r"(?:icmp_[sr]eq[= ] ?|\bseq=)(\d{1,10})")
_UNIX_TIME = re.compile(
    r"(?:time|zeit|temps|tiempo|tempo|время|时间)\s*([=<])\s*(\d+(?:[.,]\d+)?)\s*(?:ms|мс|毫秒)"
)
_ANY_TIME = re.compile(r"([=<])\s*(\d+(?:[.,]\d+)?)\s*(?:ms|мс|毫秒)")
_UNIX_HEADER = re.compile(r"^ping6?[ (].*(?:data bytes|bytes of data|bytes\) )", re.MULTILINE)
_UNIX_TOTALS = re.compile(
    r"^\s*(\d+) packets transmitted, (\d+) (?:packets )?received", re.MULTILINE
)
_UNIX_STAMP = re.compile(r"\s*\[(\d+[.,]\d+)\]")

# Windows translates every word, so these go by the shape of a line.
_ADDRESS = r"(?:\d{1,3}(?:\.\d{1,3}){3}|[0-9a-f]*:[0-9a-f]*:[0-9a-f:.%]+)"
_WINDOWS_REPLY = re.compile(
    r"([=<]) ?(\d+) ?[^\d\s=,]{0,4} +ttl ?=|:[^=]*([=<]) ?(\d+) ?(?:ms|мс|¬б|ìñ)\s*$"
)
_WINDOWS_TOTALS = re.compile(r"= ?(\d+)[^=\d]+= ?(\d+)[^=\d]+= ?(\d+)(?!\d| ?(?:ms|мс))[^=]*$")
_WINDOWS_FAILURE = re.compile(
    r"timed out|unreachable|general failure|transmit failed|ttl expired|hardware error"
    r"|berschreitung|nicht erreichbar|allgemeiner fehler|lai d.attente|impossible de joindre"
    r"|tiempo de espera|inaccesible|esgotado|inacess|richiesta scaduta|non raggiungibile"
    r"|time-out bij|limit czasu|превышен интервал|недоступен|请求超时|タイムアウト"
)


def read_ping(text: str) -> Trace | None:
    """The trace, or None if the text is not ping's output."""
    head = text[:20_000].lower()
    numbered = re.search(r"(?:icmp_[sr]eq|\bseq)=\d|timeout for icmp_seq \d", head)
    if numbered or _UNIX_TOTALS.search(head):
        return _read_unix(text.lower())
    if re.search(r"ttl ?= ?\d|request timed out\.|^pinging ", head, re.MULTILINE) or any(
        _is_windows_totals(line) or re.search(rf"{_ADDRESS} ?: \w+[=<]\d+ ?ms", line)
        for line in head.split("\n")
        if len(line) < 200
    ):
        return _read_windows(text.lower().split("\n"))
    return None


def _latency(sign: str, number: str) -> float:
    """`time<1ms` counts as half of its bound."""
    return float(number.replace(",", ".")) / (2 if sign == "<" else 1)


def _read_unix(text: str) -> Trace:
    starts = [header.start() for header in _UNIX_HEADER.finditer(text)][1:]
    runs = [text[a:b] for a, b in zip([0, *starts], [*starts, len(text)], strict=True)]
    notes = [f"The file holds {len(runs)} runs of ping, which are joined."] * (len(runs) > 1)
    parts = [_read_unix_run(run, notes) for run in runs]
    latencies = np.concatenate([latencies for latencies, _ in parts])
    check_packet_count(len(latencies))
    if not len(latencies):
        raise InputError("it is ping's output, but shows no packet")
    return Trace(latencies, "ping output", spacing_ms=parts[0][1], notes=list(dict.fromkeys(notes)))


def _read_unix_run(text: str, notes: list[str]) -> tuple[Array, float | None]:
    sequence: list[int] = []
    times: list[float] = []
    stamps: dict[int, float] = {}
    for line in text.split("\n"):
        if not (numbered := _NUMBERED.search(line)):
            continue
        reply = _UNIX_TIME.search(line, numbered.end()) or _ANY_TIME.search(line, numbered.end())
        if not reply and "ttl=" in line:
            if text.endswith(line):
                notes.append("The last line is cut short, and is left out.")
                continue
            raise InputError(
                f"the reply {line.strip()!r} has no time in ms: ping with -s 16 or more"
            )
        times.append(_latency(*reply.groups()) if reply else np.nan)
        if reply and len(stamps) < 5000 and (stamp := _UNIX_STAMP.match(line)):
            stamps[len(sequence)] = 1000 * float(stamp[1].replace(",", ".")) - times[-1]
        sequence.append(int(numbered[1]))
    totals = _UNIX_TOTALS.search(text)
    sent = int(totals[1]) if totals else 0
    check_packet_count(sent)
    if not sequence:
        if totals and int(totals[2]):
            raise InputError("it has ping's summary but no replies: run ping without -q or -f")
        return np.full(sent, np.nan), None
    numbers, latencies = unwrap(np.array(sequence)), np.array(times)
    spacing = _spacing(numbers[list(stamps)], np.array(list(stamps.values())))
    replied = ~np.isnan(latencies)
    repeats = replied.sum() - len(np.unique(numbers[replied])) - text.count("(dup!)")
    if repeats > 0 and "(dup!)" not in text and (np.diff(numbers[replied]) < 0).any():
        raise InputError(
            "its sequence numbers start again without a PING line between: keep one run a file"
        )
    ordered = in_sending_order(numbers, latencies)
    if header := _UNIX_HEADER.search(text):
        # Linux counts from 1; macOS, the BSDs and BusyBox count from 0.
        linux = re.search(r"bytes of data|^ping [^:]* \d+ data bytes|\) \d+ data bytes", header[0])
        ordered = np.pad(ordered, (max(numbers.min() - bool(linux), 0), 0), constant_values=np.nan)
    elif totals:
        # Without a header the first number is unknown; the summary still gives the count.
        notes.append("There is no PING line, so any loss at the start is put at the end.")
    if not totals:
        notes.append("There is no summary line, so losses after the last line cannot be seen.")
        return ordered, spacing
    arrived = np.count_nonzero(~np.isnan(ordered))
    if arrived != int(totals[2]) or len(ordered) > sent:
        raise InputError(
            f"its summary says {totals[2]} of {sent} packets came back, but its lines show "
            f"{arrived} of {len(ordered)}: use the whole log, or delete the header and the summary"
        )
    if spacing is None and sent > 1 and (took := re.search(r"loss, time (\d+) ?ms", text)):
        spacing = int(took[1]) / (sent - 1)
    return np.pad(ordered, (0, sent - len(ordered)), constant_values=np.nan), spacing


def _spacing(numbers: Array, sent_ms: Array) -> float | None:
    later = np.diff(numbers) > 0
    return (
        float(np.median(np.diff(sent_ms)[later] / np.diff(numbers)[later])) if later.any() else None
    )


def _is_windows_totals(line: str) -> bool:
    totals = _WINDOWS_TOTALS.search(line) if line.count("=") == 3 and ":" in line else None
    return totals is not None and int(totals[1]) == int(totals[2]) + int(totals[3]) > 0


def _read_windows(lines: list[str]) -> Trace:
    """There are no sequence numbers: each packet has one line, and the summary checks the count."""
    latencies: list[float] = []
    run: list[tuple[int, str, float]] = []
    for number, line in enumerate(lines, 1):
        if not (line := line.strip()) or len(line) > 300:
            continue
        if "ttl" not in line and _is_windows_totals(line):
            latencies += _windows_run(run, int(_WINDOWS_TOTALS.findall(line)[0][0]))
            run = []
        elif line.count("=") < 3 or "ttl" in line:
            reply = _WINDOWS_REPLY.search(line)
            found = [group for group in reply.groups() if group] if reply else None
            run.append((number, line, _latency(*found) if found else np.nan))
    notes = []
    if last := _windows_run(run, None):
        latencies += last
        notes.append("There is no summary line to check the count against.")
    check_packet_count(len(latencies))
    if not latencies:
        raise InputError("it is ping's output, but shows no packet")
    return Trace(np.array(latencies), "Windows ping output", notes=notes)


def _windows_run(lines: list[tuple[int, str, float]], sent: int | None) -> list[float]:
    # Headings end in a colon. The packets' lines follow the last heading before the first of them.
    known = [
        i
        for i, (_, line, time) in enumerate(lines)
        if time == time or _WINDOWS_FAILURE.search(line)
    ]
    if not known and sent is None:
        return []
    headings = [i for i, (_, line, _) in enumerate(lines) if line.endswith(":")]
    first = known[0] if known else len(lines) - 1
    start = max((i + 1 for i in headings if i < first), default=first if known else 0)
    rows = [row for row in lines[start:] if not row[1].endswith(":")]
    if sent is None:
        rows = [row for row in rows if not re.match(r"control-c|\^c|strg-c|(ps )?[a-z]:\\", row[1])]
        for number, line, time in rows:
            if time != time and not _WINDOWS_FAILURE.search(line):
                raise InputError(
                    f"line {number}, {line[:60]!r}, may or may not be a lost packet, and there is "
                    "no summary to tell: keep ping's summary in the file, or delete the line"
                )
    elif len(rows) != sent:
        rows = [row for row in rows if row[2] == row[2] or _WINDOWS_FAILURE.search(row[1])]
        if len(rows) != sent:
            raise InputError(
                f"its summary says {sent} packets were sent, but its lines show {len(rows)}: "
                "use the whole log, or delete the summary"
            )
    return [time for _, _, time in rows]
