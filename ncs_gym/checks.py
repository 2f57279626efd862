"""Checks on what users pass in, and the one error they raise."""

import difflib
import importlib.util
import inspect
import math
import numbers
import os
import reprlib
import sys
from collections.abc import Callable, Iterable, Mapping
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
FilePath: TypeAlias = str | os.PathLike[str]
"""The path of a file or a folder."""
Settings: TypeAlias = Mapping[str, Any]
"""Keywords by name, such as {"network": "B"}. Each value's type depends on its keyword."""

_EXTRA_OF_MODULE = {
    "stable_baselines3": "sb3",
    "sb3_contrib": "sb3",
    "filelock": "sb3",
    "loky": "sb3",
    "matplotlib": "plot",
    "PIL": "plot",
    "pygame": "plot",
    "distributed": "dask",
    "ray": "ray",
    "tensorboard": "tensorboard",
    "torch": "sb3",
}
_SUM_TOLERANCE = 1e-6  # of probabilities
_MATRIX_TOLERANCE = 1e-10  # relative to the largest entry


class InputError(ValueError):
    """A mistake in the caller's input. The message names the cause and the fix.

    Examples:
        >>> gym.make("NetworkedPendulum-v0", sequence_length=0)
        Traceback (most recent call last):
        ncs_gym.checks.InputError: sequence_length must be between 1 and the limit of 128, got 0
    """


class UnknownKeywordError(InputError, TypeError):
    """An unknown keyword. TorchRL tries its own, and recovers only from Python's TypeError text."""


class MissingExtraError(InputError, ImportError):
    """An optional dependency is not installed."""


class DefaultFloat(float):
    """A keyword's default, which `is_default` tells from the same number given by the caller."""


class DefaultInt(int):
    """A keyword's whole-number default, which `is_default` tells from a caller's equal number."""


def is_default(value: object) -> bool:
    return isinstance(value, DefaultFloat | DefaultInt)


def require(purpose: str, *modules: str) -> None:
    """Refuse to go on without these optional modules, and name the extra that has them."""
    for module in modules:
        if importlib.util.find_spec(module) is None:
            raise MissingExtraError(
                f"{purpose} needs {module}: run pip install '.[{_EXTRA_OF_MODULE[module]}]' "
                "in your clone of ncs-gym"
            )


def import_from_here(module: str, wanted: str) -> ModuleType:
    """Import a module, which may lie in the working folder, as with `python -m`.

    `wanted` is what the user asked for, such as "module:factory". An error quotes it.
    """
    sys.path.insert(0, os.getcwd())
    try:
        importlib.invalidate_caches()
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise InputError(f"cannot import {wanted}: {error}. Run from the module's folder") from None
    finally:
        sys.path.remove(os.getcwd())


def nearest(name: object, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    """The known name that `name` may be a misspelling of."""
    by_lower = {option.lower(): option for option in known}
    close = difflib.get_close_matches(str(name).lower(), by_lower, n=1, cutoff=cutoff)
    return by_lower[close[0]] if close else None


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among the known ones."""
    known = list(known)
    close = nearest(name, known)
    hint = f" Did you mean {close!r}?" if close else ""
    choices = ", ".join(known) or "none"
    return InputError(f"unknown {kind} {name!r}.{hint} Choose from: {choices}")


def check_names(kind: str, names: Iterable[str], known: Iterable[str]) -> None:
    known = list(known)
    for name in names:
        if name not in known:
            raise unknown(kind, name, known)


def keywords_of(function: Callable[..., object]) -> list[str]:
    """The names of the function's keyword-only parameters."""
    parameters = inspect.signature(function).parameters.values()
    return [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]


def _unboxed(value: object, kind: type) -> object:
    """The number in a 1 × 1 matrix, as a `kind` if that loses nothing; or else `value`."""
    # MATLAB's files hold every number as such a matrix, and often a flag or count as a float.
    is_boxed = isinstance(value, list | np.ndarray) and np.array(value, object).shape == (1, 1)
    if not is_boxed:
        return value
    number = np.asarray(value).item()
    is_finite = isinstance(number, numbers.Real) and math.isfinite(number)
    if is_finite and kind(number) == number:
        return kind(number)
    return number


def _flattened(array: Array) -> Array:
    """A matrix of one row or one column as a vector, since MATLAB's files hold vectors so."""
    is_line = array.ndim == 2 and 1 in array.shape
    return array.squeeze() if is_line else array


def as_flag(name: str, value: object) -> bool:
    value = _unboxed(value, bool)
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, got {reprlib.repr(value)}")
    return bool(value)


def as_integer(name: str, value: object, low: int, high: int) -> int:
    value = _unboxed(value, int)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name} must be a whole number, got {reprlib.repr(value)}")
    if not low <= int(value) <= high:
        raise InputError(f"{name} must be between {low:,} and the limit of {high:,}, got {value}")
    return int(value)


def as_number(name: str, value: object, *, positive: bool = False, high: float = math.inf) -> float:
    """A finite number that is not negative."""
    value = _unboxed(value, float)
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, got {reprlib.repr(value)}")
    number = float(value)
    if number < 0 or (positive and number == 0):
        rule = "be positive" if positive else "not be negative"
        raise InputError(f"{name} must {rule}, got {value}")
    if number > high:
        raise InputError(f"{name} must be at most {high:g}, got {value}")
    return number


def as_array(name: str, value: object, shape: tuple[int | None, ...] | None = None) -> Array:
    """A finite float64 copy. `None` in `shape` stands for any length."""
    try:
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        if array.dtype.kind not in "fiu":  # floats, and signed or unsigned integers
            raise TypeError
        array = array.astype(np.float64)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must hold real numbers, in rows of equal length; got {reprlib.repr(value)}"
        ) from None
    if shape is not None:
        lengths = zip(shape, array.shape, strict=False)
        lengths_fit = all(required in (None, actual) for required, actual in lengths)
        if array.ndim != len(shape) or not lengths_fit:
            described = str(shape).replace("None", "any")
            raise InputError(f"{name} must have shape {described}, got {array.shape}")
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, but holds NaN or infinity")
    return array


def as_vector(name: str, value: object, size: int) -> Array:
    """A vector; one number stands for all its entries."""
    array = _flattened(as_array(name, value))
    return np.full(size, array) if array.ndim == 0 else as_array(name, array, (size,))


def as_psd_matrix(name: str, value: object, size: int, *, definite: bool = False) -> Array:
    """A symmetric positive (semi-)definite matrix; a number or a vector gives its diagonal."""
    matrix = _flattened(as_array(name, value))
    if matrix.ndim < 2:
        matrix = np.diag(as_vector(name, matrix, size))
    matrix = as_array(name, matrix, (size, size))
    tolerance = _MATRIX_TOLERANCE * np.abs(matrix).max()
    if np.abs(matrix - matrix.T).max() > tolerance:
        raise InputError(f"{name} must be symmetric")
    smallest = np.linalg.eigvalsh(matrix)[0]  # they come in rising order
    if smallest < -tolerance or (definite and smallest <= 0):
        kind = "definite" if definite else "semi-definite"
        raise InputError(f"{name} must be positive {kind}, but has the eigenvalue {smallest:.3g}")
    return (matrix + matrix.T) / 2


def as_probabilities(name: str, value: object, *, complete: bool = True) -> Array:
    """Probabilities that sum to 1, or to at most 1 if they need not be `complete`."""
    array = _flattened(as_array(name, value))
    probabilities = as_array(name, np.atleast_1d(array), shape=(None,))
    if (probabilities < 0).any():
        raise InputError(f"{name} must not be negative, but holds {probabilities.min():g}")
    total = probabilities.sum()
    if total > 1 + _SUM_TOLERANCE or (complete and total < 1 - _SUM_TOLERANCE):
        rule = "1" if complete else "at most 1"
        raise InputError(f"{name} must sum to {rule}, but sum to {total:.8g}")
    if complete or total > 1:
        return probabilities / total
    return probabilities
