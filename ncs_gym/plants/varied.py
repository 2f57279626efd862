"""Plants whose numbers are drawn for each episode."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.plants.cart_pendulum import CartPendulum, sine_and_cosine, substeps_in
from ncs_gym.plants.plant import LinearPlant, LinearPlants, Plant

# Twelve terms are exact to rounding, for a matrix whose norm is at most `_TAYLOR_NORM`.
_TAYLOR_TERMS = np.array([1 / math.factorial(power) for power in range(12)]).reshape(3, 4)
_TAYLOR_NORM = 0.25


@dataclass(frozen=True)
class Pendulums:
    """The pendulums that differ from a nominal one in some of its numbers."""

    nominal: CartPendulum
    dt: float
    nonlinear: bool

    def one(self, changes: dict[str, float]) -> Plant:
        return dataclasses.replace(self.nominal, **changes).sampled(self.dt, self.nonlinear)

    def batch(self, size: int) -> "PendulumBatch":
        kind = _NonlinearBatch if self.nonlinear else _LinearBatch
        plants = kind(self, size)
        plants.change(np.arange(size), {})
        return plants

    def several(self, changes: dict[str, Array], count: int) -> CartPendulum:
        """`count` pendulums as one `CartPendulum`, with an array in each field."""
        fields = vars(self.nominal) | changes
        arrays: dict[str, Any] = {name: value * np.ones(count) for name, value in fields.items()}
        return CartPendulum(**arrays)


class _LinearBatch(LinearPlants):
    def __init__(self, pendulums: Pendulums, size: int) -> None:
        self._pendulums = pendulums
        self.stacked = np.empty((4, 5, size))

    def change(self, episodes: Array, changes: dict[str, Array]) -> None:
        A, B = self._pendulums.several(changes, len(episodes)).linearised()
        joined = np.zeros((len(episodes), 5, 5))
        joined[:, :4, :4] = A
        joined[:, :4, 4:] = B
        sampled = _exponentials(joined * self._pendulums.dt)
        self.stacked[:, :, episodes] = np.moveaxis(sampled[:, :4], 0, -1)


def _exponentials(matrices: Array) -> Array:
    """expm of a stack, by scaling and squaring. SciPy takes about 4 times as long for 1,024."""
    norm = np.abs(matrices).sum(axis=2).max()
    squarings = max(math.ceil(math.log2(norm / _TAYLOR_NORM)), 0)
    small = matrices / 2**squarings
    # Paterson and Stockmeyer's grouping takes five products in place of eleven.
    powers = np.empty((4, *small.shape))
    powers[0] = np.eye(small.shape[1])
    powers[1] = small
    powers[2] = small @ small
    powers[3] = small @ powers[2]
    fourth = small @ powers[3]
    low, middle, high = (_TAYLOR_TERMS @ powers.reshape(4, -1)).reshape(3, *small.shape)
    result = low + fourth @ (middle + fourth @ high)
    for _ in range(squarings):
        result = result @ result
    return result


class _NonlinearBatch(Plant):
    """Many pendulums, stepped as by `NonlinearPendulumPlant`, whose matrices suit only one."""

    def __init__(self, pendulums: Pendulums, size: int) -> None:
        self._pendulums = pendulums
        self._terms = np.empty((5, size))

    def change(self, episodes: Array, changes: dict[str, Array]) -> None:
        pendulum = self._pendulums.several(changes, len(episodes))
        mass, inertia, moment = pendulum.inertias()
        a = moment / inertia
        terms = [a, a * pendulum.gravity, mass / (moment * a), moment, pendulum.friction]
        self._terms[:, episodes] = terms

    def step(self, state_and_input: Array) -> Array:
        substeps = substeps_in(self._pendulums.dt)
        h = self._pendulums.dt / substeps
        positions = state_and_input[0:4:2]
        velocities = state_and_input[1:4:2]
        force = state_and_input[4]
        for _ in range(substeps):
            first_angle = sine_and_cosine(positions[1] / 2)
            k0 = self._accelerations(first_angle, velocities, force)
            halfway = positions[1] + h / 2 * velocities[1] + h * h / 8 * k0[1]
            middle_angle = sine_and_cosine(halfway / 2)
            k1 = self._accelerations(middle_angle, velocities + h / 2 * k0, force)
            k2 = self._accelerations(middle_angle, velocities + h / 2 * k1, force)
            coasted = positions + h * velocities
            last_angle = sine_and_cosine((coasted[1] + h * h / 2 * k2[1]) / 2)
            k3 = self._accelerations(last_angle, velocities + h * k2, force)
            middle = k1 + k2
            positions = coasted + h * h / 6 * (k0 + middle)
            velocities = velocities + h / 6 * (k0 + 2 * middle + k3)
        return np.array([positions[0], velocities[0], positions[1], velocities[1]])

    def step_together(self, copies: Array, *, imagined: bool) -> Array:
        return self.step(copies)

    def _accelerations(self, angle: tuple[Array, Array], velocities: Array, force: Array) -> Array:
        """[ẍ, φ̈], from the angle's sine and cosine."""
        a, gravity_term, mass_term, moment, friction = self._terms
        sine, cosine = angle
        speed, spin = velocities
        drive = (force - friction * speed) / moment
        cart = (drive + sine * (gravity_term * cosine - spin * spin)) / (mass_term - cosine**2)
        return np.array([cart / a, gravity_term * sine + cosine * cart])


PendulumBatch = _LinearBatch | _NonlinearBatch
"""A pendulum for each episode. `change` gives some episodes new ones."""


def with_input_gain(plant: Plant, gain: float) -> Plant:
    if isinstance(plant, LinearPlant):
        return LinearPlant(plant.A, gain * plant.B)
    return _Amplified(plant, gain)


class _Amplified(Plant):
    def __init__(self, plant: Plant, gain: float) -> None:
        self._plant = plant
        n, m = plant.B.shape
        self._factors = np.append(np.ones(n), np.full(m, gain))[:, None]
        self.A = plant.A
        self.B = gain * plant.B
        self.sizes = plant.sizes
        self.can_fail = plant.can_fail

    def step(self, state_and_input: Array) -> Array:
        return self._plant.step(self._factors * state_and_input)

    def step_or_fail(self, state_and_input: Array) -> tuple[Array, Array]:
        return self._plant.step_or_fail(self._factors * state_and_input)

    def step_together(self, copies: Array, *, imagined: bool) -> Array:
        return self._plant.step_together(self._factors[:, None] * copies, imagined=imagined)
