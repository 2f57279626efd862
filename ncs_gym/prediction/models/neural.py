"""A neural model of any env, as plain arrays. It predicts with NumPy alone."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from ncs_gym import wording
from ncs_gym.checks import Array, FilePath, InputError
from ncs_gym.policies.batches import Nested
from ncs_gym.prediction.models.files import save_fields
from ncs_gym.prediction.models.trajectories import AHEAD, error_table, mean_error

WIDEST_INPUT = 10.0  # standard deviations: further out, the network knows nothing
_POOR_ERROR = 0.4

Shapes: TypeAlias = Sequence[int] | Mapping[str, Sequence[int]]
"""The shape of a `Box` observation, or of each part of a `Dict`."""


@dataclass(frozen=True, repr=False, eq=False)
class NeuralModel:
    """A fitted model: next observation = observation + change_scale·(network(z) + z·shortcut).

    z is the standardised observation and action. Call it with batches of observations and actions.
    The fields that are not listed here are the network's weights.

    Attributes:
        env: The name of the env that it was fitted to.
        errors: For each entry of the observation, the error of a one-step prediction over the size
            of the true change, on rollouts that the model was not fitted to. 0 is perfect, and 1 is
            no better than predicting no change.
        errors_ahead: As `errors`, but for a prediction over 10 steps, or to a rollout's end.

    Examples:
        >>> model = ncs_gym.fit_model(gym.make("Pendulum-v1"), kind="neural", steps=1000)
        >>> model.errors.shape
        (3,)
    """

    env: str
    parts: str
    """The observation's shape as JSON or, for a `Dict`, each key with its shape."""
    choices: Array
    """The `Discrete` actions, which enter one-hot. Empty for `Box` actions."""
    low: Array
    high: Array
    """`low` and `high` bound the flat observation, and predictions stay within them."""
    mean: Array
    scale: Array
    change_scale: Array
    first_weights: Array
    hidden_weights: Array
    biases: Array
    last_weights: Array
    last_bias: Array
    shortcut: Array
    errors: Array
    errors_ahead: Array

    @property
    def error(self) -> float:
        """The largest of `errors`."""
        return float(self.errors.max())

    @cached_property
    def _shapes(self) -> Shapes:
        return json.loads(str(self.parts))

    @property
    def observation_shape(self) -> tuple[int, ...] | None:
        """The shape of one observation that the model takes, or None for a `Dict`."""
        return None if isinstance(self._shapes, Mapping) else tuple(self._shapes)

    def __call__(self, observations: Nested, actions: Array) -> Nested:
        try:
            flat = flatten(observations, self._shapes)
            flat_actions = np.reshape(actions, (*flat.shape[:-1], -1))
            predicted = self.step(flat, encode(flat_actions, self.choices))
        except (ValueError, KeyError, IndexError, TypeError):
            raise InputError(
                f"this model is for the observations and actions of {self.env}, and these differ: "
                "fit one for this env"
            ) from None
        if not isinstance(self._shapes, Mapping):
            return predicted.reshape(np.shape(observations))
        ends = np.cumsum([math.prod(shape) for shape in self._shapes.values()])
        pieces = np.split(predicted, ends[:-1], axis=-1)
        return {
            key: piece.reshape(np.shape(observations[key]))
            for key, piece in zip(self._shapes, pieces, strict=True)
        }

    def step(self, flat: Array, actions: Array) -> Array:
        """The next flat observations, from flat observations and encoded actions."""
        inputs = np.concatenate([flat, actions], axis=-1, dtype=np.float32)
        inputs = _clip((inputs - self.mean) / self.scale, -WIDEST_INPUT, WIDEST_INPUT)
        layers = zip([self.first_weights, *self.hidden_weights], self.biases, strict=True)
        values = inputs
        for weights, bias in layers:
            half = (values @ weights + bias) / 2
            values = half + half * np.tanh(half)  # SiLU, in a form that cannot overflow
        change = values @ self.last_weights + self.last_bias + inputs @ self.shortcut
        return _clip(flat + change * self.change_scale, self.low, self.high)

    def poor_fit_note(self) -> str | None:
        error = mean_error(self.errors)
        error_ahead = mean_error(self.errors_ahead)
        if max(error, error_ahead) <= _POOR_ERROR:
            return None
        return str(wording.POOR_FIT(error=error, error_ahead=error_ahead, ahead=AHEAD))

    def save(self, path: FilePath) -> None:
        """Write an .npz file, which `ncs_gym.load_model` opens."""
        save_fields(self, "neural", path)

    def __repr__(self) -> str:
        return f"NeuralModel({self.env})"

    def __str__(self) -> str:
        return str(error_table("neural", self.errors, self.errors_ahead))


def _clip(values: Array, low: Array | float, high: Array | float) -> Array:
    """`np.clip` without its checks, which cost more than its work on arrays this small."""
    return np.minimum(np.maximum(values, low), high)


def flatten(observations: Nested, shapes: Shapes) -> Array:
    """The observations, each as one flat row."""
    if isinstance(shapes, Mapping):
        parts = [flatten(observations[key], shape) for key, shape in shapes.items()]
        return np.concatenate(parts, axis=-1)
    array = np.asarray(observations)
    batch_shape = array.shape[: array.ndim - len(shapes)]
    return array.reshape(*batch_shape, math.prod(shapes))


def encode(actions: Array, choices: Array) -> Array:
    """Discrete actions become one-hot. Box actions, which have no `choices`, stay."""
    return (actions == choices).astype(np.float32) if len(choices) else actions
