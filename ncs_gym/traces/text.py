"""From a file's bytes to clean text, however it was saved. Other kinds of file are refused."""

import codecs
import gzip
import io
import re
import stat
import unicodedata
import warnings
import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path

from ncs_gym.checks import InputError
from ncs_gym.traces.trace import MAX_PACKETS

MAX_BYTES = 256_000_000
_MAX_LINES = 2 * MAX_PACKETS
_MAX_SHEET_COLUMNS = 256

_GZIP_SIGNATURE = b"\x1f\x8b"
_ZIP_SIGNATURE = b"PK\x03\x04"
_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_SUBSTITUTES = {
    "\r\r\n": "\n",
    "\r\n": "\n",
    "\r": "\n",
    "\ufeff": "",  # byte order mark
    "\u200b": "",  # zero-width space
    "\x1a": "",  # DOS's end of file
    "\u2212": "-",  # minus sign
    "\u2013": "-",  # en dash
    "\u03bc": "µ",  # from the Greek letter to the micro sign
}
_COLOURS_AND_FENCES = re.compile(r"\x1b\[[0-?]*[ -/]*[@-~]|^```\w*$\n?", re.MULTILINE)
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08]")
_FORMULA_WITHOUT_VALUE = re.compile(rb"</f>(<v ?/>|<v></v>)?</c>")

_WHAT_IS_READ = (
    "ncs-gym reads the output of ping and fping, a table of latencies or of send and receive times "
    "(text or .xlsx), and a histogram, also in gzip. To record a good one, run: "
    "ping -i 0.01 -c 3000 HOST > ping.log"
)
_OTHER_KINDS = {
    r'\A\s*(\{\s*["}]|\[\s*[{\["]|\[[-\d\s.nul]*,[-\d\s.,nul]*(\]\s*)?\Z)': "it is JSON",
    r"\A\s*<[?!a-z]": "it is XML or HTML",
    r"loss%\s+snt|mtr_version": "it is a report of mtr, which has only averages for each hop",
    r"\] +[\d.]+- *[\d.]+ +sec ": "it is a report of iperf, which has jitter but no latencies",
    r"echo \(ping\) re|icmp6?,? echo re": "it is a packet capture, as from Wireshark or tcpdump",
    r"^\s*(traceroute6? to|tracing route to) ": "it is a traceroute, with a line for each hop",
    r"iterations \(warmup": "it is the output of psping",
}


def read_text(path: Path) -> str:
    """The file's text, taken out of gzip or a workbook if it is in one."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError("it is not a file: save the measurements to one")
        _check_size(status.st_size)
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror}") from None
    if content.startswith(_GZIP_SIGNATURE):
        content = _unpack_gzip(content)
    if content.startswith(_ZIP_SIGNATURE):
        content = _unpack_workbook(content)

    text = _clean(_decode(content))
    if _CONTROL_CHARACTER.search(text[:65536]):
        raise unread_kind("it is not text")
    if text.count("\n") > _MAX_LINES:
        raise InputError(f"it is past the limit of {_MAX_LINES:,} lines: use a part of it")
    if not text.strip():
        raise InputError("it is empty")
    return text


def unread_kind(cause: str) -> InputError:
    """The error for a kind of file that we do not read. It says what to record instead."""
    return InputError(f"{cause}. {_WHAT_IS_READ}")


def refuse_other_kinds(head: str) -> None:
    """Refuse JSON, mtr's report and the like, by `head`: the text's start in lower case."""
    for pattern, cause in _OTHER_KINDS.items():
        if re.search(pattern, head, re.MULTILINE):
            raise unread_kind(cause)


def _check_size(size: int, state: str = "") -> None:
    if size > MAX_BYTES:
        raise InputError(f"it is past the limit of {MAX_BYTES:,} bytes{state}: use a part of it")


def _unpack_gzip(content: bytes) -> bytes:
    try:
        unpacked = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(
            f"it is not text, nor a whole gzip file ({error}): copy it again"
        ) from None
    _check_size(len(unpacked), " once unpacked")
    return unpacked


def _unpack_workbook(content: bytes) -> bytes:
    try:
        return _only_sheet(content).encode()
    except InputError:
        raise
    except Exception as error:  # openpyxl and the parsers under it raise many kinds
        raise unread_kind(f"it is a zip archive, but no whole .xlsx workbook ({error})") from None


def _only_sheet(content: bytes) -> str:
    """The text of a workbook's one sheet with numbers in it."""
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        _check_size(sum(part.file_size for part in archive.infolist()), " once unpacked")
        for name in archive.namelist():
            if "worksheets/" in name and _FORMULA_WITHOUT_VALUE.search(archive.read(name)):
                raise InputError(
                    "some of its formulas have no values: open it in a spreadsheet and save it"
                )
    texts = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # a sheet may claim to be far larger than it is
            texts[sheet.title] = _tab_separated(sheet.iter_rows(values_only=True))
    filled = [name for name, text in texts.items() if re.search(r"\d", text)]
    if len(filled) > 1:
        raise InputError(f"it has several sheets ({', '.join(filled)}): save the one as CSV")
    return texts[filled[0]] if filled else ""


def _tab_separated(rows: Iterable[Iterable[object]]) -> str:
    """The rows as tab-separated lines, each padded to as many cells as the longest row."""
    lines = []
    for row in rows:
        cells = ["" if value is None else re.sub(r'[\t\r\n"]', " ", str(value)) for value in row]
        line = "\t".join(cells).rstrip("\t")
        lines.append(line)
        if len(lines) > MAX_PACKETS or line.count("\t") >= _MAX_SHEET_COLUMNS:
            raise InputError(
                f"it is past the limit of {MAX_PACKETS:,} rows or {_MAX_SHEET_COLUMNS} columns: "
                "use a part of it"
            )
    most_tabs = max((line.count("\t") for line in lines), default=0)
    padded = [line + "\t" * (most_tabs - line.count("\t")) for line in lines]
    return "\n".join(padded) + "\n"


def _decode(content: bytes) -> str:
    for encoding, marks in _BYTE_ORDER_MARKS.items():
        if content.startswith(marks):
            return content.decode(encoding, "replace")
    # In UTF-16, every second byte of ASCII text is zero.
    head = content[:4096]
    even_zeros = head[0::2].count(0)
    odd_zeros = head[1::2].count(0)
    if max(even_zeros, odd_zeros) > len(head) / 4:
        encoding = "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
        return content.decode(encoding, "replace")
    try:
        return content.decode()
    except UnicodeDecodeError:
        # Some legacy code page. Which one does not matter: the digits are the same in all.
        return content.decode("cp1252", "replace")


def _clean(text: str) -> str:
    text = unicodedata.normalize("NFKC", text)  # full-width digits, no-break spaces
    for old, new in _SUBSTITUTES.items():
        text = text.replace(old, new)
    if "\x1b" in text or "```" in text:
        text = _COLOURS_AND_FENCES.sub("", text)
    return text
