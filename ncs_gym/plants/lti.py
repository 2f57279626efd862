"""Reads the linear systems of python-control and SciPy, without importing either."""

from typing import Any, NamedTuple, Protocol, TypeGuard

import numpy as np
import scipy.linalg

from ncs_gym.checks import Array, InputError, as_array


class LinearSystem(Protocol):
    """A transfer function or a state-space system, of python-control or SciPy."""

    @property
    def dt(self) -> float | bool | None: ...


class StateSpace(NamedTuple):
    A: Array
    B: Array
    C: Array
    D: Array


def is_lti(thing: object) -> TypeGuard[LinearSystem]:
    return bool(_library(thing)) and hasattr(thing, "dt")


def _library(thing: Any) -> str | None:
    packages = {kind.__module__.partition(".")[0] for kind in type(thing).__mro__}
    return min(packages & {"control", "scipy"}, default=None)


def timebase(system: Any, dt: float | None) -> tuple[bool, float | None]:
    """Whether the system is continuous, and the length of a step, which must agree with `dt`."""
    # Both libraries write True for 'discrete, period not given'; continuous is 0 or None.
    if system.dt is True or not system.dt:
        return not system.dt, dt
    if dt is not None and not np.isclose(dt, system.dt, atol=0):
        raise InputError(
            f"dt={dt:g}, but the system is sampled at {system.dt:g}: sample both at one rate"
        )
    return False, float(system.dt)


def state_space(system: Any) -> StateSpace:
    """A transfer function's first state is its output. The manual describes the others."""
    if all(hasattr(system, name) for name in "ABCD"):
        return StateSpace(*(as_array(name, getattr(system, name)) for name in "ABCD"))
    system = system.to_tf() if hasattr(system, "to_tf") and _library(system) == "scipy" else system
    if not hasattr(system, "num"):
        raise InputError(
            "the system must be a transfer function or a state-space system of python-control or "
            f"SciPy, not a {type(system).__name__}"
        )
    if _library(system) == "scipy":  # one input, and a row of `num` for each output
        fractions = [[(row, system.den)] for row in np.atleast_2d(system.num)]
    else:
        rows = zip(system.num, system.den, strict=True)
        fractions = [list(zip(*row, strict=True)) for row in rows]
    parts = [_realised(*fraction) for row in fractions for fraction in row]
    if len(parts) == 1:
        return parts[0]
    A, B, C, D = (scipy.linalg.block_diag(*matrices) for matrices in zip(*parts, strict=True))
    outputs, inputs = len(fractions), len(fractions[0])
    spread, gather = np.tile(np.eye(inputs), (outputs, 1)), np.repeat(np.eye(outputs), inputs, 1)
    # Entries that share a pole would repeat it, and a hidden integrator looks marginally stable.
    A, B, C = _reached_part(A, B @ spread, gather @ C)
    A, C, B = (matrix.T for matrix in _reached_part(A.T, C.T, B.T))
    return StateSpace(A, B, C, gather @ D @ spread)


def _realised(numerator: Any, denominator: Any) -> StateSpace:
    num, den = (
        np.trim_zeros(as_array("a system's coefficients", own), "f")
        for own in (numerator, denominator)
    )
    if len(num) > len(den):
        raise InputError(
            "the transfer function is improper: it has more zeros than poles. Filter the "
            "derivative, with Kd·s / (T·s + 1) in place of Kd·s, for a T of about one step"
        )
    n = len(den) - 1
    num, den = np.pad(num, (n + 1 - len(num), 0)) / den[0], den / den[0]
    markov = scipy.linalg.solve_triangular(scipy.linalg.toeplitz(den), num, lower=True)
    A = np.eye(n, k=1)
    A[n - 1 :] = -den[:0:-1]
    return StateSpace(A, markov[1:, None], np.eye(1, n), markov[:1, None])


def _reached_part(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    """The system on an orthonormal basis of the states that its inputs reach."""
    if not len(A):
        return A, B, C
    A, (units, _) = scipy.linalg.matrix_balance(A, False, separate=True)
    B, C, basis = B / units[:, None], C * units, np.zeros((len(A), 0))
    candidates = [(column, np.linalg.norm(column)) for column in B.T]
    for vector, size in candidates:  # the list grows meanwhile
        for _ in range(2):
            vector = vector - basis @ (basis.T @ vector)
        if (length := np.linalg.norm(vector)) > 1e-11 * size:
            basis = np.column_stack([basis, vector / length])
            candidates.append((A @ basis[:, -1], np.linalg.norm(A)))
    return basis.T @ A @ basis, basis.T @ B, C @ basis


def sampled_controller(system: Any, dt: float | None) -> StateSpace:
    """The controller at the step `dt`. A continuous one is sampled by Tustin's rule."""
    own = state_space(system)
    if not len(own.A):
        return own
    if system.dt is None and _library(system) == "control":
        raise InputError(
            "the controller has dt=None, which in python-control means neither continuous nor "
            "discrete: give it dt=0 or its period"
        )
    if not timebase(system, dt)[0]:
        return own
    if dt is None:
        raise InputError("a continuous controller needs the env's dt, the seconds of one step")
    if np.isclose(np.linalg.eigvals(own.A), 2 / dt, rtol=1e-12).any():
        raise InputError(f"Tustin's rule cannot sample a pole at 2 / dt = {2 / dt:g}: move it")
    from scipy.signal import cont2discrete

    return StateSpace(*cont2discrete(tuple(own), dt, "bilinear")[:4])
