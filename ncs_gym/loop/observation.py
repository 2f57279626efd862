"""What an observation holds, and where: for our own envs, and for any env behind `networked`."""

from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import ArrayLike

from ncs_gym.checks import Array, InputError, unknown

# The names of the parts. Behind `networked` they are also the keys of a Dict observation.
OBSERVATION = "observation"
PENDING = "pending_actions"
AGE = "age"
OBSERVATION_AGE = "observation_age"
SETPOINT = "setpoint"


class ObservationLayout:
    """The named parts of a flat observation. An env has it as its `observation_layout`.

    `layout[name]` is a part's slice, which is empty if the env does not show that part, and
    `name in layout` tells whether it does. In their order, the parts are:

    - "observation": the state or, with a sensor link, the newest measurement. Behind `networked`
      it is the inner env's observation.
    - "pending_actions": the actions already sent that may still act, newest packet first.
    - "age": with `acknowledge=True`, how many steps old the packet was that last acted.
    - "observation_age": with a sensor link, how many steps old the first part is.
    - "setpoint": with `setpoints`, what the tracked outputs are to follow now.

    Args:
        sizes: How many numbers each part has, by name and in order.

    Examples:
        >>> env = gym.make("NetworkedPendulum-v0", setpoints=[(0, 0.5)])
        >>> layout = env.get_wrapper_attr("observation_layout")
        >>> layout["pending_actions"]
        slice(4, 59, None)
        >>> layout.split(env.reset(seed=0)[0])["setpoint"]
        array([0.5], dtype=float32)
    """

    def __init__(self, sizes: Mapping[str, int]) -> None:
        self._slices = {}
        self.size = 0
        """How many numbers the whole observation has."""
        for name, size in sizes.items():
            self._slices[name] = slice(self.size, self.size + size)
            self.size += size

    @property
    def sizes(self) -> dict[str, int]:
        """The size of each part that the env shows, by name."""
        sizes = {name: part.stop - part.start for name, part in self._slices.items()}
        return {name: size for name, size in sizes.items() if size}

    def __iter__(self) -> Iterator[str]:
        return iter(self.sizes)

    def __getitem__(self, name: str) -> slice:
        if name not in self._slices:
            raise unknown("part of an observation", name, self._slices)
        return self._slices[name]

    def __repr__(self) -> str:
        return f"ObservationLayout({self.sizes})"

    def split(self, observation: Array) -> dict[str, Array]:
        """The parts that the env shows, by name, for an array or a tensor, or a batch of them."""
        shape = getattr(observation, "shape", None)
        if shape is None:
            raise InputError(
                f"split got a {type(observation).__name__}: pass an array or a tensor, such as "
                "env.reset()[0]"
            )
        if tuple(shape[-1:]) != (self.size,):
            raise InputError(
                f"this layout is for a last axis of {self.size} numbers, and got the shape "
                f"{shape}: pass an observation from beneath any wrapper that changes it"
            )
        return {name: observation[..., self[name]] for name in self}

    def columns(self, *names: str) -> Array:
        """The indices of the named parts' numbers, one part after the other."""
        return np.concatenate([np.arange(self.size)[self[name]] for name in names])

    def size_after(self, name: str) -> int:
        """How many numbers follow the named part."""
        return self.size - self[name].stop

    def filled(self, default: float, parts: Mapping[str, ArrayLike]) -> Array:
        """A vector of `default`'s type, with the named `parts` set and `default` elsewhere."""
        vector = np.full(self.size, default)
        for name, values in parts.items():
            vector[self[name]] = values
        return vector


def layout_with(
    *, observation: int, pending: int, acknowledged: bool, has_sensor_link: bool, setpoint: int = 0
) -> ObservationLayout:
    """Every env's layout. New parts must come after the ages, as stored policies count on that."""
    return ObservationLayout(
        {
            OBSERVATION: observation,
            PENDING: pending,
            AGE: int(acknowledged),
            OBSERVATION_AGE: int(has_sensor_link),
            SETPOINT: setpoint,
        }
    )
