"""Data goes to stdout, and progress to stderr."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from ncs_gym import storage
from ncs_gym.reports.progress import Progress, shown_progress


@contextlib.contextmanager
def progress_bar(label: str) -> Iterator[Progress]:
    # What a user's policy prints must not land in the data.
    with shown_progress(label) as progress, contextlib.redirect_stdout(sys.stderr):
        yield progress


def emit(report: Any, as_json: bool, plot: Path | None = None, drawn: Any = None) -> None:
    try:
        click.echo(storage.to_json(report.to_dict()) if as_json else f"{report}\n", nl=False)
    finally:  # a closed pipe must not cost the picture
        if plot is not None:
            from ncs_gym import plots

            plots.save(plots.figure_of(drawn or report), plot)
