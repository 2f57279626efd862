"""A fitted model's file: plain arrays in an .npz archive. Opening it runs no code."""

import dataclasses
import io
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from ncs_gym import storage
from ncs_gym.checks import FilePath, InputError

_FORMAT = "ncs-gym/model"


def save_fields(model: Any, kind: str, path: FilePath) -> None:
    path = storage.check_writable(path, [".npz"])
    arrays = {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
    version = storage.FORMAT_VERSIONS["model"]
    content = io.BytesIO()
    np.savez(content, format=_FORMAT, format_version=version, kind=kind, **arrays)
    storage.write_atomically(path, content.getvalue())


def read_fields(path: FilePath) -> tuple[str, dict[str, Any]]:
    """The model's kind, and its fields: arrays, and strings."""
    content = io.BytesIO(storage.read_bytes(Path(path)))
    try:
        with zipfile.ZipFile(content) as archive:
            if sum(part.file_size for part in archive.infolist()) > storage.MAX_RECORD_BYTES:
                raise ValueError("it is too large once unpacked")
        content.seek(0)
        with np.load(content, allow_pickle=False) as archive:
            arrays = dict(archive)
        stamp = {key: arrays.pop(key).item() for key in ("format", "format_version", "kind")}
        texts = {key: array.item() for key, array in arrays.items() if array.dtype.kind == "U"}
    except Exception as error:  # zipfile, zlib and NumPy each have errors of their own
        raise InputError(
            f"{path} is damaged, or no ncs-gym model ({error}): name a file from model.save()"
        ) from None
    storage.check_stamp(stamp, "model", Path(path))
    return stamp["kind"], arrays | texts
