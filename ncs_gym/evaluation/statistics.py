"""Statistics of per-episode costs, each of shape (episodes,). Crashes count in full."""

import math

from scipy.special import stdtrit

from ncs_gym.checks import Array


def standard_error(costs: Array) -> float | None:
    """Of the mean; None for a single episode."""
    return float(costs.std(ddof=1)) / math.sqrt(len(costs)) if len(costs) > 1 else None


def paired_ratio(costs: Array, reference: Array) -> tuple[float | None, tuple[float, float] | None]:
    """mean(costs) / mean(reference), and its 95% interval by the delta method with Student's t."""
    scale = float(reference.mean())
    if scale == 0:
        return None, None
    ratio = float(costs.mean()) / scale
    error = standard_error(costs - ratio * reference)
    if error is None:
        return ratio, None
    half = float(stdtrit(len(costs) - 1, 0.975)) * error / scale
    return ratio, (max(ratio - half, 0.0), ratio + half)
