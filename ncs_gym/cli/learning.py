"""The commands that train."""

from pathlib import Path
from typing import Any

import click

import ncs_gym
from ncs_gym.agents.trained import MANIFEST
from ncs_gym.cli import options as flags
from ncs_gym.cli.output import emit, progress_bar
from ncs_gym.envs.registry import SUITE
from ncs_gym.learning.recipes import RECIPES

_SOME_JOBS_FAILED = 1
_out = click.option("--out", required=True, metavar="DIR", type=Path, help="The folder to write.")
_steps = click.option("--steps", type=int, help="Env steps a run.  [default: the recipe's]")


@click.command()
@flags.env
@flags.settings
@click.option("--recipe", required=True, metavar="NAME", help=f"One of {', '.join(RECIPES)}.")
@_out
@_steps
@flags.seed("Fixes the whole run.")
@click.option("--resume", is_flag=True, help="Go on with the run in --out, given the same flags.")
@click.option("--tensorboard", metavar="DIR", type=Path, help="Also write TensorBoard logs here.")
@flags.as_json
@flags.plot("the learning curve")
def train(out: Path, as_json: bool, plot: Path | None, **arguments: Any) -> None:
    """Train a sequence policy into a folder.

    \b
    Example:
      ncs-gym train --env NetworkedPendulumShort-v0 --recipe ars --out short
      ncs-gym evaluate short vci optimal
    """
    try:
        with progress_bar("train") as progress:
            trained = ncs_gym.train(out=out, progress=progress, **arguments)
    except KeyboardInterrupt:
        if (out / MANIFEST).exists():
            click.echo(f"{out} holds the best policy so far: add --resume to go on", err=True)
        raise
    emit(trained.training, as_json, plot)


@click.command()
@click.option(
    "--env",
    "envs",
    multiple=True,
    metavar="ID",
    help="Repeat for several.  [default: the eight pendulum tasks]",
)
@flags.settings
@click.option(
    "--recipe", "recipes", multiple=True, metavar="NAME", help="Repeat for several.  [default: all]"
)
@click.option("--seeds", default=5, show_default=True, help="How many training seeds, from 0.")
@_out
@_steps
@flags.episodes(10_000, "Episodes of the final evaluation.")
@flags.seed("The seed of the final evaluation.")
@click.option("--jobs", type=int, help="Local processes.  [default: one a core]")
@flags.cluster
@flags.as_json
def benchmark(
    envs: tuple[str, ...], recipes: tuple[str, ...], as_json: bool, **arguments: Any
) -> int:
    """Train and score tasks x recipes x seeds, and write a leaderboard.

    Finished runs are skipped, so the same command goes on after a stop. If a job fails, the others
    go on, and the exit status is 1.

    \b
    Example:
      ncs-gym benchmark --env NetworkedPendulumShort-v0 --recipe ars --seeds 2 --out board
    """
    with progress_bar("benchmark") as progress:
        summary = ncs_gym.benchmark(
            envs=envs or list(SUITE),
            recipes=recipes or list(RECIPES),
            progress=progress,
            **arguments,
        )
    emit(summary, as_json)
    return _SOME_JOBS_FAILED if summary.failed else 0
