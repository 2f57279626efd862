"""How far a long call has come."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

import rich.console
import rich.progress

_QUIET_SECONDS = 1.0
_LOG_SECONDS = 10.0


Progress = Callable[[int, int], None]
"""A function that is called with the work done so far, and the work in all."""


def no_progress(done: int, total: int) -> None:
    """The `Progress` that shows nothing."""


def part_of(progress: Progress, index: int, parts: int) -> Progress:
    """The progress of one of several equal parts."""
    return lambda done, total: progress(index * total + done, parts * total)


@contextlib.contextmanager
def shown_progress(label: str) -> Iterator[Progress]:
    """Shows a bar once a run proves long or, if stderr is no terminal, a line now and then."""
    console = rich.console.Console(stderr=True)
    bar = rich.progress.Progress(console=console, transient=True, redirect_stdout=False)
    task = bar.add_task(label)
    silence = _QUIET_SECONDS if console.is_interactive else _LOG_SECONDS / 2
    due = time.monotonic() + silence

    def update(done: int, total: int) -> None:
        nonlocal due
        if time.monotonic() < due:
            return
        if console.is_interactive:
            bar.update(task, completed=done, total=total)
            bar.start()
        else:
            print(f"{label}: {done / total:.0%}", file=sys.stderr)
            due = time.monotonic() + _LOG_SECONDS

    try:
        yield update
    finally:
        if bar.live.is_started:
            bar.stop()


def shown_unless_given(
    progress: Progress | None, label: str
) -> contextlib.AbstractContextManager[Progress]:
    return contextlib.nullcontext(progress) if progress else shown_progress(label)
