"""How commands print: data goes to stdout, and progress to stderr."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Protocol

import click

from ncs_gym import storage
from ncs_gym.reports.progress import Progress, shown_progress


class _Printable(Protocol):
    """A report: its `str` is the table, and `to_dict` gives the JSON."""

    def to_dict(self) -> dict[str, Any]: ...


@contextlib.contextmanager
def progress_bar(label: str) -> Iterator[Progress]:
    # What a user's policy prints must not land in the data.
    with shown_progress(label) as progress, contextlib.redirect_stdout(sys.stderr):
        yield progress


def emit(report: _Printable, as_json: bool, plot: Path | None = None, drawn: object = None) -> None:
    """Print the report, and save its figure to `plot`. `drawn` is a fuller report to draw."""
    try:
        text = storage.to_json(report.to_dict()) if as_json else f"{report}\n"
        click.echo(text, nl=False)
    finally:  # a closed pipe must not cost the picture
        if plot is not None:
            from ncs_gym import plots

            plots.save(plots.figure_of(drawn or report), plot)
