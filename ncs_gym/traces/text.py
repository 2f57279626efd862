"""From a file's bytes to clean text, however it was saved."""

import codecs
import re
import stat
import unicodedata
from pathlib import Path

from ncs_gym.checks import InputError
from ncs_gym.traces.containers import check_size, unpacked
from ncs_gym.traces.kinds import unread_kind
from ncs_gym.traces.trace import MAX_PACKETS

_COLOURS_AND_FENCES = re.compile(r"\x1b\[[0-?]*[ -/]*[@-~]|^```\w*$\n?", re.MULTILINE)
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_SUBSTITUTES = {
    "\r\r\n": "\n", "\r\n": "\n", "\r": "\n", "\ufeff": "", "\u200b": "", "\x1a": "",
    "\u2212": "-", "\u2013": "-", "\u03bc": "µ",
}  # fmt: skip


def read_text(path: Path) -> str:
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError("it is not a file: save the measurements to one")
        check_size(status.st_size)
        text = _decode(unpacked(path.read_bytes()))
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror}") from None
    text = unicodedata.normalize("NFKC", text)  # full-width digits, no-break spaces
    for old, new in _SUBSTITUTES.items():
        text = text.replace(old, new)
    if "\x1b" in text or "```" in text:
        text = _COLOURS_AND_FENCES.sub("", text)
    if re.search(r"[\x00-\x08]", text[:65536]):
        raise unread_kind("it is not text")
    if text.count("\n") > 2 * MAX_PACKETS:
        raise InputError(f"it is past the limit of {2 * MAX_PACKETS:,} lines: use a part of it")
    if not text.strip():
        raise InputError("it is empty")
    return text


def _decode(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return content.decode(encoding, "replace")
    head = content[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4:
        return content.decode("utf-16-be" if even > odd else "utf-16-le", "replace")
    try:
        return content.decode()
    except UnicodeDecodeError:
        # Some legacy code page. Which one does not matter: the digits are the same in all.
        return content.decode("cp1252", "replace")
