"""A user's function f(x, u), checked and made to take a batch.

`as_function` finds it, `fitting_sizes` finds its numbers of states and inputs, and `Dynamics` calls
it: on a whole batch if it can take one, and otherwise column by column.
"""

import inspect
import itertools
import re
from collections.abc import Callable

import cloudpickle
import numpy as np
from numpy.typing import ArrayLike

from ncs_gym.checks import Array, InputError, import_from_here
from ncs_gym.plants.plant import MAX_INPUTS, MAX_STATES

Function = Callable[[Array, Array], ArrayLike]

_IMPORT_PATH = re.compile(r"[\w.]+:\w+")
_BATCH_TOLERANCE = 1e-9  # between a batch and its single columns, relative to each row's largest


def as_function(dynamics: Function | str) -> Function:
    """The user's function, which is given as itself or as "module:function"."""
    if isinstance(dynamics, str) and _IMPORT_PATH.fullmatch(dynamics):
        return _import_function(dynamics)
    if not callable(dynamics):
        raise InputError(
            f'dynamics must be a function f(x, u) or "module:function", got {dynamics!r}'
        )
    return dynamics


def _import_function(path: str) -> Function:
    module_name, name = path.split(":")
    module = import_from_here(module_name, path)
    is_top_level_file = getattr(module, "__file__", None) and "." not in module_name
    if is_top_level_file:
        cloudpickle.register_pickle_by_value(module)  # a worker has another working folder
    function = getattr(module, name, None)
    if not callable(function):
        raise InputError(f"dynamics: {module_name} has no function {name!r}")
    return function


def fitting_sizes(function: Function, states: int | None, inputs: int | None) -> tuple[int, int]:
    """The numbers of states and inputs: those given, or the fewest that the function takes.

    It tries each pair of sizes on vectors of ones, until the result has one number a state.
    """
    _check_two_arguments(function)
    state_counts = [states] if states else range(1, MAX_STATES + 1)
    input_counts = [inputs] if inputs else range(1, MAX_INPUTS + 1)
    wrong_shapes = []
    errors = []
    for m, n in itertools.product(input_counts, state_counts):
        try:
            with np.errstate(all="ignore"):
                shape = _result_array(function(np.ones(n), np.ones(m)), batch_shape=()).shape
        except Exception as error:  # it is the user's code
            if _is_domain_error(error, states_known=bool(states)):
                return n, m  # 1 is outside its domain, which says nothing against these sizes
            errors.append(f"raises {error!r}")
            continue
        if shape == (n,):
            return n, m
        wrong_shapes.append(f"returns shape {shape} for {n} states")

    cause = wrong_shapes[0] if wrong_shapes else errors[-1]
    raise InputError(
        f"dynamics must return one number for each state, but {cause}. Its sizes follow from "
        "operating_point=(x0, u0), or from the keywords that have an entry for each state or input"
    )


def _check_two_arguments(function: Function) -> None:
    try:
        inspect.signature(function).bind(0, 0)
    except TypeError as error:
        raise InputError(f"dynamics must take two arguments, as f(x, u) does: {error}") from None
    except ValueError:  # a compiled function may have no signature
        pass


def _is_domain_error(error: Exception, *, states_known: bool) -> bool:
    """Whether f refused the values that it was given, and not their number."""
    if not isinstance(error, ArithmeticError | ValueError):
        return False
    if "unpack" in str(error):  # as from `angle, speed = x`
        return False
    return states_known or isinstance(error, ArithmeticError) or "domain" in str(error)


class Dynamics:
    """The user's f, on arrays (size, …) with any further axes. What it cannot compute is NaN.

    `function` takes one state and one input. `batched`, if there is one, takes columns of them.
    """

    def __init__(self, function: Function, batched: Function | None) -> None:
        self._function = function
        self._batched = batched

    @classmethod
    def checked(
        cls, function: Function, batched: Function, states: Array, inputs: Array, *, strict: bool
    ) -> "Dynamics":
        """Dynamics that use `batched` if it gives for these columns what `function` does for each.

        Other values are an error if `strict`. Every other misfit falls back to `function`.
        """
        one_by_one = cls(function, batched=None)
        with np.errstate(all="ignore"):
            by_column = one_by_one(states, inputs)
            try:
                by_batch = _result_array(batched(states.copy(), inputs.copy()), states.shape[1:])
            except Exception:  # an `if`, or the math module
                return one_by_one
        if by_batch.shape != by_column.shape:
            return one_by_one
        if _agree(by_batch, by_column):
            return cls(function, batched)
        if not strict:
            return one_by_one
        raise InputError(
            "dynamics mixes up the episodes of a batch, or is random: it gives other values for x "
            "of shape (states, batch) than for each column alone. Give sums, norms and maxima "
            "axis=0, and leave noise to noise_cov"
        )

    def __call__(self, states: Array, inputs: Array) -> Array:
        x = states.reshape(len(states), -1)
        u = inputs.reshape(len(inputs), -1)
        if self._batched is not None:
            return _result_array(self._batched(x, u), x.shape[1:]).reshape(states.shape)

        values = np.empty(x.shape)
        for column in range(x.shape[1]):
            try:
                result = self._function(x[:, column].copy(), u[:, column].copy())
                values[:, column] = _result_array(result, ())
            except (ArithmeticError, ValueError):  # as math.sqrt and math.exp raise
                values[:, column] = np.nan
        return values.reshape(states.shape)


def _agree(values: Array, reference: Array) -> bool:
    """Whether the values equal the reference up to rounding, wherever the reference is finite."""
    finite = np.isfinite(reference)
    row_sizes = np.abs(np.where(finite, reference, 0)).max(axis=1, keepdims=True)
    close = np.abs(values - reference) <= _BATCH_TOLERANCE * row_sizes
    return bool(close[finite].all())


def _result_array(result: ArrayLike | None, batch_shape: tuple[int, ...]) -> Array:
    """What f returned, as one array (states, *batch_shape).

    In a list, an entry may be a constant, or a list with one number.
    """
    if result is None:
        raise TypeError("it has no return value")
    if isinstance(result, list | tuple):
        rows = np.empty((len(result), *batch_shape))
        for index, entry in enumerate(map(_nan_if_complex, result)):
            rows[index] = np.squeeze(entry) if np.ndim(entry) > len(batch_shape) else entry
        return rows

    array = np.asarray(_nan_if_complex(result), np.float64)
    if array.shape == batch_shape:  # a single state, without an axis for it
        return array[None]
    if array.shape[1:] == (1, *batch_shape):  # a column vector
        return array[:, 0]
    return array


def _nan_if_complex(values: ArrayLike) -> ArrayLike:
    """The values with NaN for complex ones: Python's (-1.0) ** 0.5 is complex, NumPy's NaN."""
    if np.iscomplexobj(values):
        return np.where(np.imag(values) == 0, np.real(values), np.nan)
    return values
