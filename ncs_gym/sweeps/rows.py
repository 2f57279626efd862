"""One row of a sweep, and its cells in the table."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from ncs_gym import storage
from ncs_gym.reports.tables import number, share

ENOUGH = 0.9
"""The share that must be kept for a network to count as borne."""
ALONE = "repeat"
"""The controller that adds nothing to the agent."""


@dataclass(frozen=True)
class SweepResult:
    """One row of a `Sweep`.

    Attributes:
        network: The network's name in the table.
        controller: The controller's name. "repeat" is the agent alone.
        way: The name of a way to play chunks, or empty.
        delay: The delay in steps, if it is constant.
        sequence_length: The entries in a packet.
        mean_return: The mean of the episodes' returns.
        std_error: The standard error of that mean.
        interval: The 95% confidence interval of that mean.
        kept: 1 at the undelayed return, and 0 at that of random actions. None if the two are alike.
        mean_length: The mean length of an episode, in steps.
        success_rate: The share of episodes whose last `info["is_success"]` or `info["success"]` is
            true, if there is one.
        packets_per_step: How often the agent was asked.
        empty_share: The share of steps in which no planned action was left.
        mean_jump: How far the action moves where a new packet takes over.
        kept_interval: The 95% confidence interval of `kept`, from the paired episodes.
        model_error: What the model, if any, misses of the observation's change over this row's
            delay, as in `fit_model`: 0 is perfect, and 1 no better than predicting no change.
        ceiling: The share that is kept if the default action acts until the first packet would, and
            the agent then runs without delay.
        ceiling_interval: The 95% confidence interval of `ceiling`.

    Examples:
        >>> idle = lambda observation: np.zeros(1)
        >>> (row,) = ncs_gym.sweep("Pendulum-v1", idle, [2], 2, controllers=["repeat"]).results
        >>> row.delay, row.mean_length
        (2, 200.0)
    """

    network: str
    controller: str
    way: str
    delay: int | None
    sequence_length: int
    mean_return: float
    std_error: float | None
    interval: tuple[float, float] | None
    kept: float | None
    mean_length: float
    success_rate: float | None
    packets_per_step: float | None = None
    empty_share: float | None = None
    mean_jump: float | None = None
    kept_interval: tuple[float, float] | None = storage.added()
    model_error: float | None = storage.added()
    ceiling: float | None = storage.added()
    ceiling_interval: tuple[float, float] | None = storage.added()


def kept_bounds(row: SweepResult) -> tuple[float, float]:
    """The interval of `kept` or, as a stored row of version 1 has none, its estimate twice."""
    kept = row.kept or 0.0
    return row.kept_interval or (kept, kept)


def _return_cell(row: SweepResult) -> str:
    digits = 0 if abs(row.mean_return) >= 100 else 2
    mean = number(row.mean_return, digits)
    if row.interval is None:
        return mean
    low, high = row.interval
    return f"{mean} [{number(low, digits)}, {number(high, digits)}]"


def share_cell(value: float | None, interval: tuple[float, float] | None) -> str:
    """The share in percent, rounded down so that one short of `ENOUGH` never reads as 90%."""
    if value is None:
        return "-"
    if interval is None:
        return f"{_percent_down(value)}%"
    low, high = interval
    return f"{_percent_down(value)}% [{_percent_down(low)}, {_percent_down(high)}]"


def _percent_down(fraction: float) -> int:
    return math.floor(100 * fraction + 1e-9)


# Each heading, with its cell for a row. A column in which no row has a value is left out.
COLUMNS: dict[str, Callable[[SweepResult], str]] = {
    "network": lambda row: row.network,
    "way": lambda row: row.way,
    "controller": lambda row: row.controller,
    "S": lambda row: str(row.sequence_length),
    "return [95%]": _return_cell,
    "kept [95%]": lambda row: share_cell(row.kept, row.kept_interval),
    "ceiling": lambda row: share_cell(row.ceiling, None),
    "error": lambda row: share(row.model_error),
    "length": lambda row: f"{row.mean_length:.0f}",
    "success": lambda row: share(row.success_rate),
}
COLUMNS_FOR_CHUNKS: dict[str, Callable[[SweepResult], str]] = {
    "packets a step": lambda row: number(row.packets_per_step),
    "empty": lambda row: share(row.empty_share),
    "jump": lambda row: number(row.mean_jump, 3),
}
