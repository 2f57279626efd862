"""Statistics of per-episode costs, each of shape (episodes,). Crashes count in full."""

import math

from scipy.special import stdtrit

from ncs_gym.checks import Array

Interval = tuple[float, float]


def standard_error(costs: Array) -> float | None:
    """Of the mean; None for a single episode."""
    if len(costs) < 2:
        return None
    return float(costs.std(ddof=1)) / math.sqrt(len(costs))


def mean_interval(values: Array) -> tuple[float, Interval | None]:
    """The mean, and its 95% interval by Student's t."""
    mean = float(values.mean())
    error = standard_error(values)
    if error is None:
        return mean, None
    half_width = float(stdtrit(len(values) - 1, 0.975)) * error
    return mean, (mean - half_width, mean + half_width)


def paired_ratio(costs: Array, reference: Array) -> tuple[float | None, Interval | None]:
    """mean(costs) / mean(reference), and its 95% interval by the delta method."""
    scale = float(reference.mean())
    if scale == 0:
        return None, None
    ratio = float(costs.mean()) / scale
    _, residual_interval = mean_interval(costs - ratio * reference)
    if residual_interval is None:
        return ratio, None
    low, high = residual_interval
    return ratio, (max(ratio + low / scale, 0.0), ratio + high / scale)
