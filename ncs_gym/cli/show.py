"""The command that draws one episode."""

from pathlib import Path
from typing import Any

import click

import ncs_gym
from ncs_gym.cli import options as flags
from ncs_gym.storage import PICTURES


@click.command()
@flags.policies("vci", "ol", "cs")
@flags.policies_env
@flags.settings
@flags.controller_options
@flags.saved_wrappers
@click.option(
    "--seed",
    type=int,
    help="The seed of env.reset.  [default: the paper's example run, where it fits]",
)
@click.option(
    "--out",
    default="show.png",
    show_default=True,
    metavar="FILE",
    type=Path,
    help=f"A figure ({', '.join(PICTURES)}) or an animation (.gif).",
)
def show(policies: tuple[str, ...], out: Path, **arguments: Any) -> None:
    """Draw several policies on one realisation of the delays and the noise.

    A POLICY is whatever evaluate takes. The default is vci, ol and cs.

    \b
    Example:
      ncs-gym show vci ol cs --out example.png
      ncs-gym show vci --env NetworkedPendulumLossy-v0 --seed 3 --out lossy.gif
    """
    ncs_gym.show(policies, out, **arguments)
    click.echo(f"Wrote {out}")
