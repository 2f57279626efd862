"""The commands that print a report."""

from pathlib import Path
from typing import Any

import click

import ncs_gym
from ncs_gym.cli import options as flags
from ncs_gym.cli.output import emit, progress_bar
from ncs_gym.traces.cells import UNITS_MS


@click.command()
@flags.episodes(2000, "Episodes for each cell.")
@flags.seed()
@flags.as_json
@flags.plot("our costs against the paper's")
def reproduce(episodes: int, seed: int, as_json: bool, plot: Path | None) -> None:
    """Simulate the paper's cost table, as stated and calibrated.

    \b
    Example:
      ncs-gym reproduce --episodes 5000 --plot paper.png
    """
    with progress_bar("reproduce") as progress:
        report = ncs_gym.reproduce(episodes, seed, progress=progress)
    emit(report, as_json, plot)


@click.command()
@flags.policies()
@flags.policies_env
@flags.settings
@flags.controller_options
@flags.saved_wrappers
@flags.episodes(1000)
@flags.seed()
@click.option("--per-episode", is_flag=True, help="Keep each episode's cost, for --json and --out.")
@flags.as_json
@flags.save_results
@flags.plot("the paired differences to VCI")
def evaluate(
    policies: tuple[str, ...],
    per_episode: bool,
    as_json: bool,
    out: Path | None,
    plot: Path | None,
    **arguments: Any,
) -> None:
    """Score policies on the same episodes, against VCI and the floor.

    A POLICY is cs, repeat, ol, vci, vci-filter, vci-markov, pc, optimal, optimal-finite,
    optimal-markov, mpc, a trained folder,
    a Stable-Baselines3 .zip, a torch module's .pt, or module:factory, where the
    factory takes the env and returns a policy. Opening a .zip or a .pt can run code from it.

    \b
    Example:
      ncs-gym evaluate vci ol pc --set network=B --option tau_max=14 --out b.csv
    """
    with progress_bar("evaluate") as progress:
        keep_costs = per_episode or plot is not None  # the figure needs each episode's cost
        report = ncs_gym.evaluate(policies, per_episode=keep_costs, progress=progress, **arguments)
    shown = report if per_episode else report.without_episodes()
    try:
        if out is not None:
            shown.save(out)
    finally:  # a full disk must not cost the result
        emit(shown, as_json, plot, drawn=report)


@click.command()
@flags.policies("vci", "ol")
@flags.policies_env
@flags.settings
@flags.controller_options
@click.option(
    "--lengths/--no-lengths", "packet_lengths", default=True, help="Try other packet lengths too."
)
@flags.as_json
@flags.plot("cost and stability against packet length")
def analyze(policies: tuple[str, ...], as_json: bool, plot: Path | None, **arguments: Any) -> None:
    """Exact costs and stability, and the packet length that is needed.

    A POLICY is a controller's name, a trained linear policy's folder, or module:factory, where the
    factory takes the env and returns an ncs_gym.LinearPolicy. The default is vci and ol.

    \b
    Example:
      ncs-gym analyze vci ol --set 'network={"delays": "A", "loss": 0.3}'
    """
    with progress_bar("analyze") as progress:
        report = ncs_gym.analyze(policies, progress=progress, **arguments)
    emit(report, as_json, plot)


def _filters(
    context: click.Context, flag: click.Parameter, pairs: tuple[str, ...]
) -> dict[str, str] | None:
    filters = {}
    for pair in pairs:
        column, equals, value = pair.partition("=")
        if not equals or column in filters:
            raise click.BadParameter("write COLUMN=VALUE, and name each column once")
        filters[column] = value
    return filters or None


@click.command()
@click.argument("trace", metavar="FILE")
@click.option(
    "--one-way/--round-trip",
    default=None,
    help="Round trips are halved.  [default: one-way for send and receive times]",
)
@click.option("--both-ways", is_flag=True, help="Measurements cross the network too.")
@click.option("--host", help="Which of several hosts to read.")
@click.option("--column", help="The latency's column: its name, or its number from 1.")
@click.option("--unit", metavar="|".join(UNITS_MS), help="The latencies' unit.")
@click.option("--decimal", metavar=".|,", help="The decimal mark.")
@click.option("--histogram/--no-histogram", default=None, help="Whether rows are (latency, count).")
@click.option("--empty-lines", metavar="lost|skip", help="What they mean in a single column.")
@click.option("--empty-cells", metavar="lost|skip", help="What a row without a latency means.")
@click.option("--sequence-column", metavar="COLUMN|none", help="The column of packet numbers.")
@click.option("--status-column", metavar="COLUMN|none", help="The column that marks lost packets.")
@click.option("--host-column", metavar="COLUMN|none", help="The column of hosts.")
@click.option(
    "--where",
    metavar="COLUMN=VALUE",
    multiple=True,
    callback=_filters,
    help="Keep only the rows with this value. May be repeated for other columns.",
)
@flags.env
@flags.settings
@flags.as_json
@flags.plot("the delay law")
def network(
    env: str,
    settings: dict[str, Any],
    both_ways: bool,
    as_json: bool,
    plot: Path | None,
    **trace_flags: object,
) -> None:
    """From a measured network to the packet length it needs.

    FILE holds the output of ping or fping, a table of latencies or of send and receive times (text
    or .xlsx), or a histogram. It may be in gzip.

    \b
    Example:
      ncs-gym network ping.log --set dt=0.02
    """
    measured_network = {key: value for key, value in trace_flags.items() if value is not None}
    with progress_bar("network") as progress:
        report = ncs_gym.analyze_network(
            measured_network, env, settings=settings, both_ways=both_ways, progress=progress
        )
    emit(report, as_json, plot)
