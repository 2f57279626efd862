"""The physics of the pendulum on a cart."""

import math
from dataclasses import dataclass

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.plants.plant import Plant, zero_order_hold

_LONGEST_STEP = 0.01  # seconds
_ONE, _TWO = np.array(1.0), np.array(2.0)  # NumPy takes these faster than Python's floats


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

    def inertias(self) -> tuple[float, float, float]:
        """M + m, I + m l² and m l."""
        moment = self.pole_mass * self.pole_length
        return (
            self.cart_mass + self.pole_mass,
            self.pole_inertia + moment * self.pole_length,
            moment,
        )

    def linearised(self) -> tuple[Array, Array]:
        """The continuous (A, B) at the upright rest."""
        mass, inertia, moment = self.inertias()
        p = mass * inertia - moment**2
        B = np.array([[0.0], [inertia], [0.0], [moment]]) / p
        A = np.zeros((4, 4))
        A[0, 1] = A[2, 3] = 1.0
        A[:, 1] -= self.friction * B[:, 0]
        A[[1, 3], 2] = np.array([moment, mass]) * moment * self.gravity / p
        return A, B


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
        self._fall, self._mass = np.array(a * pendulum.gravity), np.array(mass / (moment * a))
        self._substeps = math.ceil(dt / _LONGEST_STEP)
        h, rows = dt / self._substeps, np.eye(13)
        places, rates, force = rows[[0, 2]], rows[[1, 3]], rows[4]
        k = rows[5:].reshape(4, 2, -1) / np.array([[a], [1.0]])
        halfway = places + h / 2 * rates + h * h / 8 * k[0]
        stages = [
            (places, rates),
            (halfway, rates + h / 2 * k[0]),
            (halfway, rates + h / 2 * k[1]),
            (places + h * rates + h * h / 2 * k[2], rates + h * k[2]),
        ]
        self._stages = [
            np.array([angle / 2, spin, (force - pendulum.friction * speed) / moment])[:, :known]
            for known, ((_, angle), (speed, spin)) in zip((5, 7, 9, 11), stages, strict=True)
        ]
        self._finish = np.empty((4, len(rows)))
        self._finish[0::2] = places + h * rates + h * h / 6 * (k[0] + k[1] + k[2])
        self._finish[1::2] = rates + h / 6 * (k[0] + 2 * k[1] + 2 * k[2] + k[3])

    def step(self, state_and_input: Array) -> Array:
        work = np.empty((13, state_and_input.shape[1]))
        state, work[4] = state_and_input[:4], state_and_input[4]
        for _ in range(self._substeps):
            work[:4] = state
            for stage, matrix in enumerate(self._stages):
                known = matrix.shape[1]
                arguments = matrix.dot(work[:known])
                if stage != 2:  # which has the angle of the stage before
                    sine, cosine = _sine_and_cosine(arguments[0])
                    fall, swing = self._fall * sine, self._fall * cosine
                    mass = self._mass - cosine * cosine
                push = arguments[2] + sine * (swing - np.square(arguments[1]))
                np.add(fall, cosine * np.divide(push, mass, work[known]), work[known + 1])
            state = self._finish.dot(work)
        return state


def _sine_and_cosine(half_angle: Array) -> tuple[Array, Array]:
    """From one tangent, at half the price."""
    tangent = np.tan(half_angle)
    one_plus_cosine = _TWO / (_ONE + tangent * tangent)
    return tangent * one_plus_cosine, one_plus_cosine - _ONE
