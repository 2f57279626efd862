"""Dormand and Prince's 5(4) method for a batch. Each episode has its own step size."""

from collections.abc import Callable

import numpy as np

from ncs_gym.checks import Array

TOLERANCE = 1e-7
_SHORTEST = 1e-9  # of the whole step: a run that needs shorter ones has left its equations' domain
# After each try, a substep's length changes by a factor within these bounds.
_MIN_FACTOR = 0.2
_MAX_FACTOR = 5.0
_SAFETY = 0.9

# The method's Butcher tableau. The last stage is the step's result.
_STAGES = [
    np.array(row)
    for row in (
        [1 / 5],
        [3 / 40, 9 / 40],
        [44 / 45, -56 / 15, 32 / 9],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    )
]
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])


def integrate(
    rates: Callable[[Array, Array], Array],
    states: Array,
    inputs: Array,
    *,
    dt: float,
    sizes: Array,
    max_substeps: int,
) -> tuple[Array, Array]:
    """The states after `dt` under held inputs, and which episodes ran out of substeps.

    `states` and `inputs` are (size, copies, batch). The copies take the first one's steps, so that
    their differences are derivatives. A run that fails ends as NaN. `sizes` are the states' typical
    sizes. A rejected substep counts towards `max_substeps` too.
    """
    states = states.copy()
    time_left = np.full(states.shape[2], dt)
    next_lengths = time_left.copy()
    for _ in range(max_substeps):
        unfinished = np.flatnonzero(time_left)
        if not len(unfinished):
            break
        active = slice(None) if len(unfinished) == len(time_left) else unfinished  # spares copies
        start = states[..., active]
        held = inputs[..., active]
        length = np.minimum(next_lengths, time_left)[active]

        slopes = np.empty((len(_ERROR), *start.shape))
        slopes[0] = rates(start, held)
        for stage, weights in enumerate(_STAGES, start=1):
            end = start + length * _weighted_sum(weights, slopes[:stage])
            slopes[stage] = rates(end, held)

        # Only the first copy's error counts, as a share of what is allowed.
        allowed = TOLERANCE * (sizes[:, None] + np.abs(end[:, 0]))
        error = (np.abs(length * _weighted_sum(_ERROR, slopes[:, :, 0])) / allowed).max(axis=0)
        accepted = error <= 1
        states[..., active] = np.where(accepted, end, start)
        time_left[active] -= accepted * length

        # The error grows as the length's fifth power. After a NaN, fmax gives the least factor.
        factor = _SAFETY * (error + 1e-9) ** -0.2
        next_lengths[active] = length * np.fmin(np.fmax(factor, _MIN_FACTOR), _MAX_FACTOR)
        stalled = (next_lengths < _SHORTEST * dt) & (time_left > _SHORTEST * dt)
        if stalled.any():
            states[..., stalled] = np.nan
            time_left[stalled] = 0.0

    unresolved = time_left > 0
    states[..., unresolved] = np.nan
    return states, unresolved


def _weighted_sum(weights: Array, slopes: Array) -> Array:
    return (weights @ slopes.reshape(len(slopes), -1)).reshape(slopes.shape[1:])
