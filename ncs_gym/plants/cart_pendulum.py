"""The physics of the pendulum on a cart."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.plants.plant import LinearPlant, Plant, zero_order_hold

_LONGEST_STEP = 0.01  # seconds
_WORK_ROWS = 13  # 4 of the state, the force, and 2 for each of the 4 stages
# NumPy computes faster with these arrays than with Python's floats.
_ONE = np.array(1.0)
_TWO = np.array(2.0)


@dataclass(frozen=True)
class CartPendulum:
    """State [x, ẋ, φ, φ̇]. The force pushes towards +x; φ = 0 is upright, and φ > 0 leans to −x.

    (M + m) ẍ − m l cos φ φ̈ = u − b ẋ − m l φ̇² sin φ
    (I + m l²) φ̈ − m l cos φ ẍ = m g l sin φ
    """

    cart_mass: float
    pole_mass: float
    friction: float
    pole_length: float
    pole_inertia: float
    gravity: float

    POSITIVE: ClassVar = ("cart_mass", "pole_mass", "pole_length")
    """The fields that must be above 0. The others may be 0."""

    def inertias(self) -> tuple[float, float, float]:
        """M + m, I + m l² and m l."""
        mass = self.cart_mass + self.pole_mass
        moment = self.pole_mass * self.pole_length
        inertia = self.pole_inertia + moment * self.pole_length
        return mass, inertia, moment

    def linearised(self) -> tuple[Array, Array]:
        """The continuous (A, B) at the upright rest. Fields that are arrays give stacks."""
        mass, inertia, moment = self.inertias()
        determinant = mass * inertia - moment**2
        A = np.zeros((*np.shape(determinant), 4, 4))
        B = np.zeros((*np.shape(determinant), 4, 1))
        A[..., 0, 1] = A[..., 2, 3] = 1.0
        for row, by_force, by_torque in ((1, inertia, moment), (3, moment, mass)):
            B[..., row, 0] = by_force / determinant
            A[..., row, 1] -= self.friction * B[..., row, 0]
            A[..., row, 2] = by_torque * moment * self.gravity / determinant
        return A, B

    def sampled(self, dt: float, nonlinear: bool) -> Plant:
        if nonlinear:
            return NonlinearPendulumPlant(self, dt)
        return LinearPlant(*zero_order_hold(*self.linearised(), dt))


def substeps_in(dt: float) -> int:
    return math.ceil(dt / _LONGEST_STEP)


class NonlinearPendulumPlant(Plant):
    """The full dynamics under a held force, by Runge-Kutta-Nyström steps of at most 10 ms.

    With a = m l / (I + m l²), the equations of `CartPendulum` solve to

        a ẍ = ((u − b ẋ) / (m l) + sin φ (a g cos φ − φ̇²)) / ((M + m) / (m l a) − cos² φ)
          φ̈ = a g sin φ + a ẍ cos φ

    NumPy's calls cost more than their arithmetic, so all that is linear is done by matrices on one
    workspace: the state, the force, and each stage's [a ẍ, φ̈].
    """

    def __init__(self, pendulum: CartPendulum, dt: float) -> None:
        self.A, self.B = zero_order_hold(*pendulum.linearised(), dt)
        mass, inertia, moment = pendulum.inertias()
        a = moment / inertia
        self._gravity_term = np.array(a * pendulum.gravity)
        self._mass_term = np.array(mass / (moment * a))
        self._substeps = substeps_in(dt)
        h = dt / self._substeps

        # Each quantity below is the matrix that computes it from the workspace.
        rows = np.eye(_WORK_ROWS)
        positions = rows[[0, 2]]
        velocities = rows[[1, 3]]
        force = rows[4]
        k = rows[5:].reshape(4, 2, -1) / np.array([[a], [1.0]])  # each stage's [ẍ, φ̈]
        halfway = positions + h / 2 * velocities + h * h / 8 * k[0]
        stages = [
            (positions, velocities),
            (halfway, velocities + h / 2 * k[0]),
            (halfway, velocities + h / 2 * k[1]),
            (positions + h * velocities + h * h / 2 * k[2], velocities + h * k[2]),
        ]
        # A stage's matrix gives φ / 2, φ̇ and (u − b ẋ) / (m l), from the rows filled before it.
        self._stages = []
        for stage, ((_, angle), (speed, spin)) in enumerate(stages):
            drive = (force - pendulum.friction * speed) / moment
            filled = 5 + 2 * stage
            self._stages.append(np.array([angle / 2, spin, drive])[:, :filled])
        self._next_state = np.empty((4, _WORK_ROWS))
        self._next_state[0::2] = positions + h * velocities + h * h / 6 * (k[0] + k[1] + k[2])
        self._next_state[1::2] = velocities + h / 6 * (k[0] + 2 * k[1] + 2 * k[2] + k[3])

    def step(self, state_and_input: Array) -> Array:
        work = np.empty((_WORK_ROWS, state_and_input.shape[1]))
        state = state_and_input[:4]
        work[4] = state_and_input[4]
        for _ in range(self._substeps):
            work[:4] = state
            for stage, matrix in enumerate(self._stages):
                filled = matrix.shape[1]
                terms = matrix.dot(work[:filled])  # indexing it is faster than unpacking
                spin = terms[1]
                drive = terms[2]
                if stage != 2:  # stage 2 has the angle of stage 1
                    half_angle = terms[0]
                    sine, cosine = sine_and_cosine(half_angle)
                    gravity_sine = self._gravity_term * sine
                    gravity_cosine = self._gravity_term * cosine
                    denominator = self._mass_term - cosine * cosine
                numerator = drive + sine * (gravity_cosine - np.square(spin))
                # The stage's two rows: a ẍ, and then φ̈.
                cart_acceleration = np.divide(numerator, denominator, work[filled])
                np.add(gravity_sine, cosine * cart_acceleration, work[filled + 1])
            state = self._next_state.dot(work)
        return state


def sine_and_cosine(half_angle: Array) -> tuple[Array, Array]:
    """The whole angle's sine and cosine, from one tangent, at half the price of both calls."""
    tangent = np.tan(half_angle)
    one_plus_cosine = _TWO / (_ONE + tangent * tangent)
    return tangent * one_plus_cosine, one_plus_cosine - _ONE
