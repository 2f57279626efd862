"""The figure that sums up a leaderboard."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ncs_gym.leaderboard.board import Board
from ncs_gym.plots.style import MARK, colours, panels, text

_LARGEST_RATIO = 1.5  # worse ratios stand at the edge
_ROW_HEIGHT = 0.6  # over which a task's recipes are spread


def board_figure(board: Board) -> Figure:
    """The figure of cost ratios to VCI: a row for each task, and a dot for each training seed."""
    tasks = [text(standing.name) for standing in board.standings]
    size = (10, 1.8 + 0.55 * len(tasks))
    figure, (left, right) = panels(
        "Mean cost over VCI's", rows=1, columns=2, size=size, sharex=True, sharey=True
    )
    _draw_ratios(left, board, long=False)
    _draw_ratios(right, board, long=True)
    left.set_yticks(range(len(tasks)), tasks)
    left.set_ylim(len(tasks) - 0.5, -0.5)

    handles, labels = left.get_legend_handles_labels()
    legend = dict(zip(labels, handles, strict=True))  # each label once
    if legend:
        figure.legend(
            legend.values(), legend.keys(), loc="outside lower center", ncols=4, markerscale=0.7
        )
    return figure


def _draw_ratios(panel: Axes, board: Board, *, long: bool) -> None:
    colour_of = colours(board.from_scratch)
    panel.axvline(1, **MARK)
    for row, standing in enumerate(board.standings):
        best = standing.long(standing.best_reference.policy) if long else standing.best_reference
        if best and best.ratio_to_vci is not None:
            panel.plot(
                best.ratio_to_vci, row, "k|", ms=26, mew=2, label="best model-based reference"
            )
        for index, (recipe, colour) in enumerate(colour_of.items()):
            height = row + _ROW_HEIGHT * ((index + 0.5) / len(colour_of) - 0.5)
            for ratio in standing.ratios(recipe, long=long):
                label = text(recipe) if ratio < _LARGEST_RATIO else None
                marker = "o" if label else ">"
                shown = min(ratio, _LARGEST_RATIO)
                panel.plot(shown, height, marker, label=label, color=colour, ms=5, alpha=0.75)
    panel.set_title("long episodes" if long else "the task's own episodes", fontsize=10)
    panel.set_xlabel(f"ratio to VCI (an arrow: above {_LARGEST_RATIO})")
