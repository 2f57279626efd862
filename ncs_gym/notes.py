"""Notes as data. A *note* tells a reader of a report what they must know about its figures.

Code that finds something gives its kind and its facts. `wording.py` has the words for each kind,
and a note becomes text only as it enters a report.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Kind:
    """One kind of note. Call it with the facts that its `template` names.

    A line break in the template, with the indent after it, stands for one space.
    """

    template: str

    def __call__(self, **facts: object) -> "Note":
        return Note(self, facts)


@dataclass(frozen=True)
class Note:
    kind: Kind
    facts: dict[str, Any] = field(hash=False)
    """Numbers, names and other notes, by their names in the kind's template."""

    def __str__(self) -> str:
        return " ".join(self.kind.template.split()).format(**self.facts)


def joined(parts: Iterable[Note | str], separator: str = " ") -> Note:
    """One note from several, which it keeps as its fact `parts`. Empty texts are left out."""
    present = [part for part in parts if part]
    template = separator.join(f"{{parts[{index}]}}" for index in range(len(present)))
    return Kind(template)(parts=present)


def about(subject: str, notes: Iterable[Note]) -> list[Note]:
    """The `notes`, which lack a subject, each with `subject` put in front."""
    return [joined([subject, note]) for note in notes]


def worded(notes: Iterable[Note]) -> list[str]:
    return [str(note) for note in notes]
