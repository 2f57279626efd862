"""Mean-square stability and steady moments. Only a small loop's Kronecker matrix is ever formed.

Every answer is checked against its equation. One that misses it raises `UndecidedError`.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, gmres

from ncs_gym.checks import Array, InputError, as_array, as_probabilities
from ncs_gym.plants.balance import balancing_scales
from ncs_gym.plants.plant import spectral_radius

# The solvers' work and memory.
_MOST_STEPS = 6000  # of the map, for one solver
_KRYLOV_NUMBERS = 12_000_000  # about 100 MB
_FEWEST_VECTORS = 12
_GMRES_VECTORS = 100
_ARNOLDI_VECTORS = 40
_INVERSION_VECTORS = 10
_INVERSION_RESTARTS = 10
_LONG_STRIDE = 8
_WARM_UP_STEPS = 16

# Which method suits a map.
_TOO_FEW_FOR_ARNOLDI = 4  # unknowns
_MOST_DENSE_UNKNOWNS = 1500  # whose matrix's eigenvalues take under a second
_NEARLY_NILPOTENT = 1e-3  # as the radius of the mean step
_SLOW = 2e-3  # a mean motion that changes by less in a step defeats plain Krylov methods

# What an answer may miss by.
_ROUNDING = 1e-14  # of a solution's size
_MOST_ROUNDING = 1e-4  # of the source's size
_EIGENVECTOR_TOLERANCE = 1e-7
_GROWTH_TOLERANCE = 1e-3  # of the radius's distance from 1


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
        """The map factor·T."""

        def step(matrices: Array) -> Array:
            return factor * self.step(matrices)

        return dataclasses.replace(self, step=step, mean=factor**0.5 * self.mean)

    def homogeneous(self) -> "MomentMap":
        """The map on the states other than the constant."""

        def step(matrices: Array) -> Array:
            padded = np.pad(matrices, ((0, 0), (0, 1), (0, 1)))
            return self.step(padded)[:, :-1, :-1]

        return MomentMap(step, self.mean[:-1, :-1], self.shares, adjoint=self.adjoint)

    def solve(self, source: Array, tolerance: float = 1e-10) -> Array:
        """The X with X = T X + source, by preconditioned GMRES."""
        vectors, stride = self._krylov_plan(_GMRES_VECTORS)

        def solve_roughly(right_side: Array) -> Array:
            guess = self._slow_part(right_side)
            for _ in range(stride - 1):
                guess = self(guess) + right_side
            return guess

        def left_side(guess: Array) -> Array:
            return guess - self(guess)

        source_size = np.linalg.norm(source)
        if source_size == 0:
            return source
        operator = self._operator(lambda right_side: left_side(solve_roughly(right_side)))
        solution = np.zeros(self._shape)
        residual = source
        # Each round starts from the true residual, so rounding in the solver does not add up.
        for _ in range(_MOST_STEPS // (vectors * stride)):
            with np.errstate(all="ignore"):
                change, _ = gmres(
                    operator,
                    residual.ravel(),
                    rtol=0,
                    atol=tolerance * source_size,
                    restart=vectors,
                    maxiter=1,
                )
                solution = solution + solve_roughly(_symmetric(change.reshape(self._shape)))
            residual = source - left_side(solution)
            solution_size = float(np.linalg.norm(solution))
            rounding = min(_ROUNDING * solution_size, _MOST_ROUNDING * float(source_size))
            if np.linalg.norm(residual) <= 2 * tolerance * source_size + rounding:
                return solution
            if not np.isfinite(residual).all():
                break
        raise UndecidedError("the equations for the steady state were not solved accurately")

    def contracts(self) -> bool:
        """Whether some X > 0 has T X < X, which proves that the radius is below 1."""
        # X − T X need only come close enough to the identity to be positive definite.
        tolerance = 0.1 / math.sqrt(self._identity.sum())
        try:
            X = self.solve(self._identity, tolerance)
        except UndecidedError:
            return False
        return bool(np.linalg.eigvalsh(X).min() > 0)

    def radius(self) -> float:
        """The spectral radius, which for such a map is itself an eigenvalue: the rightmost."""
        unknowns = math.prod(self._shape)
        is_slow = abs(1 - self._mean_radius) < _SLOW
        is_small = unknowns <= _MOST_DENSE_UNKNOWNS
        if unknowns <= _TOO_FEW_FOR_ARNOLDI or (is_slow and is_small):
            return self._by_dense_matrix()
        start = self._warm_start()
        if not start.any():
            return 0.0
        methods = [self._by_arnoldi, self._by_inversion]
        if is_slow:
            methods.reverse()
        for method in methods:
            with contextlib.suppress(ArpackError, UndecidedError):
                value, vector = method(start)
                if self._is_eigenpair(value, vector):
                    return float(value)
        return self._by_dense_matrix() if is_small else self._by_growth(start)

    def _by_dense_matrix(self) -> float:
        """The radius from the dense matrix. Krylov methods cannot part slow poles that crowd."""
        is_upper = np.triu(np.ones(self._shape, bool))
        columns = []
        for mode, row, column in np.argwhere(is_upper):
            basis = np.zeros(self._shape)
            basis[mode, row, column] = basis[mode, column, row] = 1.0
            columns.append(self(basis)[is_upper])
        return spectral_radius(np.array(columns).T)

    def _warm_start(self) -> Array:
        """The identity after some steps of the map, scaled to 1 unless it has vanished.

        Buffers give long chains of the eigenvalue 0, which rounding would blow up.
        """
        steps = len(self.mean) + 1 if self._mean_radius < _NEARLY_NILPOTENT else _WARM_UP_STEPS
        matrices = self._identity
        for _ in range(steps):
            matrices = self(matrices)
            if not matrices.any():
                break
            matrices = matrices / np.abs(matrices).max()
        return matrices

    def _is_eigenpair(self, value: float, vector: Array) -> bool:
        matrices = _symmetric(vector.real.reshape(self._shape))
        miss = np.linalg.norm(self(matrices) - value * matrices)
        return bool(miss <= _EIGENVECTOR_TOLERANCE * value * np.linalg.norm(matrices))

    def _by_arnoldi(self, start: Array) -> tuple[float, Array]:
        vectors, stride = self._krylov_plan(_ARNOLDI_VECTORS)

        def leap(matrices: Array) -> Array:
            for _ in range(stride):
                matrices = self(matrices)
            return matrices

        restarts = _MOST_STEPS // (vectors * stride)
        value, vector = self._eigenpair(leap, start, vectors=vectors, restarts=restarts)
        return value ** (1 / stride), vector

    def _by_inversion(self, start: Array) -> tuple[float, Array]:
        """The top eigenpair by (1 − T / shift)⁻¹, which spreads the crowd just below the shift."""
        least_margin = abs(1 - self._mean_radius) + 1e-8
        for widening in (1, 8, 64, 512):
            shift = self._mean_radius**2 + least_margin * widening
            shifted = self.discounted(1 / shift)
            if shifted.contracts():
                vectors = min(_INVERSION_VECTORS, start.size)
                value, vector = self._eigenpair(
                    shifted.solve, start, vectors=vectors, restarts=_INVERSION_RESTARTS
                )
                return shift * (1 - 1 / value), vector
        raise UndecidedError("no shift above the radius was found")

    def _eigenpair(
        self, function: Callable[[Array], Array], start: Array, *, vectors: int, restarts: int
    ) -> tuple[float, Array]:
        """The size of the rightmost eigenvalue, and its eigenvector with a largest entry of 1."""
        eigenvalues, eigenvectors = eigs(
            self._operator(function),
            k=1,
            which="LR",
            v0=start.ravel(),
            ncv=vectors,
            tol=1e-9,
            maxiter=restarts,
        )
        (value,) = eigenvalues
        vector = eigenvectors[:, 0]
        return float(abs(value)), vector / vector[np.abs(vector).argmax()]

    def _by_growth(self, matrices: Array) -> float:
        """The radius by power iteration, for defective maps on which the other methods fail."""
        growth = []
        for _ in range(_MOST_STEPS):
            matrices = self(matrices)
            size = np.linalg.norm(matrices)
            if size == 0:
                return 0.0
            growth.append(size)
            matrices = matrices / size
        # The mean rates over the second and the last third of the run must agree.
        log_rates = np.log(growth).reshape(3, -1).mean(axis=1)
        earlier, later = np.exp(log_rates[1:])
        if not abs(earlier - later) < _GROWTH_TOLERANCE * abs(1 - later):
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
        return spectral_radius(self.mean[:-1, :-1] if self.constant else self.mean)

    @cached_property
    def _mean_powers(self) -> list[Array]:
        """The mean step's powers M, M², M⁴, … until they have died away."""
        if not self._mean_radius < 1 - 1e-12:
            return []
        powers = [self.mean.T if self.adjoint else self.mean]
        steps_to_die_away = 32 + 7 / (1 - self._mean_radius)  # a transient, and 7 time constants
        while 2 ** len(powers) < steps_to_die_away:
            powers.append(powers[-1] @ powers[-1])
        return powers

    def _slow_part(self, source: Array) -> Array:
        """What `solve` would give if every mode took the mean step, by Smith's doubling."""
        # Moments add up over the modes, whereas costs to go are averaged.
        ones = np.ones(len(self.shares))
        gather = self.shares if self.adjoint else ones
        spread = ones if self.adjoint else self.shares
        first_term = np.tensordot(gather, source, 1)
        total = first_term
        for power in self._mean_powers:
            total = total + power @ total @ power.T
        later_terms = _symmetric(total - first_term)
        return self._without_constant(source + spread[:, None, None] * later_terms)

    def _without_constant(self, matrices: Array) -> Array:
        if self.constant:
            matrices[:, -1, -1] = 0.0
        return matrices

    def _krylov_plan(self, most_vectors: int) -> tuple[int, int]:
        """How many vectors to keep, and how many steps of the map to take between two.

        Where memory allows few, solvers stall unless each reaches further.
        """
        unknowns = math.prod(self._shape)
        useful = min(unknowns, most_vectors)
        affordable = max(_FEWEST_VECTORS, _KRYLOV_NUMBERS // unknowns)
        if affordable < useful:
            return affordable, _LONG_STRIDE
        return useful, 1

    def _operator(self, function: Callable[[Array], Array]) -> LinearOperator:
        """A function of symmetric matrices, on the flat vectors that SciPy's solvers take."""

        def apply(vector: Array) -> Array:
            matrices = self._without_constant(_symmetric(vector.reshape(self._shape)))
            return function(matrices).ravel()

        size = math.prod(self._shape)
        return LinearOperator((size, size), apply, dtype=np.float64)


def _symmetric(matrices: Array) -> Array:
    return (matrices + matrices.swapaxes(-1, -2)) / 2


def mean_square_radius(modes: ArrayLike, transitions: ArrayLike) -> float:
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
    largest_entries = np.abs(A).max(axis=0)
    units = balancing_scales(largest_entries)
    A = A * units / units[:, None]

    def step(moments: Array) -> Array:
        return np.tensordot(P.T, A @ moments @ A.swapaxes(1, 2), 1)

    return MomentMap(step, mean=np.zeros((size, size)), shares=np.full(count, 1 / count)).radius()
