"""Mean-square stability and steady moments, without ever forming the Kronecker matrix.

Every answer is checked against its equation. One that misses it raises `UndecidedError`.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, gmres

from ncs_gym.checks import Array, InputError, as_array, as_probabilities
from ncs_gym.plants.plant import spectral_radius

_KRYLOV_NUMBERS = 12_000_000  # about 100 MB
_LONG_STRIDE = 8
_MOST_STEPS = 6000  # of the map, for one solver
_SLOW = 2e-3  # a mean motion that changes by less in a step defeats plain Krylov methods


class UndecidedError(InputError):
    """The calculation ran out of work or of accuracy. That says nothing about stability.

    Examples:
        >>> try:
        ...     radius = ncs_gym.theory.mean_square_radius([[[0.5]]], [[1.0]])
        ... except ncs_gym.theory.UndecidedError:
        ...     radius = None
        >>> round(radius, 6)
        0.25
    """


@dataclass(frozen=True)
class MomentMap:
    """A linear map T on (modes, d, d) that keeps matrices positive semi-definite.

    `mean` is the loop's step averaged over the modes, whose long-run `shares` are given. It carries
    the slow motions, which the solvers therefore take in closed form. An `adjoint` map acts on
    costs to go in place of moments. With `constant`, the last state is always 1, and T holds its
    own entry at 0.
    """

    step: Callable[[Array], Array]
    mean: Array
    shares: Array
    adjoint: bool = False
    constant: bool = False

    def __call__(self, matrices: Array) -> Array:
        return self._without_constant(self.step(matrices))

    def discounted(self, factor: float) -> "MomentMap":
        return dataclasses.replace(
            self, step=lambda matrices: factor * self.step(matrices), mean=factor**0.5 * self.mean
        )

    def homogeneous(self) -> "MomentMap":
        """The map on the states other than the constant."""

        def step(matrices: Array) -> Array:
            return self.step(np.pad(matrices, ((0, 0), (0, 1), (0, 1))))[:, :-1, :-1]

        return MomentMap(step, self.mean[:-1, :-1], self.shares, self.adjoint)

    def solve(self, source: Array, tolerance: float = 1e-10) -> Array:
        """X = T X + source."""
        vectors, stride = self._krylov_plan(100)

        def roughly(residual: Array) -> Array:
            guess = self._slow_part(residual)
            for _ in range(stride - 1):
                guess = self(guess) + residual
            return guess

        def residual_of(guess: Array) -> Array:
            return guess - self(guess)

        if not (size := np.linalg.norm(source)):
            return source
        operator = self._operator(lambda residual: residual_of(roughly(residual)))
        found, missing = np.zeros(self._shape), source
        # Each round starts from the true residual, so rounding in the solver does not add up.
        for _ in range(_MOST_STEPS // (vectors * stride)):
            with np.errstate(all="ignore"):
                change, _ = gmres(
                    operator,
                    missing.ravel(),
                    rtol=0,
                    atol=tolerance * size,
                    restart=vectors,
                    maxiter=1,
                )
                found = found + roughly(_symmetric(change.reshape(self._shape)))
            missing = source - residual_of(found)
            rounding = min(1e-14 * float(np.linalg.norm(found)), 1e-4 * float(size))
            if np.linalg.norm(missing) <= 2 * tolerance * size + rounding:
                return found
            if not np.isfinite(missing).all():
                break
        raise UndecidedError("the equations for the steady state were not solved accurately")

    def contracts(self) -> bool:
        """Whether some X > 0 has T X < X, which proves that the radius is below 1."""
        with contextlib.suppress(UndecidedError):
            found = self.solve(self._identity, 0.1 / math.sqrt(self._identity.sum()))
            return bool(np.linalg.eigvalsh(found).min() > 0)
        return False

    def radius(self) -> float:
        """For such a map the spectral radius is itself an eigenvalue: the rightmost one."""
        start = self._identity
        if start.size <= 4:
            return spectral_radius(self._operator(self) @ np.eye(start.size))
        # Buffers give long chains of the eigenvalue 0, which rounding would blow up.
        for _ in range(len(self.mean) + 1 if self._mean_radius < 1e-3 else 16):
            start = self(start)
            if not start.any():
                return 0.0
            start = start / np.abs(start).max()
        methods = [self._by_arnoldi, self._by_inversion]
        for method in methods[:: -1 if abs(1 - self._mean_radius) < _SLOW else 1]:
            with contextlib.suppress(ArpackError, UndecidedError):
                value, vector = method(start)
                matrices = _symmetric(vector.real.reshape(self._shape))
                miss = np.linalg.norm(self(matrices) - value * matrices)
                if miss <= 1e-7 * value * np.linalg.norm(matrices):
                    return float(value)
        return self._by_growth(start)

    def _by_arnoldi(self, start: Array) -> tuple[float, Array]:
        vectors, stride = self._krylov_plan(40)

        def leap(matrices: Array) -> Array:
            for _ in range(stride):
                matrices = self(matrices)
            return matrices

        value, vector = self._eigenpair(leap, start, vectors, _MOST_STEPS // (vectors * stride))
        return value ** (1 / stride), vector

    def _by_inversion(self, start: Array) -> tuple[float, Array]:
        """(1 − T / shift)⁻¹ spreads out the eigenvalues that crowd just below the shift."""
        for margin in (abs(1 - self._mean_radius) + 1e-8) * 8.0 ** np.arange(4):
            shift = self._mean_radius**2 + margin
            if (shifted := self.discounted(1 / shift)).contracts():
                value, vector = self._eigenpair(shifted.solve, start, min(10, start.size), 10)
                return shift * (1 - 1 / value), vector
        raise UndecidedError("no shift above the radius was found")

    def _eigenpair(
        self, function: Callable[[Array], Array], start: Array, vectors: int, restarts: int
    ) -> tuple[float, Array]:
        (value,), found = eigs(
            self._operator(function), 1, which="LR", v0=start.ravel(), ncv=vectors, tol=1e-9,
            maxiter=restarts,
        )  # fmt: skip
        return float(abs(value)), found[:, 0] / found[np.abs(found).argmax(), 0]

    def _by_growth(self, matrices: Array) -> float:
        """Power iteration, for the defective maps on which the other methods fail."""
        growth = []
        for _ in range(_MOST_STEPS):
            matrices = self(matrices)
            growth.append(np.linalg.norm(matrices))
            if growth[-1] == 0:
                return 0.0
            matrices = matrices / growth[-1]
        earlier, later = np.exp(np.log(growth).reshape(3, -1).mean(axis=1)[1:])
        if not abs(earlier - later) < 1e-3 * abs(1 - later):
            raise UndecidedError("the spectral radius was not found accurately")
        return float(later)

    @property
    def _shape(self) -> tuple[int, ...]:
        return len(self.shares), *self.mean.shape

    @property
    def _identity(self) -> Array:
        return np.tile(np.eye(len(self.mean)), (len(self.shares), 1, 1))

    @cached_property
    def _mean_radius(self) -> float:
        moving = len(self.mean) - self.constant
        return spectral_radius(self.mean[:moving, :moving])

    @cached_property
    def _mean_powers(self) -> list[Array]:
        """M, M², M⁴, … until they have died away."""
        if not self._mean_radius < 1 - 1e-12:
            return []
        powers = [self.mean.T if self.adjoint else self.mean]
        while 2 ** len(powers) < 32 + 7 / (1 - self._mean_radius):
            powers.append(powers[-1] @ powers[-1])
        return powers

    def _slow_part(self, source: Array) -> Array:
        """What `solve` would give if every mode took the mean step, by Smith's doubling."""
        gather, spread = self.shares, np.ones(len(self.shares))
        if not self.adjoint:
            gather, spread = spread, gather
        total = first = np.tensordot(gather, source, 1)
        for power in self._mean_powers:
            total = total + power @ total @ power.T
        return self._without_constant(source + spread[:, None, None] * _symmetric(total - first))

    def _without_constant(self, matrices: Array) -> Array:
        if self.constant:
            matrices[:, -1, -1] = 0.0
        return matrices

    def _krylov_plan(self, most: int) -> tuple[int, int]:
        """How many vectors to keep, and how many steps of the map to take between two.

        Where memory allows few, solvers stall unless each reaches further.
        """
        unknowns = math.prod(self._shape)
        vectors = min(unknowns, most, max(12, _KRYLOV_NUMBERS // unknowns))
        return vectors, 1 if vectors == min(unknowns, most) else _LONG_STRIDE

    def _operator(self, function: Callable[[Array], Array]) -> Any:
        def apply(vector: Array) -> Array:
            return function(self._without_constant(_symmetric(vector.reshape(self._shape)))).ravel()

        size = math.prod(self._shape)
        return LinearOperator((size, size), apply, dtype=np.float64)


def _symmetric(matrices: Array) -> Array:
    return (matrices + matrices.swapaxes(-1, -2)) / 2


def mean_square_radius(modes: Any, transitions: Any) -> float:
    """Test the jump system z(k+1) = A[θ(k)] z(k) for mean-square stability.

    Args:
        modes: The matrices A[i], of shape (count, d, d).
        transitions: P[i, j] = P(θ(k+1) = j | θ(k) = i).

    Returns:
        The spectral radius of (Pᵀ ⊗ I)·diag(A[i] ⊗ A[i]). The system is mean-square stable exactly
        if this is below 1.

    Raises:
        InputError: If the shapes do not fit, or a row of P does not sum to 1.
        UndecidedError: If the radius could not be computed accurately.

    Examples:
        >>> round(ncs_gym.theory.mean_square_radius([[[0.0]], [[1.2]]], [[0.5, 0.5]] * 2), 6)
        0.72
    """
    A = as_array("modes", modes, (None, None, None))
    count, size, _ = A.shape
    A = as_array("modes", A, (count, size, size))
    P = as_array("transitions", transitions, (count, count))
    for index, row in enumerate(P):
        as_probabilities(f"row {index} of transitions", row)
    # Balancing takes the units out of the states.
    _, (units, _) = scipy.linalg.matrix_balance(np.abs(A).max(axis=0), False, separate=True)
    A = A * units / units[:, None]
    shares = np.full(count, 1 / count)
    return MomentMap(
        lambda moments: np.tensordot(P.T, A @ moments @ A.swapaxes(1, 2), 1),
        np.zeros((size, size)),
        shares,
    ).radius()
