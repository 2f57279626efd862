"""Notes as data. A *note* tells a reader of a report what they must know about its figures.

Code that finds something gives its kind and its facts. `wording.py` has the words for each kind.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Kind:
    """One kind of note. Call it with the facts that its `template` names.

    A line break in the template, with the indent after it, stands for one space.
    """

    template: str

    def __call__(self, **facts: object) -> "Note":
        return _note(" ".join(self.template.split()).format(**facts), self, facts)


class Note(str):
    """The text of a note, which keeps its `kind` and `facts`. Code asks for those, not the text.

    A fact is a number, a name or another note. Pickled reports name this class and `Kind`.
    """

    kind: Kind
    facts: dict[str, Any]


_JOINED = Kind("{parts}")


def joined(parts: Iterable[str], separator: str = " ") -> Note:
    """One note from several, which it keeps as its fact `parts`. Empty ones are left out."""
    present = [part for part in parts if part]
    return _note(separator.join(present), _JOINED, {"parts": present})


def about(subject: str, notes: Iterable[str]) -> list[Note]:
    """The `notes`, which lack a subject, each with `subject` put in front."""
    return [joined([subject, note]) for note in notes]


def _note(text: str, kind: Kind, facts: dict[str, Any]) -> Note:
    note = Note(text)
    note.kind = kind
    note.facts = facts
    return note
