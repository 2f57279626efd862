"""A user's function f(x, u), checked and made to take a batch."""

import inspect
import itertools
import re
from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np

from ncs_gym.checks import Array, InputError, import_from_here
from ncs_gym.plants.plant import MAX_INPUTS, MAX_STATES

Function = Callable[[Array, Array], Any]


def as_function(dynamics: Any) -> Function:
    """A function, or "module:function"."""
    if isinstance(dynamics, str) and re.fullmatch(r"[\w.]+:\w+", dynamics):
        module_name, name = dynamics.split(":")
        module = import_from_here(module_name, dynamics)
        if getattr(module, "__file__", None) and "." not in module_name:
            cloudpickle.register_pickle_by_value(module)  # a worker has another working folder
        if not callable(dynamics := getattr(module, name, None)):
            raise InputError(f"dynamics: {module_name} has no function {name!r}")
    if not callable(dynamics):
        raise InputError(
            f'dynamics must be a function f(x, u) or "module:function", got {dynamics!r}'
        )
    return dynamics


def fitting_sizes(function: Function, states: int | None, inputs: int | None) -> tuple[int, int]:
    """The numbers of states and inputs: those given, or the fewest that the function takes."""
    try:
        inspect.signature(function).bind(0, 0)
    except TypeError as error:
        raise InputError(f"dynamics must take two arguments, as f(x, u) does: {error}") from None
    except ValueError:  # a compiled function may have no signature
        pass
    causes = []
    for m, n in itertools.product(
        [inputs] if inputs else range(1, MAX_INPUTS + 1),
        [states] if states else range(1, MAX_STATES + 1),
    ):
        try:
            with np.errstate(all="ignore"):
                shape = np.shape(_entries(function(np.ones(n), np.ones(m)), ()))
        except (ArithmeticError, ValueError) as error:
            if "unpack" not in str(error) and (
                states or isinstance(error, ArithmeticError) or "domain" in str(error)
            ):
                return n, m  # 1 is outside its domain, which says nothing against these sizes
            causes.append(f"raises {error!r}")
        except Exception as error:  # it is the user's code
            causes.append(f"raises {error!r}")
        else:
            if shape == (n,):
                return n, m
            causes.append(f"returns shape {shape} for {n} states")
    cause = next((own for own in causes if own.startswith("returns")), causes[-1])
    raise InputError(
        f"dynamics must return one number for each state, but {cause}. Its sizes follow from "
        "operating_point=(x0, u0), or from the keywords that have an entry for each state or input"
    )


def _entries(result: Any, batch: tuple[int, ...]) -> Array:
    """As one array. An entry may be a constant, or a list with one number."""
    if result is None:
        raise TypeError("it has no return value")
    if isinstance(result, list | tuple):
        entries = np.empty((len(result), *batch))
        for row, entry in enumerate(map(_real, result)):
            entries[row] = np.squeeze(entry) if np.ndim(entry) > len(batch) else entry
        return entries
    array = np.asarray(_real(result), np.float64)
    return (
        array[None]
        if array.shape == batch
        else array[:, 0]
        if array.shape[1:] == (1, *batch)
        else array
    )


def _real(values: Any) -> Any:
    """Python's (-1.0) ** 0.5 is complex, where NumPy's is NaN."""
    is_complex = np.iscomplexobj(values)
    return np.where(np.imag(values) == 0, np.real(values), np.nan) if is_complex else values


class Dynamics:
    """f for arrays (size, …) of any further axes. What it cannot compute is NaN."""

    def __init__(self, function: Function, batched: Function | None) -> None:
        self._function, self._batched = function, batched

    @classmethod
    def checked(
        cls, function: Function, batched: Function, states: Array, inputs: Array, *, strict: bool
    ) -> "Dynamics":
        """It uses `batched` if that gives for these columns what `function` gives for each."""
        one_by_one = cls(function, None)
        with np.errstate(all="ignore"):
            wanted = one_by_one(states, inputs)
            try:
                got = _entries(batched(states.copy(), inputs.copy()), states.shape[1:])
            except Exception:  # an `if`, or the math module
                return one_by_one
        if got.shape != wanted.shape:
            return one_by_one
        known = np.isfinite(wanted)
        sizes = np.abs(np.where(known, wanted, 0)).max(axis=1, keepdims=True)
        if (np.abs(got - wanted) <= 1e-9 * sizes)[known].all():
            return cls(function, batched)
        if not strict:
            return one_by_one
        raise InputError(
            "dynamics mixes up the episodes of a batch, or is random: it gives other values for x "
            "of shape (states, batch) than for each column alone. Give sums, norms and maxima "
            "axis=0, and leave noise to noise_cov"
        )

    def __call__(self, states: Array, inputs: Array) -> Array:
        x, u = states.reshape(len(states), -1), inputs.reshape(len(inputs), -1)
        if self._batched is not None:
            return _entries(self._batched(x, u), x.shape[1:]).reshape(states.shape)
        values = np.empty(x.shape)
        for column in range(x.shape[1]):
            try:
                values[:, column] = _entries(
                    self._function(x[:, column].copy(), u[:, column].copy()), ()
                )
            except (ArithmeticError, ValueError):  # as math.sqrt and math.exp raise
                values[:, column] = np.nan
        return values.reshape(states.shape)
