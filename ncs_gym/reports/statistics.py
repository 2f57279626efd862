"""Statistics of per-episode costs, each of shape (episodes,). Crashes count in full."""

import math

import numpy as np
from scipy.special import stdtrit

from ncs_gym.checks import Array

Interval = tuple[float, float]


def standard_error(costs: Array) -> float | None:
    if len(costs) < 2:
        return None
    return float(costs.std(ddof=1)) / math.sqrt(len(costs))


def _t_quantile(episodes: int) -> float:
    """How many standard errors a 95% interval reaches to each side."""
    return float(stdtrit(episodes - 1, 0.975))


def mean_interval(values: Array) -> tuple[float, Interval | None]:
    """The mean, and its 95% interval by Student's t."""
    mean = float(values.mean())
    error = standard_error(values)
    if error is None:
        return mean, None
    half_width = _t_quantile(len(values)) * error
    return mean, (mean - half_width, mean + half_width)


def paired_share(part: Array, whole: Array) -> tuple[float | None, Interval | None]:
    """mean(part) / mean(whole), and its 95% interval by Fieller's method.

    Both are None unless the whole is surely positive. Unlike the delta method, this holds where
    the whole is itself uncertain.
    """
    whole_mean, whole_interval = mean_interval(whole)
    if whole_interval is None or whole_interval[0] <= 0:
        return None, None
    share = float(part.mean()) / whole_mean
    # The interval holds each share + d for which mean(residuals − d·whole) may be 0.
    residuals = part - share * whole
    spread = _t_quantile(len(whole)) ** 2 * np.cov(residuals, whole) / len(whole)
    curvature = whole_mean**2 - spread[1, 1]
    centre = -spread[0, 1] / curvature
    half_width = math.sqrt(centre**2 + spread[0, 0] / curvature)
    return share, (float(share + centre - half_width), float(share + centre + half_width))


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
