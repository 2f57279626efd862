"""Data goes to stdout, and progress to stderr."""

import contextlib
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import rich.console
import rich.progress

from ncs_gym import storage
from ncs_gym.evaluation.rollouts import Progress

_QUIET_SECONDS = 1.0
_LOG_SECONDS = 10.0


@contextlib.contextmanager
def progress_bar(label: str) -> Iterator[Progress]:
    """A bar once a run proves long or, where stderr is no terminal, a line now and then."""
    console = rich.console.Console(stderr=True)
    bar = rich.progress.Progress(console=console, transient=True, redirect_stdout=False)
    task = bar.add_task(label)
    due = time.monotonic() + (_QUIET_SECONDS if console.is_terminal else _LOG_SECONDS / 2)

    def update(done: int, total: int) -> None:
        nonlocal due
        if time.monotonic() < due:
            return
        if console.is_terminal:
            bar.update(task, completed=done, total=total)
            bar.start()
        else:
            click.echo(f"{label}: {done / total:.0%}", err=True)
            due = time.monotonic() + _LOG_SECONDS

    try:
        # What a user's policy prints must not land in the data.
        with contextlib.redirect_stdout(sys.stderr):
            yield update
    finally:
        if bar.live.is_started:
            bar.stop()


def emit(report: Any, as_json: bool, plot: Path | None = None, drawn: Any = None) -> None:
    try:
        click.echo(storage.to_json(report.to_dict()) if as_json else f"{report}\n", nl=False)
    finally:  # a closed pipe must not cost the picture
        if plot is not None:
            from ncs_gym import plots

            plots.save(plots.figure_of(drawn or report), plot)
