"""A trained policy as plain arrays. It acts with NumPy alone, and holds no code."""

import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.controllers.estimator import EstimatedState
from ncs_gym.policies.functions import FunctionPolicy
from ncs_gym.policies.history import History
from ncs_gym.policies.transforms import (
    AffineObservation,
    Normalise,
    PacketBasis,
    Residual,
    SetpointForward,
    TimeFeatures,
    Transform,
    TransformedPolicy,
    fields_of,
)

_ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "identity": lambda values: values,
    "tanh": np.tanh,
    "relu": lambda values: np.maximum(values, 0),
}


@dataclass(frozen=True)
class Layer:
    weight: Array
    bias: Array
    activation: str
    """A key of `_ACTIVATIONS`. An archive gives it as an array of one string."""

    def __call__(self, values: Array) -> Array:
        return _ACTIVATIONS[str(self.activation)](values @ self.weight.T + self.bias)


@dataclass(frozen=True)
class BypassLayer:
    """A layer with tanh on its first outputs only, so a linear map can run beside a network."""

    weight: Array
    bias: Array
    tanh_units: Array

    def __call__(self, values: Array) -> Array:
        outputs = values @ self.weight.T + self.bias
        hidden = outputs[..., : int(self.tanh_units)]
        np.tanh(hidden, out=hidden)
        return outputs


@dataclass(frozen=True)
class OddNetwork:
    """A linear map plus tanh units, in pairs with opposite biases.

    But for `offset`, f(−o) = −f(o).
    """

    linear: Array
    weight: Array
    bias: Array
    output: Array
    offset: Array

    def __call__(self, values: Array) -> Array:
        inner = values @ self.weight.T
        hidden = np.tanh(inner + self.bias) + np.tanh(inner - self.bias)
        return values @ self.linear.T + hidden @ self.output.T + self.offset


NetworkPart: TypeAlias = Layer | BypassLayer | OddNetwork

# These names, and their classes' fields, are the stored format.
_CLASS_OF_KIND = {
    "affine": AffineObservation,
    "setpoint": SetpointForward,
    "time": TimeFeatures,
    "basis": PacketBasis,
    "residual": Residual,
    "normalise": Normalise,
    "estimator": EstimatedState,
    "history": History,
    "layer": Layer,
    "bypass": BypassLayer,
    "odd": OddNetwork,
}
_KIND_OF_CLASS = {part_class: kind for kind, part_class in _CLASS_OF_KIND.items()}


class Actor(TransformedPolicy):
    """The wrappers' transforms around a feed-forward network."""

    def __init__(self, transforms: Sequence[Transform], network: Sequence[NetworkPart]) -> None:
        super().__init__(FunctionPolicy(self._forward, batched=True), transforms)
        self.network = list(network)

    def _forward(self, observations: Array) -> Array:
        values = observations.astype(np.float64)
        for layer in self.network:
            values = layer(values)
        return values.clip(-1, 1).astype(np.float32)

    @property
    def linear(self) -> bool:
        """Whether the action is an affine function of the observation, but for clipping."""
        if any(
            isinstance(part, TimeFeatures | EstimatedState | History) for part in self.transforms
        ):
            return False
        return all(
            isinstance(part, Layer) and str(part.activation) == "identity" for part in self.network
        )

    def to_bytes(self) -> bytes:
        """An .npz archive, with an array `<position>.<kind>.<field>` for each part's fields."""
        arrays = {}
        for position, part in enumerate([*self.transforms, *self.network]):
            kind = _KIND_OF_CLASS[type(part)]
            for field, value in fields_of(part).items():
                arrays[f"{position}.{kind}.{field}"] = value
        archive = io.BytesIO()
        np.savez(archive, **arrays)
        return archive.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes) -> "Actor":
        fields_by_part: dict[tuple[int, str], dict[str, Array]] = {}
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            for key, value in archive.items():
                position, kind, field = key.split(".")
                fields = fields_by_part.setdefault((int(position), kind), {})
                fields[field] = value
        parts = [
            _CLASS_OF_KIND[kind](**fields) for (_, kind), fields in sorted(fields_by_part.items())
        ]
        return cls(
            transforms=[part for part in parts if isinstance(part, Transform)],
            network=[part for part in parts if isinstance(part, NetworkPart)],
        )
