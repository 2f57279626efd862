"""Reads the linear systems of python-control and SciPy, without importing their classes."""

import functools
from typing import Any, Protocol, TypeGuard

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from ncs_gym.checks import Array, InputError, as_array
from ncs_gym.plants.realisation import (
    Fraction,
    StateSpace,
    balanced,
    follows,
    realise,
    without_idle_states,
)

_DERIVATIVES_TOLERANCE = 1e-4  # of a plant's response


class LinearSystem(Protocol):
    """A transfer function or a state-space system, of python-control or SciPy."""

    @property
    def dt(self) -> float | bool | None: ...


def is_lti(thing: object) -> TypeGuard[LinearSystem]:
    return bool(_library(thing)) and hasattr(thing, "dt")


def _library(thing: object) -> str | None:
    packages = {kind.__module__.partition(".")[0] for kind in type(thing).__mro__}
    return min(packages & {"control", "scipy"}, default=None)


def timebase(system: LinearSystem, dt: float | None) -> tuple[bool, float | None]:
    """Whether the system is continuous, and the length of a step, which must agree with `dt`."""
    if system.dt is None and _library(system) == "control":  # in SciPy, None is continuous
        raise InputError(
            "the system has dt=None, which in python-control means neither continuous nor "
            "discrete: give it dt=0 or its period"
        )
    if not system.dt:
        return True, dt
    if system.dt is True:  # discrete, with no period given
        return False, dt
    if dt is not None and not np.isclose(dt, system.dt, atol=0):
        raise InputError(
            f"dt={dt:g}, but the system is sampled at {system.dt:g}: sample both at one rate"
        )
    return False, float(system.dt)


def sampled_controller(system: LinearSystem, dt: float | None) -> StateSpace:
    """The controller at the step `dt`. A continuous one is sampled by Tustin's rule."""
    if all(hasattr(system, name) for name in "ABCD"):
        matrices = [as_array(name, getattr(system, name)) for name in "ABCD"]
        controller = balanced(without_idle_states(StateSpace(*matrices)))
    else:
        controller = realise(_fractions(system), discrete=bool(system.dt))
    if not len(controller.A):  # a plain gain needs no timebase
        return controller
    is_continuous, _ = timebase(system, dt)
    if not is_continuous:
        return controller
    if dt is None:
        raise InputError("a continuous controller needs the env's dt, the seconds of one step")
    if np.isclose(np.linalg.eigvals(controller.A), 2 / dt, rtol=1e-12).any():
        raise InputError(f"Tustin's rule cannot sample a pole at 2 / dt = {2 / dt:g}: move it")
    from scipy.signal import cont2discrete

    A, B, C, D, _ = cont2discrete(tuple(controller), dt, "bilinear")
    return StateSpace(A, B, C, D)


def transfer_function_plant(system: LinearSystem) -> StateSpace:
    """A state space whose first states are the outputs, less their direct term."""
    entries = _fractions(system)
    discrete = bool(system.dt)
    if len(entries) == len(entries[0]) == 1:
        plant = _in_derivatives(*_polynomials(system)[0][0])
        if follows(balanced(plant), entries, discrete=discrete, tolerance=_DERIVATIVES_TOLERANCE):
            return plant
    return _with_outputs_first(realise(entries, discrete=discrete))


def _in_derivatives(numerator: Array, denominator: Array) -> StateSpace:
    """A state space whose states are the output and its derivatives, less multiples of u."""
    n = len(denominator) - 1
    numerator = np.pad(numerator, (n + 1 - len(numerator), 0)) / denominator[0]
    denominator = denominator / denominator[0]
    # The coefficients of the transfer function in powers of 1 / s.
    markov = scipy.linalg.solve_triangular(
        scipy.linalg.toeplitz(denominator), numerator, lower=True
    )
    A = np.eye(n, k=1)
    A[n - 1 :] = -denominator[:0:-1]
    return StateSpace(A, B=markov[1:, None], C=np.eye(1, n), D=markov[:1, None])


def _with_outputs_first(plant: StateSpace) -> StateSpace:
    """The plant in new states: each output replaces the state that it depends on most."""
    A, B, C, D = plant
    outputs, n = C.shape
    row_sizes = np.abs(C).max(axis=1, keepdims=True, initial=0)
    if not row_sizes.all() or np.linalg.matrix_rank(C / row_sizes) < outputs:
        raise InputError(
            "an output of the transfer function has no dynamics of its own, as it is constant or "
            "follows from the others: leave it out, or give the plant in state-space form"
        )
    _, _, by_weight = scipy.linalg.qr(C / row_sizes, pivoting=True)
    new_from_old = np.vstack([C, np.eye(n)[np.sort(by_weight[outputs:])]])
    old_from_new = np.linalg.inv(new_from_old)
    return StateSpace(new_from_old @ A @ old_from_new, new_from_old @ B, np.eye(outputs, n), D)


def _fractions(system: Any) -> list[list[Fraction]]:
    """The transfer function's entries: a row for each output, and a column for each input."""
    if hasattr(system, "gain") and np.ndim(system.zeros) == 1:  # SciPy's zeros, poles and gain
        _check_proper(len(system.zeros), len(system.poles))
        value_at = functools.partial(_product_at, system.zeros, system.poles, system.gain)
        return [[Fraction(system.zeros, system.poles, float(system.gain), value_at)]]
    return [[_factored(*entry) for entry in row] for row in _polynomials(system)]


def _product_at(zeros: Array, poles: Array, gain: float, points: Array) -> Array:
    points = points[:, None]
    return gain * (points - zeros).prod(axis=1) / (points - poles).prod(axis=1)


def _factored(numerator: Array, denominator: Array) -> Fraction:
    def value_at(points: Array) -> Array:
        return np.polyval(numerator, points) / np.polyval(denominator, points)

    gain = numerator[0] / denominator[0] if len(numerator) else 0.0
    return Fraction(np.roots(numerator), np.roots(denominator), gain, value_at)


def _polynomials(system: Any) -> list[list[tuple[Array, Array]]]:
    """Each entry's numerator and denominator, without leading zeros."""
    if _library(system) == "scipy" and hasattr(system, "to_tf"):
        system = system.to_tf()  # it has one input, and a row of `num` for each output
        return [[_checked(numerator, system.den)] for numerator in np.atleast_2d(system.num)]
    if not hasattr(system, "num"):
        raise InputError(
            "the system must be a transfer function or a state-space system of python-control or "
            f"SciPy, not a {type(system).__name__}"
        )
    return [
        [_checked(*entry) for entry in zip(numerators, denominators, strict=True)]
        for numerators, denominators in zip(system.num, system.den, strict=True)
    ]


def _checked(numerator: ArrayLike, denominator: ArrayLike) -> tuple[Array, Array]:
    name = "a system's coefficients"
    numerator = np.trim_zeros(as_array(name, numerator), "f")
    denominator = np.trim_zeros(as_array(name, denominator), "f")
    _check_proper(len(numerator), len(denominator))
    return numerator, denominator


def _check_proper(zeros: int, poles: int) -> None:
    if zeros > poles:
        raise InputError(
            "the transfer function is improper: it has more zeros than poles. Filter the "
            "derivative, with Kd·s / (T·s + 1) in place of Kd·s, for a T of about one step"
        )
