"""The keyword `vary`: numbers of the plant that each episode draws anew."""

import dataclasses
import itertools
import reprlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias, TypeVar

import numpy as np

from ncs_gym.checks import Array, InputError, as_array, as_number, check_names
from ncs_gym.networks import streams
from ncs_gym.plants.cart_pendulum import CartPendulum
from ncs_gym.plants.plant import MAX_MAGNITUDE, Plant
from ncs_gym.plants.varied import Pendulums, with_input_gain

INPUT_GAIN = "input_gain"
# Each has its own stream, in this order, so a draw does not depend on what else varies.
VARIABLE = (INPUT_GAIN, *(field.name for field in dataclasses.fields(CartPendulum)))

_Value = TypeVar("_Value")
RangesLike: TypeAlias = Mapping[str, tuple[float, float]]
"""The least and the greatest value of each number that varies, by its name."""


@dataclass(frozen=True, eq=False)
class Variation:
    ranges: dict[str, tuple[float, float]]
    pendulums: Pendulums | None
    """The maker of a pendulum for each draw, or None if only the input's gain varies."""

    def drawn(self, keys: Array) -> dict[str, Array]:
        """The values that the episodes with these keys draw, by name."""
        offsets = streams.offsets(streams.VARY, streams=len(VARIABLE), steps=1)[:, 0]
        uniforms = streams.first_uniforms(keys, offsets[[VARIABLE.index(n) for n in self.ranges]])
        return {
            name: low + (high - low) * uniform
            for (name, (low, high)), uniform in zip(self.ranges.items(), uniforms, strict=True)
        }

    def middle_and_corners(self) -> list[dict[str, float]]:
        middle = tuple((low + high) / 2 for low, high in self.ranges.values())
        points = dict.fromkeys([middle, *itertools.product(*self.ranges.values())])
        return [dict(zip(self.ranges, point, strict=True)) for point in points]

    def plant(self, nominal: Plant, values: dict[str, float]) -> Plant:
        """The plant for one draw's `values`, with the input's gain in it."""
        plant = self.pendulums.one(_physical(values)) if self.pendulums else nominal
        return with_input_gain(plant, values[INPUT_GAIN]) if INPUT_GAIN in values else plant


def _physical(values: Mapping[str, _Value]) -> dict[str, _Value]:
    return {name: value for name, value in values.items() if name != INPUT_GAIN}


def read_variation(vary: object, pendulums: Pendulums | None = None) -> Variation | None:
    """The checked keyword `vary`. Any plant but the pendulum can vary only `input_gain`."""
    if vary is None:
        return None
    if not isinstance(vary, Mapping):
        raise InputError(
            f'vary must be a dict such as {{"input_gain": (0.8, 1.2)}}; got {reprlib.repr(vary)}'
        )
    check_names("key of vary", vary, VARIABLE if pendulums else [INPUT_GAIN])
    ranges = {}
    for name in filter(vary.__contains__, VARIABLE):
        label = f"{name} in vary"
        low, high = as_array(f"{label}, a pair (least, greatest),", vary[name], (2,)).tolist()
        as_number(label, low, positive=name in CartPendulum.POSITIVE)
        as_number(label, high, high=MAX_MAGNITUDE)
        if low > high:
            raise InputError(f"{label} must have its least value first; got ({low:g}, {high:g})")
        ranges[name] = low, high
    return Variation(ranges, pendulums if _physical(ranges) else None) if ranges else None


class DrawnPlants:
    """The plants and the values that the episodes of a batch have drawn."""

    def __init__(self, variation: Variation, nominal: Plant, batch: int) -> None:
        self._variation = variation
        self._pendulums = variation.pendulums.batch(batch) if variation.pendulums else None
        self.plant = self._pendulums or nominal
        """The batch's plant, which leaves the input's gain to the loop."""
        self.values = {name: np.zeros(batch) for name in variation.ranges}

    def restart(self, episodes: Array, keys: Array) -> None:
        drawn = self._variation.drawn(keys)
        for name, values in drawn.items():
            self.values[name][episodes] = values
        if self._pendulums:
            self._pendulums.change(episodes, _physical(drawn))
