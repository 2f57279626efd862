"""Statistics of per-episode costs, each of shape (episodes,). Crashes count in full."""

import math

from scipy.special import stdtrit

from ncs_gym.checks import Array


def standard_error(costs: Array) -> float | None:
    """Of the mean; None for a single episode."""
    return float(costs.std(ddof=1)) / math.sqrt(len(costs)) if len(costs) > 1 else None


def mean_interval(values: Array) -> tuple[float, tuple[float, float] | None]:
    """The mean, and its 95% interval by Student's t."""
    mean, error = float(values.mean()), standard_error(values)
    if error is None:
        return mean, None
    half = float(stdtrit(len(values) - 1, 0.975)) * error
    return mean, (mean - half, mean + half)


def paired_ratio(costs: Array, reference: Array) -> tuple[float | None, tuple[float, float] | None]:
    """mean(costs) / mean(reference), and its 95% interval by the delta method."""
    scale = float(reference.mean())
    if scale == 0:
        return None, None
    ratio = float(costs.mean()) / scale
    _, spread = mean_interval(costs - ratio * reference)
    return ratio, spread and (max(ratio + spread[0] / scale, 0.0), ratio + spread[1] / scale)
