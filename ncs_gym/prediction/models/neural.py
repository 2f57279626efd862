"""A neural model of any env, as plain arrays. It predicts with NumPy alone."""

import json
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ncs_gym.checks import Array, InputError
from ncs_gym.prediction.models.files import save_fields
from ncs_gym.prediction.models.trajectories import error_table

WIDEST_INPUT = 10.0  # standard deviations: further out, the network knows nothing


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
        errors_ahead: The same after 10 steps, or after a rollout's last.

    Examples:
        >>> model = ncs_gym.fit_model(gym.make("Pendulum-v1"), kind="neural", steps=1000)
        >>> model.errors.shape
        (3,)
    """

    env: str
    parts: str
    """For a `Dict` observation, as JSON: each key with its shape. Otherwise the shape alone."""
    choices: Array
    """The `Discrete` actions, which enter one-hot. Empty for `Box` actions."""
    low: Array
    high: Array
    """Of the flat observation. Predictions stay within them."""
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
    def _shapes(self) -> Any:
        return json.loads(str(self.parts))

    def __call__(self, observations: Any, actions: Array) -> Any:
        try:
            flat = flatten(observations, self._shapes)
            actions = encode(np.reshape(actions, (*flat.shape[:-1], -1)), self.choices)
            following = self.step(flat, actions)
        except (ValueError, KeyError, IndexError, TypeError):
            raise InputError(
                f"this model is for the observations and actions of {self.env}, and these differ: "
                "fit one for this env"
            ) from None
        if not isinstance(self._shapes, dict):
            return following.reshape(np.shape(observations))
        ends = np.cumsum([math.prod(shape) for shape in self._shapes.values()])
        pieces = zip(self._shapes, np.split(following, ends[:-1], axis=-1), strict=True)
        return {key: piece.reshape(np.shape(observations[key])) for key, piece in pieces}

    def step(self, flat: Array, actions: Array) -> Array:
        """On flat observations and encoded actions."""
        inputs = (
            np.concatenate([flat, actions], axis=-1, dtype=np.float32) - self.mean
        ) / self.scale
        values = inputs = np.minimum(np.maximum(inputs, -WIDEST_INPUT), WIDEST_INPUT)
        for weights, bias in zip(
            [self.first_weights, *self.hidden_weights], self.biases, strict=True
        ):
            half = (values @ weights + bias) / 2
            values = half + half * np.tanh(half)  # SiLU, in a form that cannot overflow
        change = values @ self.last_weights + self.last_bias + inputs @ self.shortcut
        return np.minimum(np.maximum(flat + change * self.change_scale, self.low), self.high)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an .npz file, which `ncs_gym.load_model` opens."""
        save_fields(self, "neural", path)

    def __repr__(self) -> str:
        return f"NeuralModel({self.env})"

    def __str__(self) -> str:
        return str(error_table("neural", self.errors, self.errors_ahead))


def flatten(observations: Any, shapes: Any) -> Array:
    """One row for each observation."""
    if isinstance(shapes, Mapping):
        return np.concatenate([flatten(observations[key], own) for key, own in shapes.items()], -1)
    array = np.asarray(observations)
    return array.reshape(*array.shape[: array.ndim - len(shapes)], math.prod(shapes))


def encode(actions: Array, choices: Array) -> Array:
    return (actions == choices).astype(np.float32) if len(choices) else actions
