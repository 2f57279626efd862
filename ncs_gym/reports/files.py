"""The one way to save a report, and to open it again."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from pathlib import Path
from typing import Any, ClassVar, TypeVar

from ncs_gym import storage
from ncs_gym.checks import FilePath, InputError

_Report = TypeVar("_Report", bound="SavedReport")


class SavedReport(ABC):
    """A report that saves itself as JSON or CSV. A subclass gives its data and its rows."""

    _FORMAT: ClassVar[str]
    """The report's key in `storage.FORMAT_VERSIONS`."""
    _REMEDY: ClassVar[str]
    """What to do about a damaged file."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """The report as plain JSON data."""

    @classmethod
    @abstractmethod
    def _from_dict(cls: type[_Report], data: dict[str, Any]) -> _Report:
        """The inverse of `to_dict`. Damaged data may raise KeyError, TypeError or ValueError."""

    @abstractmethod
    def _csv_rows(self) -> Iterable[dict[str, Any]]: ...

    def to_csv(self) -> str:
        """CSV text with a row for each result. Every row also tells how the results were made."""
        return storage.to_csv(self._csv_rows())

    def save(self, path: FilePath) -> None:
        """Write JSON or CSV, by the file's ending."""
        path = storage.check_writable(path, [".json", ".csv"])
        if path.suffix.lower() == ".csv":
            storage.write_atomically(path, self.to_csv())
        else:
            storage.write_atomically(path, storage.to_json(self.to_dict()))

    @classmethod
    def load(cls: type[_Report], path: FilePath) -> _Report:
        """Open a report that was saved as JSON."""
        data = storage.read_record(Path(path), cls._FORMAT)
        try:
            return cls._from_dict(data)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path} is damaged ({error}): {cls._REMEDY}") from None


def split_interval(row: dict[str, Any], field: str, low: str, high: str) -> None:
    """Replaces the interval `field` of a CSV row by two columns at the end, `low` and `high`."""
    row[low], row[high] = row.pop(field) or (None, None)
