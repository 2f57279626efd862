"""One figure for each kind of report."""

import functools
import math
import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullFormatter

from ncs_gym.agents.curve import LearningCurve
from ncs_gym.analysis.network_report import NetworkReport
from ncs_gym.analysis.report import Analysis, ExactResult
from ncs_gym.checks import Array, InputError
from ncs_gym.evaluation.paper import POLICIES, PROTOCOLS, Reproduction
from ncs_gym.evaluation.report import Report
from ncs_gym.plots.style import MARK, colours, panels, text
from ncs_gym.reports.statistics import mean_interval
from ncs_gym.reports.tables import with_interval
from ncs_gym.sweeps.result import Sweep
from ncs_gym.sweeps.rows import ALONE, SweepResult

_MAX_HEIGHT = 30  # inches
_SERIES_SHIFT = 0.06  # sideways, so that the error bars at one network do not hide each other


@functools.singledispatch
def figure_of(report: object) -> Figure:
    """Draw a report. Needs the `plot` extra.

    Args:
        report: From `evaluate`, `analyze`, `analyze_network`, `reproduce` or `sweep`, or a trained
            policy's `training`.

    Returns:
        The Matplotlib figure that the command's `--plot` saves.

    Raises:
        InputError: If it is no such report.

    Examples:
        >>> from ncs_gym import plots
        >>> type(plots.figure_of(ncs_gym.evaluate("vci", episodes=10, per_episode=True))).__name__
        'Figure'
    """
    raise InputError(f"there is no figure for a {type(report).__name__}")


@figure_of.register
def _reproduction(report: Reproduction) -> Figure:
    title = "Our mean episode costs against the paper's"
    figure, axes = panels(title, rows=1, columns=2, size=(10, 5), sharex=True, sharey=True)
    colour_of = colours(POLICIES)
    paper_costs = [cell.paper for cell in report.cells]
    diagonal = [min(paper_costs), max(paper_costs)]
    for panel, protocol in zip(axes, PROTOCOLS, strict=True):
        for cell in report.cells:
            if cell.protocol == protocol:
                colour = colour_of[cell.policy]
                filling = colour if cell.consistent else "none"
                panel.loglog(cell.paper, cell.cost, "o", color=colour, mfc=filling)
        panel.plot(diagonal, diagonal, **MARK)
        error = report.errors(protocol)["median"]
        panel.set(title=f"{protocol}: median error {error:.1%}", xlabel="the paper's cost")

    left, right = axes
    left.set_ylabel("our cost")
    dots = [
        Line2D([], [], ls="", marker="o", color=colour, label=name)
        for name, colour in colour_of.items()
    ]
    hollow = Line2D([], [], ls="", marker="o", color="gray", mfc="none", label="inconsistent row")
    equal = Line2D([], [], label="equal", **MARK)
    right.legend(handles=[*dots, hollow, equal], loc="upper left")
    return figure


@figure_of.register
def _paired_differences(report: Report) -> Figure:
    if report.reference_costs is None:
        if any(result.costs is not None for result in report.results):
            raise InputError("this figure compares with VCI, and this plant has none: omit it")
        raise InputError("this figure needs each episode's cost: evaluate with per_episode=True")
    rivals = [result for result in report.results if np.any(result.costs != report.reference_costs)]
    rivals = rivals or report.results
    size = (8, min(1 + 1.6 * len(rivals), _MAX_HEIGHT))
    figure, axes = panels(report.table().title, rows=len(rivals), columns=1, size=size)
    colour_of = colours(result.policy for result in report.results)
    for panel, result in zip(axes, rivals, strict=True):
        differences = result.costs - report.reference_costs
        if report.reference:  # such a report speaks of returns
            differences = -differences
        # A few crashes would squeeze all other episodes into one bar.
        low, high = np.quantile(differences, [0.01, 0.99])
        panel.hist(differences.clip(low, high), bins=60, color=colour_of[result.policy])
        mean, interval = mean_interval(differences)
        panel.axvline(0, **MARK)
        panel.axvline(mean, color="black", linewidth=1.2)
        if interval:
            panel.axvspan(*interval, color="black", alpha=0.15)
        if report.reference is None:
            verdict = f"{with_interval(result.ratio_to_vci, result.ratio_interval)} of VCI's cost"
        else:
            verdict = with_interval(mean, interval)
        panel.set_title(f"{text(result.policy)}: {verdict}", loc="left", fontsize=10)
        panel.set_ylabel("episodes")
    measure = "return" if report.reference else "cost"
    axes[-1].set_xlabel(
        f"episode {measure} minus {text(report.reference or 'VCI')}'s, on the same episode\n"
        "(line and band: mean and 95% interval; the end bars hold the outer 1%)"
    )
    return figure


@figure_of.register
def _packet_lengths(report: Analysis) -> Figure:
    figure, (cost_panel, radius_panel) = panels(
        report.table().title, rows=2, columns=1, size=(8, 6.5), sharex=True
    )
    colour_of = colours(result.policy for result in report.results)
    for result in report.results:
        lengths, costs, radii = _by_packet_length(result, report.sequence_length)
        colour = colour_of[result.policy]
        label = text(result.policy)
        cost_panel.plot(lengths, costs, marker="o", ms=4, color=colour, label=label)
        radius_panel.plot(lengths, radii, marker="o", ms=4, color=colour, label=label)
    if report.floor:
        label = f"floor at S = {report.sequence_length}"
        cost_panel.plot(report.sequence_length, report.floor, "k_", ms=16, mew=2, label=label)

    drawn = np.concatenate([line.get_ydata() for line in cost_panel.lines])
    usable = drawn[np.isfinite(drawn) & (drawn > 0)]
    if len(usable):
        _use_log_scale(cost_panel)
        highest = min(usable.max(), 100 * usable.min())  # an unstable loop's would dwarf the rest
        cost_panel.set_ylim(0.85 * usable.min(), 1.2 * highest)
    else:
        cost_panel.set_yticks([])
        cost_panel.set_title("no finite exact cost: use evaluate", y=0.45)
    cost_panel.set_ylabel("expected episode cost")
    cost_panel.legend()

    limit = radius_panel.axhline(1, label="stable below", **MARK)
    radius_panel.legend(handles=[limit])
    radius_panel.set(xlabel="packet length S (entries)", ylabel="mean-square spectral radius")
    radius_panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def _by_packet_length(
    result: ExactResult, sequence_length: int
) -> tuple[list[int], list[float], list[float]]:
    """The lengths that were tried, or else the env's alone, with their costs and spectral radii."""
    if result.packet_length is None or not result.packet_length.points:
        return [sequence_length], [result.expected_cost], [result.spectral_radius or math.nan]
    points = result.packet_length.points
    lengths = [point.sequence_length for point in points]
    costs = [point.expected_cost for point in points]
    radii = [point.spectral_radius or math.nan for point in points]
    return lengths, costs, radii


@figure_of.register
def _delay_law(report: NetworkReport) -> Figure:
    title = f"Delays of the packets that arrive; {report.loss:.2%} are lost"
    figure, (law_panel, tail_panel) = panels(title, rows=2, columns=1, size=(8, 6), sharex=True)
    law = np.array(report.delays or [0.0])
    edges = np.arange(len(law) + 1) - 0.5
    law_panel.stairs(100 * law, edges, fill=True, color="#777777")
    law_panel.set_ylabel("share of arrivals (%)")

    later_or_lost = 100 * (report.loss + (1 - report.loss) * _tail(law))
    positive = np.where(later_or_lost > 0, later_or_lost, np.nan)
    tail_panel.stairs(positive, edges, baseline=None, color="black")
    if later_or_lost.any():
        tail_panel.set_yscale("log")
        tail_panel.yaxis.set_major_formatter("{x:g}")
    tail_panel.set(
        xlabel=f"one-way delay (steps of {1000 * report.dt:g} ms)",
        ylabel="later, or lost (% of all)",
    )
    tail_panel.xaxis.set_major_locator(MaxNLocator(integer=True))

    length = report.recommended_length
    if length:
        label = f"reach of the {length} entries that {report.controller} needs"
        reach = law_panel.axvline(length - 0.5, label=label, **MARK)
        law_panel.legend(handles=[reach])
        tail_panel.axvline(length - 0.5, **MARK)
    return figure


def _tail(law: Array) -> Array:
    """P(delay > i), from P(delay = i)."""
    at_least = law[::-1].cumsum()[::-1]
    return np.append(at_least[1:], 0)


@figure_of.register
def _learning_curve(report: LearningCurve) -> Figure:
    steps = [point.steps for point in report.curve]
    costs = [point.cost for point in report.curve]
    levels = [report.best.cost, report.vci_cost, report.floor or report.vci_cost]
    needs_close_up = max(levels) > 0 and max(costs) > 1.5 * max(levels)
    rows = 2 if needs_close_up else 1
    size = (8, 2 + 2 * rows)
    figure, axes = panels(report.title, rows=rows, columns=1, size=size, sharex=True)
    colour_of = colours([report.name, "vci"])
    for panel in axes:
        panel.plot(steps, costs, "o-", ms=3, color=colour_of[report.name], label=text(report.name))
        panel.plot(report.best.steps, report.best.cost, "k*", ms=10, label="kept")
        panel.axhline(report.vci_cost, color=colour_of["vci"], label="vci")
        if report.floor:
            panel.axhline(report.floor, label="floor", **MARK)

    top = axes[0]
    bottom = axes[-1]
    if needs_close_up:
        _use_log_scale(top)
        bottom.set(ylim=(0.97 * min(levels), 1.12 * max(levels)), ylabel="the same, close up")
    top.set_ylabel("mean episode cost")
    top.legend()
    bottom.set_xlabel("training (env steps)")
    bottom.xaxis.set_major_formatter(EngFormatter())
    return figure


@figure_of.register
def _returns_by_network(report: Sweep) -> Figure:
    """The return on each network. Lines join constant delays; other networks stand to the right."""
    positions = _network_positions(report.results)
    size = (max(8, 0.9 * len(positions)), 4.8)
    figure, (panel,) = panels(report.table().title, rows=1, columns=1, size=size)
    series: dict[str, list[SweepResult]] = {}
    for result in sorted(report.results, key=lambda result: positions[result.network]):
        name = f"{result.way}, {result.controller}" if result.way else result.controller
        series.setdefault(name, []).append(result)

    for index, (name, colour) in enumerate(colours(series).items()):
        results = series[name]
        shift = _SERIES_SHIFT * (index - (len(series) - 1) / 2)
        x = [positions[result.network] + shift for result in results]
        means = [result.mean_return for result in results]
        errors = [_half_interval(result) for result in results]
        label = f"{name} (the agent alone)" if name == ALONE else text(name)
        panel.errorbar(x, means, yerr=errors, fmt="o", color=colour, capsize=3, label=label)
        joined = sum(result.delay is not None for result in results)
        panel.plot(x[:joined], means[:joined], color=colour)

    panel.axhline(report.undelayed.mean_return, label="no delay", **MARK)
    gray_dashes: dict[str, Any] = MARK | {"color": "gray", "linestyle": "--"}
    panel.axhline(report.random_return, label="random actions", **gray_dashes)
    panel.set_xticks(range(len(positions)), [_tick_label(network) for network in positions])
    panel.set(xlabel="network", ylabel="mean return, with its 95% interval")
    figure.legend(loc="outside lower center", ncols=3)
    return figure


def _network_positions(results: list[SweepResult]) -> dict[str, int]:
    """Each network's place on the x axis: constant delays rising, then the others as they come."""
    constant = {(result.delay, result.network) for result in results if result.delay is not None}
    others = dict.fromkeys(result.network for result in results if result.delay is None)
    networks = [network for _, network in sorted(constant)] + list(others)
    return {network: position for position, network in enumerate(networks)}


def _half_interval(result: SweepResult) -> float:
    if not result.interval:
        return 0
    _, upper = result.interval
    return upper - result.mean_return


def _tick_label(network: str) -> str:
    lines = textwrap.wrap(network, width=14, max_lines=4)
    return "\n".join(map(text, lines))


def _use_log_scale(panel: Axes) -> None:
    """Make the y axis logarithmic, with plain numbers at 1, 2 and 5 in each decade."""
    panel.set_yscale("log")
    panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    panel.yaxis.set_major_formatter("{x:g}")
    panel.yaxis.set_minor_formatter(NullFormatter())
