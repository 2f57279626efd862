"""Observations and actions of any space, alone or with a batch on their first axis."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from ncs_gym.checks import Array, InputError
from ncs_gym.shortcuts import all_finite

Nested: TypeAlias = Any
"""A value of any Gymnasium space: a number, an array or a tensor, or a dict or tuple of them."""

Axes: TypeAlias = int | Mapping[str, "Axes"] | tuple["Axes", ...]
"""How many axes each array of one observation has. `envs.spaces.axes_of` reads it off a space."""

FLAT: Axes = 1


def is_single(observation: Nested, axes: Axes | None) -> bool:
    """Whether this is one observation, and not a batch. `axes` is None where no space is known."""
    if isinstance(axes, int):
        return np.ndim(first_array(observation)) == axes
    if isinstance(axes, Mapping) and isinstance(observation, Mapping):
        key = next(iter(observation))  # a `Dict` space sorts its keys, and an observation need not
        return is_single(observation[key], axes.get(key))
    if isinstance(axes, tuple) and isinstance(observation, tuple):
        return is_single(observation[0], axes[0])
    return _looks_single(observation)


def _looks_single(observation: Nested) -> bool:
    """Guess whether this is one observation, from the usual spaces: numbers, vectors, images."""
    parts: list[Array] = []
    each_array(parts.append, observation)
    first_axes = {np.shape(part)[:1] for part in parts}
    if len(first_axes) > 1:  # the parts of a batch would share theirs
        return True
    return all(np.ndim(part) < 2 or _is_image(part) for part in parts)


def _is_image(part: Array) -> bool:
    return np.ndim(part) == 3 and as_numpy(part).dtype == np.uint8


def each_array(function: Callable[..., object], *values: Nested) -> Nested:
    """Apply a function to arrays, or part by part to the values of a `Dict` or `Tuple` space."""
    first = values[0]
    if isinstance(first, Mapping):
        return {key: each_array(function, *(value[key] for value in values)) for key in first}
    if isinstance(first, tuple):
        return tuple(each_array(function, *parts) for parts in zip(*values, strict=True))
    return function(*values)


def first_array(value: Nested) -> Nested:
    if isinstance(value, Mapping):
        return first_array(next(iter(value.values())))
    if isinstance(value, tuple):
        return first_array(value[0])
    return value


def batch_size(batch: Nested) -> int:
    return len(first_array(batch))


def start_flags(episode_start: Array | None, batch: int) -> Array:
    """The `episode_start` of `predict`, as one flag for each episode of a batch."""
    starts = np.zeros(batch, bool)
    if episode_start is not None:
        starts[:] = np.ravel(episode_start)
    return starts


def batch_of_one(observation: Nested) -> Nested:
    def add_axis(part: Nested) -> Nested:
        return part[None] if is_tensor(part) else np.asarray(part)[None]

    return each_array(add_axis, observation)


def take(batch: Nested, rows: int | slice | Sequence[int] | Array) -> Nested:
    return each_array(lambda part: part[rows], batch)


def is_tensor(value: object) -> bool:
    return hasattr(value, "detach")


def as_numpy(value: Nested) -> Array:
    """An array or a tensor as a new array, since a user's function may reuse its output."""
    try:
        return np.array(value.detach().cpu().numpy() if is_tensor(value) else value)
    except ValueError:
        raise InputError(
            "a function must return the action alone, as one array. For a method that returns "
            "(action, state), such as model.predict, pass the model itself"
        ) from None


def actions_in(answer: Nested) -> Nested:
    """The actions in a policy's answer, which from a server such as openpi's is a larger dict."""
    if isinstance(answer, Mapping) and "actions" in answer:
        return answer["actions"]
    return answer


def as_chunks(actions: Array, action_shape: tuple[int, ...]) -> Array | None:
    """The actions as a batch of chunks (batch, H, …), or None if their shape is not that."""
    has_batch_axis_of_its_own = actions.ndim == 3 + len(action_shape) and actions.shape[1] == 1
    if has_batch_axis_of_its_own:
        actions = actions[:, 0]
    return actions if actions.ndim > 1 and actions.shape[2:] == action_shape else None


def checked_actions(
    actions: Nested,
    batch: int,
    low: Array,
    high: Array,
    other_shapes: Sequence[tuple[int, ...]] = (),
) -> Array:
    """One action in the shape of `low` for each of `batch` envs. Nothing is rounded or reordered.

    Flat actions will do, as will `other_shapes`, and axes of length 1 may be added or missing.
    """
    actions = as_numpy(actions)
    if actions.dtype == object and any(isinstance(one, Mapping) for one in actions.flat):
        raise InputError('the actions must be an array, or a dict that has them under "actions"')
    shape = (batch, *low.shape)
    if actions.shape != shape:
        alternatives = [other for other in other_shapes if math.prod(other) == low.size]
        accepted = [_squeezed((batch, *one)) for one in (low.shape, (low.size,), *alternatives)]
        if _squeezed(actions.shape) not in accepted:
            raise InputError(f"the actions must have shape {shape} here, not {actions.shape}")
        actions = actions.reshape(shape)
    if actions.dtype.kind not in "fiub" or not all_finite(actions):
        raise InputError("an action holds NaN, infinity or no number; all must be finite")
    if low.dtype.kind == "f":
        return actions
    is_no_choice = actions != np.floor(actions.clip(low, high))
    if is_no_choice.any():
        raise InputError(
            f"the actions must be whole numbers from {low.min()} to {high.max()}, but one is "
            f"{actions[is_no_choice][0]:g}. Return the chosen action, not a probability or a score"
        )
    return actions.astype(low.dtype)


def _squeezed(shape: tuple[int, ...]) -> list[int]:
    return [length for length in shape if length != 1]
