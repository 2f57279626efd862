"""Units in which a plant's numbers are of like size, whatever units it was given in."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ncs_gym.checks import Array

_MAX_SWEEPS = 200
_SETTLED = 0.02  # the relative change in a sweep at which the balancing stops


def balancing_scales(matrix: Array) -> Array:
    """Powers of 2, one for each state, that give a square matrix's rows and columns like sizes."""
    with np.errstate(invalid="ignore"):  # SciPy casts the scales to integers, for no use here
        _, (scales, _) = scipy.linalg.matrix_balance(matrix, permute=False, separate=True)
    return scales


class Units(NamedTuple):
    """The units of x = states · x̃ and u = inputs · ũ: powers of 2, so scaling rounds nothing."""

    states: Array
    inputs: Array


def balanced_units(A: Array, B: Array, Q: Array, R: Array) -> Units:
    """Osborne's balancing: units in which as much flows into each state as flows out of it.

    Inputs flow in at their price in R, and states flow out at theirs in Q.
    """
    flows = A**2 * (1 - np.eye(len(A)))
    from_inputs = (B**2 / R.diagonal()).sum(axis=1)
    to_cost = Q.diagonal().clip(0)
    squared_units = reach_of_inputs(A, B / np.sqrt(R.diagonal())) ** 2
    squared_units[squared_units == 0] = 1.0
    for _ in range(_MAX_SWEEPS):
        before = squared_units.copy()
        for i in range(len(A)):
            inflow = flows[i] @ squared_units + from_inputs[i]
            outflow = flows[:, i] @ (1 / squared_units) + to_cost[i]
            if inflow and outflow:
                squared_units[i] = np.sqrt(inflow) / np.sqrt(outflow)
            elif inflow:
                squared_units[i] = inflow
            elif outflow:
                squared_units[i] = 1 / outflow
        if np.allclose(squared_units, before, rtol=_SETTLED, atol=0):
            break
    input_prices = R.diagonal() + (B**2 / squared_units[:, None]).sum(axis=0)
    return Units(
        states=_power_of_two(np.sqrt(squared_units)),
        inputs=_power_of_two(1 / np.sqrt(input_prices)),
    )


def reach_of_inputs(A: Array, B: Array) -> Array:
    """How far a unit input moves each state when it first gets there; 0 if it never does."""
    reach = np.abs(B).sum(axis=1)
    for _ in range(len(A)):
        reach = np.where(reach > 0, reach, np.abs(A) @ reach)
    return reach


def correlations(form: Array) -> tuple[Array, Array]:
    """A semi-definite matrix as sizes · correlations · sizes. A size of 0 counts as 1."""
    sizes = np.sqrt(np.where(form.diagonal() > 0, form.diagonal(), 1.0))
    return sizes, form / np.outer(sizes, sizes)


def _power_of_two(values: Array) -> Array:
    return np.exp2(np.round(np.log2(values)))
