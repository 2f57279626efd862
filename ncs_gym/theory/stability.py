"""Mean-square stability, without ever forming the Kronecker matrix."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from ncs_gym.checks import Array, as_array, as_probabilities

_KRYLOV_NUMBERS = 12_000_000
_LONG_STRIDE = 15
_POWER_STEPS = 4000

MomentMap = Callable[[Array], Array]


def krylov_plan(unknowns: int, most: int) -> tuple[int, int]:
    """How many Krylov vectors to keep, and how many steps of the map to take between two.

    The vectors get about 100 MB. Where that allows few, solvers stall unless each reaches further.
    """
    vectors = min(unknowns, most, max(12, _KRYLOV_NUMBERS // unknowns))
    return vectors, 1 if vectors == min(unknowns, most) else _LONG_STRIDE


def repeated(step: MomentMap, times: int, moments: Array) -> Array:
    for _ in range(times):
        moments = step(moments)
    return moments


def as_operator(step: MomentMap, shape: tuple[int, ...]) -> Any:
    """A map of symmetric matrices, for SciPy's iterative solvers."""

    def apply(vector: Array) -> Array:
        matrices = vector.reshape(shape)
        return step((matrices + matrices.swapaxes(-1, -2)) / 2).ravel()

    size = int(np.prod(shape))
    return LinearOperator((size, size), apply, dtype=np.float64)


def moment_map_radius(step: MomentMap, identity: Array) -> float:
    """The spectral radius of a linear map that keeps second moments positive semi-definite."""
    operator, start = as_operator(step, identity.shape), identity.ravel()
    if identity.size > 4:
        try:
            # For such a map the radius is itself an eigenvalue, so it has the largest real part.
            vectors, stride = krylov_plan(identity.size, 40)
            leap = as_operator(functools.partial(repeated, step, stride), identity.shape)
            values = eigs(
                leap, 1, which="LR", v0=start, ncv=vectors, tol=1e-10, maxiter=300,
                return_eigenvectors=False,
            )  # fmt: skip
            return float(abs(values[0]) ** (1 / stride))
        except ArpackError:
            return _growth_rate(operator, start)
    return float(np.abs(np.linalg.eigvals(operator @ np.eye(identity.size))).max())


def _growth_rate(operator: Any, moments: Array) -> float:
    """Power iteration, for the nilpotent and defective maps on which Arnoldi's method fails."""
    growth = []
    for _ in range(_POWER_STEPS):
        moments = operator @ moments
        growth.append(np.linalg.norm(moments))
        if growth[-1] == 0:
            return 0.0
        moments /= growth[-1]
    return float(np.exp(np.log(growth[_POWER_STEPS // 2 :]).mean()))


def mean_square_radius(modes: Any, transitions: Any) -> float:
    """The radius of (Pᵀ ⊗ I)·diag(A[i] ⊗ A[i]), for z(k+1) = A[θ(k)] z(k).

    The jump system is mean-square stable exactly if this is below 1. `modes` is (count, d, d),
    and P[i, j] = P(θ(k+1) = j | θ(k) = i).
    """
    A = as_array("modes", modes, (None, None, None))
    count, size, _ = A.shape
    A = as_array("modes", A, (count, size, size))
    P = as_array("transitions", transitions, (count, count))
    for index, row in enumerate(P):
        as_probabilities(f"row {index} of transitions", row)
    return moment_map_radius(
        lambda moments: np.tensordot(P.T, A @ moments @ A.swapaxes(1, 2), 1),
        np.tile(np.eye(size), (count, 1, 1)),
    )
