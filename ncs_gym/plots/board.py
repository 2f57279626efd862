"""The leaderboard's summary."""

from matplotlib.figure import Figure

from ncs_gym.leaderboard.board import Board
from ncs_gym.plots.style import MARK, colours, panels, text

_WIDEST = 1.5  # worse ratios stand at the edge


def board_figure(board: Board) -> Figure:
    """One line for each task, with a dot for each training seed."""
    size = (10, 1.8 + 0.55 * len(board.standings))
    figure, axes = panels("Mean cost over VCI's", 1, 2, size, sharex=True, sharey=True)
    colour = colours(board.from_scratch)
    for panel, long in zip(axes, (False, True), strict=True):
        panel.axvline(1, **MARK)
        for row, standing in enumerate(board.standings):
            best = (
                standing.long(standing.best_reference.policy) if long else standing.best_reference
            )
            if best and best.ratio_to_vci is not None:
                panel.plot(
                    best.ratio_to_vci, row, "k|", ms=26, mew=2, label="best model-based reference"
                )
            for index, recipe in enumerate(board.from_scratch):
                height = row + 0.6 * ((index + 0.5) / len(colour) - 0.5)
                for ratio in standing.ratios(recipe, long=long):
                    style = {"color": colour[recipe], "ms": 5, "alpha": 0.75}
                    label = text(recipe) if ratio < _WIDEST else None
                    panel.plot(
                        min(ratio, _WIDEST), height, "o" if label else ">", label=label, **style
                    )
        panel.set_title("long episodes" if long else "the task's own episodes", fontsize=10)
        panel.set_xlabel(f"ratio to VCI (an arrow: above {_WIDEST})")
    axes[0].set_yticks(range(len(board.standings)), [text(own.name) for own in board.standings])
    axes[0].set_ylim(len(board.standings) - 0.5, -0.5)
    handles, labels = axes[0].get_legend_handles_labels()
    if named := dict(zip(labels, handles, strict=True)):
        figure.legend(named.values(), named, loc="outside lower center", ncols=4, markerscale=0.7)
    return figure
