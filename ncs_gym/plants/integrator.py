"""Dormand and Prince's 5(4) method for a batch. Each episode has its own step size."""

from collections.abc import Callable

import numpy as np

from ncs_gym.checks import Array

TOLERANCE = 1e-7
_SHORTEST = 1e-9  # of the whole step: a run that needs shorter ones has left its equations' domain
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
    dt: float,
    sizes: Array,
    most_tries: int,
) -> tuple[Array, Array]:
    """The states after `dt` under held inputs, and which episodes ran out of tries.

    Both arrays are (size, copies, batch). The copies take the first one's steps, so that their
    differences are derivatives. A run that fails ends as NaN. `sizes` are the states' typical ones.
    """
    states, left = states.copy(), np.full(states.shape[2], dt)
    lengths = left.copy()
    for _ in range(most_tries):
        if not len(going := np.flatnonzero(left)):
            break
        these = slice(None) if len(going) == len(left) else going
        start, held, length = (
            states[..., these],
            inputs[..., these],
            np.minimum(lengths, left)[these],
        )
        slopes = np.empty((len(_ERROR), *start.shape))
        slopes[0] = rates(start, held)
        for stage, weights in enumerate(_STAGES, 1):
            end = start + length * _mixed(weights, slopes[:stage])
            slopes[stage] = rates(end, held)
        allowed = TOLERANCE * (sizes[:, None] + np.abs(end[:, 0]))
        error = (np.abs(length * _mixed(_ERROR, slopes[:, :, 0])) / allowed).max(axis=0)
        good = error <= 1
        states[..., these] = np.where(good, end, start)
        left[these] -= good * length
        lengths[these] = length * np.fmin(np.fmax(0.9 * (error + 1e-9) ** -0.2, 0.2), 5.0)
        if (lost := (lengths < _SHORTEST * dt) & (left > _SHORTEST * dt)).any():
            states[..., lost], left[lost] = np.nan, 0.0
    states[..., left > 0] = np.nan
    return states, left > 0


def _mixed(weights: Array, slopes: Array) -> Array:
    return (weights @ slopes.reshape(len(slopes), -1)).reshape(slopes.shape[1:])
