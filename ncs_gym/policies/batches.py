"""Observations and actions of any space, alone or with a batch on their first axis."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ncs_gym.checks import Array, InputError
from ncs_gym.shortcuts import all_finite


def each_array(function: Callable[..., Any], *values: Any) -> Any:
    """Apply a function to arrays, or part by part to the values of a `Dict` or `Tuple` space."""
    if isinstance(values[0], Mapping):
        return {key: each_array(function, *(own[key] for own in values)) for key in values[0]}
    if isinstance(values[0], tuple):
        return tuple(each_array(function, *parts) for parts in zip(*values, strict=True))
    return function(*values)


def first_array(value: Any) -> Any:
    if isinstance(value, Mapping):
        return first_array(next(iter(value.values())))
    return first_array(value[0]) if isinstance(value, tuple) else value


def take(batch: Any, rows: Any) -> Any:
    return each_array(lambda part: part[rows], batch)


def is_tensor(value: Any) -> bool:
    return hasattr(value, "detach")


def as_numpy(value: Any) -> Array:
    """A copy, as a function may reuse its output array."""
    try:
        return np.array(value.detach().cpu().numpy() if is_tensor(value) else value)
    except ValueError:
        raise InputError(
            "a function must return the action alone, as one array. For a method that returns "
            "(action, state), such as model.predict, pass the model itself"
        ) from None


def checked_actions(
    actions: Any, batch: int, low: Array, high: Array, other_shapes: Sequence[tuple[int, ...]] = ()
) -> Array:
    """One action in the shape of `low` for each of `batch` envs. Nothing is rounded or reordered.

    Flat actions will do, as will `other_shapes`, and axes of length 1 may be added or missing.
    """
    actions, wanted = as_numpy(actions), (batch, *low.shape)
    if actions.shape != wanted:
        shapes = [low.shape, (low.size,), *(s for s in other_shapes if math.prod(s) == low.size)]
        if _squeezed(actions.shape) not in [_squeezed((batch, *shape)) for shape in shapes]:
            raise InputError(f"the actions must have shape {wanted} here, not {actions.shape}")
        actions = actions.reshape(wanted)
    if actions.dtype.kind not in "fiub" or not all_finite(actions):
        raise InputError("an action holds NaN, infinity or no number; all must be finite")
    if low.dtype.kind == "f":
        return actions
    if (wrong := actions != np.floor(actions.clip(low, high))).any():
        raise InputError(
            f"the actions must be whole numbers from {low.min()} to {high.max()}, but one is "
            f"{actions[wrong][0]:g}. Return the chosen action, not a probability or a score"
        )
    return actions.astype(low.dtype)


def _squeezed(shape: tuple[int, ...]) -> list[int]:
    return [length for length in shape if length != 1]
