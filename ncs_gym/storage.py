"""Files that are never half-written, and that say which format and versions made them."""

import contextlib
import csv
import dataclasses
import importlib.metadata
import io
import json
import math
import os
import platform
import types
import typing
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ncs_gym.checks import Array, FilePath, InputError

MAX_RECORD_BYTES = 1_000_000_000
PICTURES = (".png", ".svg", ".pdf")
_SCRATCH_TAG_LENGTH = 8

# The newest version of each stored format. A reader must open every earlier one.
FORMAT_VERSIONS = {
    "evaluation": 2,
    "reproduction": 1,
    "analysis": 1,
    "network": 1,
    "policy": 3,
    "run": 2,
    "benchmark": 1,
    "model": 1,
    "sweep": 2,
    "packet-ppo": 1,
}


def versions(*more: str) -> dict[str, str]:
    """The versions of Python, of the packages that every result depends on, and of `more`."""
    packages = ["ncs-gym", "gymnasium", "numpy", "scipy", *more]
    installed = {name: importlib.metadata.version(name) for name in packages}
    return {**installed, "python": platform.python_version()}


def record(kind: str, **fields: object) -> dict[str, Any]:
    """Fields as plain JSON data, stamped with their format and the packages' versions."""
    stamp = {"format": f"ncs-gym/{kind}", "format_version": FORMAT_VERSIONS[kind]}
    return plain({**stamp, "versions": versions(), **fields})


def plain(value: Any) -> Any:
    """Strict JSON data: infinity and NaN become null, and other objects their description."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "dist") and hasattr(value, "kwds"):  # a frozen scipy.stats law
        return f"scipy.stats.{value.dist.name}(*{value.args}, **{value.kwds})"
    if value is None or isinstance(value, str | int):
        return value
    return repr(value)


def survives_json(value: object) -> bool:
    """Whether `plain` keeps all of the value, and not just a description."""
    if isinstance(value, Mapping):
        return all(map(survives_json, value.values()))
    if isinstance(value, list | tuple):
        return all(map(survives_json, value))
    if isinstance(value, str | os.PathLike):
        return True
    return not isinstance(plain(value), str)


def to_json(data: object) -> str:
    return json.dumps(plain(data), indent=1, allow_nan=False) + "\n"


def write_record(path: Path, data: Mapping[str, object]) -> None:
    """Write JSON with one field a line, which keeps generated files short."""
    fields = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in plain(data).items())
    write_atomically(path, "{\n" + ",\n".join(fields) + "\n}\n")


def to_csv(rows: Iterable[Mapping[str, object]]) -> str:
    """The rows as CSV text, with the first row's keys as the header."""
    text = io.StringIO()
    writer = None
    for row in rows:
        if writer is None:
            writer = csv.DictWriter(text, list(row))
            writer.writeheader()
        writer.writerow({key: _csv_cell(value) for key, value in row.items()})
    return text.getvalue()


def _csv_cell(value: object) -> object:
    if isinstance(value, Mapping | list):
        return json.dumps(value)
    # A spreadsheet would run such text as a formula.
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + value
    return value


def check_writable(path: FilePath, suffixes: Iterable[str]) -> Path:
    """Refuse a bad output path before the work that would fill it."""
    path = Path(path)
    suffixes = list(suffixes)
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path} must end in {' or '.join(suffixes)}")
    if path.is_dir():
        raise InputError(f"{path} is a folder: name a file")
    if not path.parent.is_dir():
        raise InputError(f"the folder {path.parent} does not exist: create it first")
    try:
        with _scratch_for(path) as scratch:
            scratch.write_bytes(b" ")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}. Name another place") from None
    return path


@contextlib.contextmanager
def _scratch_for(path: Path) -> Iterator[Path]:
    """A hidden file beside `path`, which is gone afterwards."""
    name = path.name[:100]  # so that the whole stays within the limit on a file's name
    tag = uuid.uuid4().hex[:_SCRATCH_TAG_LENGTH]
    scratch = path.with_name(f".{name}.{tag}.tmp")
    try:
        yield scratch
    finally:
        scratch.unlink(missing_ok=True)


def remove_scratch(folder: Path) -> None:
    """Delete what killed writers left in a folder. No other writer may be at work in it."""
    any_tag = "[0-9a-f]" * _SCRATCH_TAG_LENGTH
    for path in folder.glob(f".*.{any_tag}.tmp"):
        path.unlink()


def write_atomically(path: Path, content: str | bytes) -> None:
    """Write a file so that it holds all of the new content, or stays as it was."""
    with _scratch_for(path) as scratch:
        with scratch.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)


def read_bytes(path: Path) -> bytes:
    try:
        if path.stat().st_size > MAX_RECORD_BYTES:
            raise InputError(f"{path} is past the limit of {MAX_RECORD_BYTES:,} bytes")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def read_record(path: Path, kind: str) -> dict[str, Any]:
    content = read_bytes(path)
    try:
        data = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged, as it is not JSON ({error}): restore it") from None
    check_stamp(data, kind, path)
    return data


def check_stamp(data: object, kind: str, path: Path) -> None:
    """Refuse data that is not a `record` of this kind, in a version that we read."""
    if not isinstance(data, dict) or data.get("format") != f"ncs-gym/{kind}":
        raise InputError(f"{path} is not an ncs-gym {kind} file")
    version = data.get("format_version")
    if not isinstance(version, int | float) or version < 1:
        raise InputError(f"{path} is damaged, as it has no format version: restore it")
    if version not in range(1, FORMAT_VERSIONS[kind] + 1):
        raise InputError(
            f"{path} has format version {version!r}, and this ncs-gym reads up to "
            f"{FORMAT_VERSIONS[kind]}: upgrade ncs-gym"
        )


def added(factory: Callable[[], object] | None = None) -> Any:
    """A dataclass field that older files lack. They open with the factory's value, or None."""
    if factory is None:  # as a class attribute, it serves pickled objects too
        return dataclasses.field(default=None, metadata={"added": True})
    return dataclasses.field(default_factory=factory, metadata={"added": True})


def typed_fields(dataclass: type, data: object) -> dict[str, Any]:
    """A dataclass's fields from stored data. One absent or of another type is a ValueError."""
    if not isinstance(data, dict):
        raise ValueError(f"a {dataclass.__name__} is not an object")
    values = {}
    for field in dataclasses.fields(dataclass):
        if field.name in data:
            value = data[field.name]
        elif field.metadata.get("added"):
            factory = field.default_factory
            value = field.default if factory is dataclasses.MISSING else factory()
        else:
            raise ValueError(f"{field.name!r} is missing")
        if not isinstance(value, _json_types(field.type)):
            raise ValueError(f"{field.name!r} has the wrong type")
        values[field.name] = value
    return values


def _json_types(annotation: Any) -> tuple[type, ...]:
    """The types that a value with this annotation may have once JSON has stored it."""
    origin = typing.get_origin(annotation) or annotation
    if annotation == Array or origin is tuple:
        return (list,)
    if origin is float:
        return (float, int)
    if origin in (typing.Union, types.UnionType):
        members = typing.get_args(annotation)
        return tuple(kind for member in members for kind in _json_types(member))
    return (origin,)
