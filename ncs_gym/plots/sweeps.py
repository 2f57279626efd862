"""A sweep's figure."""

import textwrap

from matplotlib.figure import Figure

from ncs_gym.plots.style import MARK, colours, panels, text
from ncs_gym.sweeps.result import ALONE, Sweep, SweepResult


def sweep_figure(report: Sweep) -> Figure:
    """Constant delays are joined by lines. Other networks stand apart, to their right."""
    constant = sorted({(own.delay, own.network) for own in report.results if own.delay is not None})
    others = list(dict.fromkeys(own.network for own in report.results if own.delay is None))
    places = {name: place for place, name in enumerate([*(name for _, name in constant), *others])}
    figure, (panel,) = panels(report.table().title, 1, 1, (max(8, 0.9 * len(places)), 4.8))
    series: dict[str, list[SweepResult]] = {}
    for own in sorted(report.results, key=lambda own: places[own.network]):
        series.setdefault(f"{own.way}, {own.controller}" if own.way else own.controller, []).append(
            own
        )
    for index, (name, colour) in enumerate(colours(series).items()):
        shift, results = 0.06 * (index - (len(series) - 1) / 2), series[name]
        spots = [places[own.network] + shift for own in results]
        means = [own.mean_return for own in results]
        errors = [own.interval[1] - own.mean_return if own.interval else 0 for own in results]
        label = f"{name} (the agent alone)" if name == ALONE else text(name)
        panel.errorbar(spots, means, errors, fmt="o", color=colour, capsize=3, label=label)
        joined = sum(own.delay is not None for own in results)
        panel.plot(spots[:joined], means[:joined], color=colour)
    panel.axhline(report.undelayed.mean_return, label="no delay", **MARK)
    panel.axhline(
        report.random_return, label="random actions", **MARK | {"color": "gray", "linestyle": "--"}
    )
    panel.set_xticks(
        range(len(places)),
        ["\n".join(map(text, textwrap.wrap(name, 14, max_lines=4))) for name in places],
    )
    panel.set(xlabel="network", ylabel="mean return, with its 95% interval")
    figure.legend(loc="outside lower center", ncols=3)
    return figure
