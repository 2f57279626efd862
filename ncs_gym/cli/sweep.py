"""The command that shows what delay does to an agent."""

from pathlib import Path
from typing import Any

import click

import ncs_gym
from ncs_gym.cli import options as flags
from ncs_gym.cli.output import emit, progress_bar
from ncs_gym.sweeps.run import SweepInterrupted


@click.command()
@click.argument("env", metavar="ENV")
@click.argument("agent", metavar="AGENT")
@click.option(
    "--network",
    "networks",
    multiple=True,
    metavar="NETWORK",
    help="Steps (3), a time (60ms), A, B, JSON, or a latency log. Repeat for several.  "
    "[default: 1, 2, 3, 5, 8 and 12 steps]",
)
@click.option("--both-ways", is_flag=True, help="Observations cross the network too.")
@click.option(
    "--controller",
    "controllers",
    multiple=True,
    metavar="NAME",
    help="Beside repeat. Repeat for several.  [default: vci and pc]",
)
@click.option("--model", metavar="FILE", help="A saved model of the env, in place of a new fit.")
@flags.output_file("--save-model", (".npz",), help="Keep the fitted model")
@click.option(
    "--fit-steps",
    default="auto",
    show_default=True,
    metavar="N|auto",
    callback=lambda context, flag, text: int(text) if text.isdecimal() else text,
    help="Env steps for the fit.",
)
@flags.saved_wrappers
@flags.settings
@flags.pairs(
    "--way",
    "ways",
    help="A named way to play chunks; the value is JSON with keywords of networked.",
)
@flags.episodes(20, "Episodes for each network and controller.")
@flags.seed("Fixes the episodes and the fit.")
@click.option("--jobs", type=int, help="Local processes.  [default: 1]")
@flags.cluster
@flags.as_json
@flags.save_results
@flags.plot("the return on each network")
def sweep(
    networks: tuple[str, ...],
    controllers: tuple[str, ...],
    as_json: bool,
    out: Path | None,
    save_model: Path | None,
    plot: Path | None,
    **arguments: Any,
) -> None:
    """Score an agent over networks: alone, and helped by a controller that predicts.

    ENV is any Gymnasium id, or MODULE:ID. AGENT was made for that env without a network: a
    Stable-Baselines3 .zip, an RL Zoo run's folder, a torch module's .pt, or module:factory. Opening
    such files can run code from them. --set takes the env's keywords, and those of networked.
    Ctrl-C keeps the rows that are finished.

    \b
    Example:
      ncs-gym sweep Hopper-v5 agent.zip --network 2 --network A --network ping.log --plot delay.png
    """

    def deliver(report: ncs_gym.Sweep) -> None:
        try:
            if out is not None:
                report.save(out)
            if save_model is not None and report.model is not None:
                report.model.save(save_model)
        finally:  # a full disk must not cost the result
            emit(report, as_json, plot)

    network_settings = [flags.parse_value("--network", text) for text in networks]
    try:
        with progress_bar("sweep") as progress:
            report = ncs_gym.sweep(
                networks=network_settings or None,
                controllers=controllers or None,
                progress=progress,
                **arguments,
            )
    except SweepInterrupted as interruption:
        deliver(interruption.report)
        raise
    deliver(report)
