"""One figure for each kind of report."""

import functools
import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullFormatter

from ncs_gym.agents.curve import LearningCurve
from ncs_gym.analysis.exact import Analysis
from ncs_gym.analysis.network_report import NetworkReport
from ncs_gym.checks import InputError
from ncs_gym.evaluation.paper import POLICIES, PROTOCOLS, Reproduction
from ncs_gym.evaluation.report import Report
from ncs_gym.plots.style import MARK, colours, panels, text
from ncs_gym.plots.sweeps import sweep_figure
from ncs_gym.reports.statistics import mean_interval
from ncs_gym.reports.tables import with_interval
from ncs_gym.sweeps.result import Sweep

_TALLEST = 30  # inches


@functools.singledispatch
def figure_of(report: Any) -> Figure:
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


figure_of.register(Sweep, sweep_figure)


def _log_costs(panel: Any) -> None:
    panel.set_yscale("log")
    panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    panel.yaxis.set_major_formatter("{x:g}")
    panel.yaxis.set_minor_formatter(NullFormatter())


@figure_of.register
def _reproduction(report: Reproduction) -> Figure:
    figure, axes = panels(
        "Our mean episode costs against the paper's", 1, 2, (10, 5), sharex=True, sharey=True
    )
    colour = colours(POLICIES)
    for panel, protocol in zip(axes, PROTOCOLS, strict=True):
        for cell in (cell for cell in report.cells if cell.protocol == protocol):
            edge = colour[cell.policy]
            panel.loglog(
                cell.paper, cell.cost, "o", color=edge, mfc=edge if cell.consistent else "none"
            )
        ends = [min(cell.paper for cell in report.cells), max(cell.paper for cell in report.cells)]
        panel.plot(ends, ends, **MARK)
        title = f"{protocol}: median error {report.errors(protocol)['median']:.1%}"
        panel.set(title=title, xlabel="the paper's cost")
    axes[0].set_ylabel("our cost")
    dots = [Line2D([], [], ls="", marker="o", color=colour[name], label=name) for name in POLICIES]
    hollow = Line2D([], [], ls="", marker="o", color="gray", mfc="none", label="inconsistent row")
    axes[1].legend(handles=[*dots, hollow, Line2D([], [], label="equal", **MARK)], loc="upper left")
    return figure


@figure_of.register
def _paired_differences(report: Report) -> Figure:
    if report.reference_costs is None:
        raise InputError("this figure needs each episode's cost: evaluate with per_episode=True")
    rivals = [r for r in report.results if np.any(r.costs != report.reference_costs)]
    rivals = rivals or report.results
    size = (8, min(1 + 1.6 * len(rivals), _TALLEST))
    figure, axes = panels(report.table().title, len(rivals), 1, size)
    colour = colours(result.policy for result in report.results)
    for panel, result in zip(axes, rivals, strict=True):
        differences = (result.costs - report.reference_costs) * (-1 if report.reference else 1)
        # A few crashes would squeeze all other episodes into one bar.
        low, high = np.quantile(differences, [0.01, 0.99])
        panel.hist(differences.clip(low, high), 60, color=colour[result.policy])
        mean, interval = mean_interval(differences)
        panel.axvline(0, **MARK)
        panel.axvline(mean, color="black", linewidth=1.2)
        if interval:
            panel.axvspan(*interval, color="black", alpha=0.15)
        verdict = f"{with_interval(result.ratio_to_vci, result.ratio_interval)} of VCI's cost"
        if report.reference is not None:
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
    figure, (costs, radii) = panels(report.table().title, 2, 1, (8, 6.5), sharex=True)
    colour = colours(result.policy for result in report.results)
    for result in report.results:
        points: list[Any] = (result.packet_length and result.packet_length.points) or [result]
        lengths = [getattr(point, "sequence_length", report.sequence_length) for point in points]
        style = {
            "marker": "o",
            "ms": 4,
            "color": colour[result.policy],
            "label": text(result.policy),
        }
        costs.plot(lengths, [point.expected_cost for point in points], **style)
        radii.plot(lengths, [point.spectral_radius or math.nan for point in points], **style)
    if report.floor:
        label = f"floor at S = {report.sequence_length}"
        costs.plot(report.sequence_length, report.floor, "k_", ms=16, mew=2, label=label)
    drawn = np.concatenate([line.get_ydata() for line in costs.lines])
    if len(usable := drawn[np.isfinite(drawn) & (drawn > 0)]):
        _log_costs(costs)
        costs.set_ylim(0.85 * usable.min(), 1.2 * min(usable.max(), 100 * usable.min()))
    costs.set_ylabel("expected episode cost")
    costs.legend()
    radii.legend(handles=[radii.axhline(1, label="stable below", **MARK)])
    radii.set(xlabel="packet length S (entries)", ylabel="mean-square spectral radius")
    radii.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


@figure_of.register
def _delay_law(report: NetworkReport) -> Figure:
    title = f"Delays of the packets that arrive; {report.loss:.2%} are lost"
    figure, (shares, tail) = panels(title, 2, 1, (8, 6), sharex=True)
    law = np.array(report.delays or [0.0])
    edges = np.arange(len(law) + 1) - 0.5
    shares.stairs(100 * law, edges, fill=True, color="#777777")
    shares.set_ylabel("share of arrivals (%)")
    later = 100 * (report.loss + (1 - report.loss) * np.append(law[:0:-1].cumsum()[::-1], 0))
    tail.stairs(np.where(later > 0, later, np.nan), edges, baseline=None, color="black")
    if later.any():
        tail.set_yscale("log")
        tail.yaxis.set_major_formatter("{x:g}")
    tail.set(
        xlabel=f"one-way delay (steps of {1000 * report.dt:g} ms)",
        ylabel="later, or lost (% of all)",
    )
    tail.xaxis.set_major_locator(MaxNLocator(integer=True))
    if length := report.recommended_length:
        label = f"reach of the {length} entries that {report.controller} needs"
        shares.legend(handles=[shares.axvline(length - 0.5, label=label, **MARK)])
        tail.axvline(length - 0.5, **MARK)
    return figure


@figure_of.register
def _learning_curve(report: LearningCurve) -> Figure:
    steps, costs = zip(*((point.steps, point.cost) for point in report.curve), strict=True)
    levels = [report.best.cost, report.vci_cost, report.floor or report.vci_cost]
    two_scales = max(costs) > 1.5 * max(levels) > 0
    figure, axes = panels(report.title, 1 + two_scales, 1, (8, 4 + 2 * two_scales), sharex=True)
    colour = colours([report.name, "vci"])
    for panel in axes:
        panel.plot(steps, costs, "o-", ms=3, color=colour[report.name], label=text(report.name))
        panel.plot(report.best.steps, report.best.cost, "k*", ms=10, label="kept")
        panel.axhline(report.vci_cost, color=colour["vci"], label="vci")
        if report.floor:
            panel.axhline(report.floor, label="floor", **MARK)
    if two_scales:
        _log_costs(axes[0])
        axes[1].set(ylim=(0.97 * min(levels), 1.12 * max(levels)), ylabel="the same, close up")
    axes[0].set_ylabel("mean episode cost")
    axes[0].legend()
    axes[-1].set_xlabel("training (env steps)")
    axes[-1].xaxis.set_major_formatter(EngFormatter())
    return figure
