"""The sensor, and its link to the controller."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ncs_gym.checks import Array, InputError, as_array, as_integer, as_vector
from ncs_gym.networks.link import Link
from ncs_gym.networks.models import Network, transparent_network
from ncs_gym.networks.packets import Packets
from ncs_gym.networks.settings import NetworkLike, make_network
from ncs_gym.plants.plant import unreached_pole

MAX_OUTPUTS = 64


@dataclass(frozen=True, eq=False)
class Sensor:
    """y(k) = C x(k) + v(k), sent over `network` with the stamp k."""

    network: Network
    C: Array
    noise_std: Array

    @property
    def packets(self) -> Packets:
        return Packets.of(length=1, when_empty="hold", network=self.network)

    @property
    def is_immediate(self) -> bool:
        """Whether the sensor measures every state, and no measurement is late or lost."""
        sees_every_state = np.linalg.matrix_rank(self.C) == self.C.shape[1]
        return bool(sees_every_state and self.network.delay_law[0] == 1)

    @cached_property
    def gives_the_state(self) -> bool:
        """Whether the outputs without noise are enough to fix the state."""
        noiseless = self.C[self.noise_std == 0]
        return len(noiseless) > 0 and bool(np.linalg.matrix_rank(noiseless) == self.C.shape[1])


def make_sensor(
    A: Array,
    *,
    network: NetworkLike | None,
    C: ArrayLike | None,
    noise_std: ArrayLike,
    dt: float | None,
) -> Sensor | None:
    """The sensor for `sensor_network`, `C` and `sensor_noise_std`, or None if none is given."""
    outputs = np.eye(len(A)) if C is None else as_outputs("C", C, len(A))
    deviations = as_vector("sensor_noise_std", noise_std, len(outputs))
    if (deviations < 0).any():
        raise InputError(f"sensor_noise_std must not be negative, got {deviations.min():g}")
    if network is None and C is None and not deviations.any():
        return None
    pole = unreached_pole(A.T, outputs.T)
    if pole is not None:
        raise InputError(
            f"the outputs C leave the unstable mode with eigenvalue {pole:.4g} unseen, so no "
            "controller can hold it: measure a state that it moves"
        )
    model = make_sensor_network(network, dt) or transparent_network()
    return Sensor(network=model, C=outputs, noise_std=deviations)


def make_sensor_network(setting: NetworkLike | None, dt: float | None) -> Network | None:
    if setting is None:
        return None
    try:
        return make_network(setting, dt)
    except InputError as error:
        raise InputError(f"sensor_network: {error}") from None


def as_outputs(name: str, C: ArrayLike, states: int) -> Array:
    """The output matrix, from a matrix or from a list of state indices."""
    matrix = as_array(name, C)
    if matrix.ndim < 2 and np.asarray(C).dtype.kind in "iu":
        return _rows_for_states(name, np.atleast_1d(C).tolist(), states)
    matrix = as_array(name, np.atleast_2d(matrix), (None, states))
    as_integer("the number of outputs", len(matrix), 1, MAX_OUTPUTS)
    return matrix


def _rows_for_states(name: str, indices: list[int], states: int) -> Array:
    # [1, 0] is far more likely a row than both states in reverse.
    shuffled = len(indices) == states and indices != sorted(indices)
    repeated = len(set(indices)) < len(indices)
    out_of_range = not all(0 <= index < states for index in indices)
    if shuffled or repeated or out_of_range:
        raise InputError(
            f"{name}={indices} is read as state indices, which must differ, lie from 0 to "
            f"{states - 1}, and rise if they name all. For a row of a matrix, write [{indices}]"
        )
    return np.eye(states)[indices]


class SensorLink(Link):
    """The link to the controller. Its ring's fallback is the newest measurement, however old."""

    def __init__(self, sensor: Sensor, batch: int) -> None:
        default = np.zeros(len(sensor.C), np.float32)
        super().__init__(sensor.network, sensor.packets, default, batch)
        self._C = sensor.C
        self._reach = sensor.packets.reach
        self.measurement_age = np.zeros(batch, np.int64)

    def measure_first(self, episodes: Array, states: Array, noise: Array) -> None:
        """Give these restarted episodes their y(0), which needs no network."""
        self.ring.fallback[:, episodes] = self._C @ states + noise
        self.measurement_age[episodes] = 0

    def measure(self, states: Array, noise: Array) -> None:
        self.ring.push(self._C.dot(states) + noise)
        self.ring.play(self.ages.advance())
        # The link's age stops at its reach, and the measurement's goes on.
        age = self.ages.latest
        self.measurement_age = np.where(age < self._reach, age, self.measurement_age + 1)
