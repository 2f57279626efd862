"""What all figures share."""

import io
import zlib
from collections.abc import Iterable
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ncs_gym import storage
from ncs_gym.checks import FilePath
from ncs_gym.reports.tables import printable

_CONTROLLER_COLOURS = {
    "cs": "#555555",
    "apg": "#B2182B",
    "ars": "#7B3294",
    "ppo": "#17BECF",
    "repeat": "#999933",
    "ol": "#E69F00",
    "vci": "#0072B2",
    "vci-filter": "#56B4E9",
    "vci-markov": "#332288",
    "optimal-markov": "#117733",
    "mpc": "#882255",
    "pc": "#D55E00",
    "optimal": "#009E73",
    "optimal-finite": "#CC79A7",
}
_OTHER_COLOURS = ("#7B3294", "#B2182B", "#8C510A", "#808000", "#E7298A", "#17BECF", "#1A1A70")
MARK: dict[str, Any] = {"color": "black", "linestyle": ":", "linewidth": 1.2}
"""The style of a line to compare with, such as a floor or a limit."""
_DPI = 130


def colours(names: Iterable[str]) -> dict[str, str]:
    """A colour for each policy, chosen by its name so that it keeps it from figure to figure."""
    chosen: dict[str, str] = {}
    for name in names:
        if name in _CONTROLLER_COLOURS:
            chosen[name] = _CONTROLLER_COLOURS[name]
            continue
        start = zlib.crc32(name.encode(errors="replace")) % len(_OTHER_COLOURS)
        preferred = _OTHER_COLOURS[start:] + _OTHER_COLOURS[:start]
        free = [colour for colour in preferred if colour not in chosen.values()]
        chosen[name] = free[0] if free else preferred[0]
    return chosen


def text(name: str) -> str:
    """A user's text, escaped against Matplotlib's mathtext and its rule that hides `_labels`."""
    escaped = printable(name).replace("$", r"\$")
    return " " + escaped if escaped.startswith("_") else escaped


def panels(
    title: str, rows: int, columns: int, size: tuple[float, float], **sharing: Any
) -> tuple[Figure, list[Axes]]:
    """A figure of `size` inches, and its panels row by row. `sharing` is sharex and sharey."""
    figure = Figure(figsize=size, layout="constrained")
    figure.suptitle(text(title), wrap=True)
    axes = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for panel in axes:
        panel.grid(alpha=0.25)
        panel.set_axisbelow(True)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def save(figure: Figure, path: FilePath) -> None:
    """Write a figure to a file, whole or not at all.

    Args:
        figure: A Matplotlib figure.
        path: Its ending gives the format: .png, .svg or .pdf.

    Raises:
        InputError: If the ending is unknown, or the file cannot be written.

    Examples:
        >>> from ncs_gym import plots
        >>> plots.save(plots.figure_of(ncs_gym.reproduce(episodes=10)), "paper.png")
        >>> Path("paper.png").exists()
        True
    """
    path = storage.check_writable(path, storage.PICTURES)
    content = io.BytesIO()
    figure.savefig(content, format=path.suffix[1:].lower(), dpi=_DPI)
    storage.write_atomically(path, content.getvalue())
