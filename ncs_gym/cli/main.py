"""The command group, and how a run ends."""

import codecs
import contextlib
import os
import sys
from collections.abc import Sequence

import click
from threadpoolctl import threadpool_limits

from ncs_gym.checks import InputError
from ncs_gym.cli import learning, reports, show, sweep

# Exit statuses
_MISTAKE = 2
_INTERRUPTED = 130

_SPELLINGS = {"±": "+/-", "−": "-", "…": "...", "·": "*", "ψ": "psi", "µ": "u"}


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="ncs-gym")
def commands() -> None:
    """Control over a network that delays and loses packets.

    \b
    Example:
      ncs-gym evaluate vci ol optimal --set network=B
    """


commands.add_command(reports.reproduce)
commands.add_command(reports.evaluate)
commands.add_command(reports.analyze)
commands.add_command(reports.network)
commands.add_command(sweep.sweep)
commands.add_command(learning.train)
commands.add_command(learning.benchmark)
commands.add_command(show.show)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    codecs.register_error("ncs-gym", _spelled_out)
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError):
            stream.reconfigure(errors="ncs-gym")  # type: ignore[union-attr]
    try:
        # The matrices are small, so more BLAS threads only wait for each other.
        with threadpool_limits(1, "blas"):
            status = commands.main(arguments, prog_name="ncs-gym", standalone_mode=False)
        return status or 0
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message(), err=True)
        return _MISTAKE
    except click.ClickException as error:
        return _refuse(error.format_message())
    except InputError as error:
        return _refuse(str(error))
    except OSError as error:
        where = f"{os.fspath(error.filename)}: " if error.filename else ""
        return _refuse(f"{where}{error.strerror or error}")
    except (click.Abort, KeyboardInterrupt):
        click.echo("interrupted", err=True)
        return _INTERRUPTED


def _spelled_out(error: UnicodeError) -> tuple[str, int]:
    """A codec's error handler: spells out the characters that the terminal's code page lacks."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    spelled = ""
    for character in error.object[error.start : error.end]:
        escaped = ascii(character)[1:-1]  # without the quotes
        spelled += _SPELLINGS.get(character, escaped)
    return spelled, error.end


def _refuse(message: str) -> int:
    one_line = " ".join(message.split())
    click.echo(f"ncs-gym: error: {one_line}", err=True)
    return _MISTAKE
