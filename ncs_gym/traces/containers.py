"""Takes a file's content out of gzip or a workbook, within the size limit."""

import gzip
import io
import re
import warnings
import zipfile
import zlib
from typing import Any

from ncs_gym.checks import InputError
from ncs_gym.traces.kinds import unread_kind
from ncs_gym.traces.trace import MAX_PACKETS

MAX_BYTES = 256_000_000
_MOST_COLUMNS = 256


def check_size(size: int, state: str = "") -> None:
    if size > MAX_BYTES:
        raise InputError(f"it is past the limit of {MAX_BYTES:,} bytes{state}: use a part of it")


def unpacked(content: bytes) -> bytes:
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MAX_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(
                f"it is not text, nor a whole gzip file ({error}): copy it again"
            ) from None
        check_size(len(content), " once unpacked")
    if not content.startswith(b"PK\x03\x04"):
        return content
    try:
        return _sheet_as_text(content).encode()
    except InputError:
        raise
    except Exception as error:  # openpyxl and the parsers under it raise many kinds
        raise unread_kind(f"it is a zip archive, but no whole .xlsx workbook ({error})") from None


def _sheet_as_text(content: bytes) -> str:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_size(sum(part.file_size for part in archive.infolist()), " once unpacked")
        sheets = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
        if any(re.search(rb"</f>(<v ?/>|<v></v>)?</c>", sheet) for sheet in sheets):
            raise InputError(
                "some of its formulas have no values: open it in a spreadsheet and save it"
            )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        texts = {sheet.title: _lines(sheet) for sheet in book.worksheets}
    filled = [name for name, text in texts.items() if re.search(r"\d", text)]
    if len(filled) > 1:
        raise InputError(f"it has several sheets ({', '.join(filled)}): save the one as CSV")
    return texts[filled[0]] if filled else ""


def _lines(sheet: Any) -> str:
    sheet.reset_dimensions()  # a sheet may claim to be far larger than it is
    rows = []
    for values in sheet.iter_rows(values_only=True):
        cells = ["" if v is None else re.sub(r'[\t\r\n"]', " ", str(v)) for v in values]
        rows.append("\t".join(cells).rstrip("\t"))
        if len(rows) > MAX_PACKETS or rows[-1].count("\t") >= _MOST_COLUMNS:
            raise InputError(
                f"it is past the limit of {MAX_PACKETS:,} rows or {_MOST_COLUMNS} columns: "
                "use a part of it"
            )
    tabs = max((row.count("\t") for row in rows), default=0)
    return "\n".join(row + "\t" * (tabs - row.count("\t")) for row in rows) + "\n"
