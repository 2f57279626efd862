"""The physics of the pendulum on a cart."""

import math
from dataclasses import dataclass

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.system.plant import zero_order_hold

_LONGEST_RK4_STEP = 0.01  # seconds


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

    def _inertias(self) -> tuple[float, float, float]:
        """M + m, I + m l² and m l."""
        moment = self.pole_mass * self.pole_length
        return (
            self.cart_mass + self.pole_mass,
            self.pole_inertia + moment * self.pole_length,
            moment,
        )

    def linearised(self) -> tuple[Array, Array]:
        """The continuous (A, B) at the upright rest."""
        mass, inertia, moment = self._inertias()
        p = mass * inertia - moment**2
        B = np.array([[0.0], [inertia], [0.0], [moment]]) / p
        A = np.zeros((4, 4))
        A[0, 1] = A[2, 3] = 1.0
        A[:, 1] -= self.friction * B[:, 0]
        A[[1, 3], 2] = np.array([moment, mass]) * moment * self.gravity / p
        return A, B

    def derivative(self, state: Array, force: Array) -> Array:
        """The full dynamics, for states (4, batch) and forces (batch,)."""
        mass, inertia, moment = self._inertias()
        speed, angle, spin = state[1], state[2], state[3]
        # One tangent costs half of a sine and a cosine, and these dominate the step.
        tangent = np.tan(0.5 * angle)
        twice_cos_squared = 2 / (1 + tangent * tangent)
        sine, cosine = tangent * twice_cos_squared, twice_cos_squared - 1
        coupling, fall = moment / inertia * cosine, moment / inertia * self.gravity * sine
        push = (force - self.friction * speed) / moment + cosine * fall - sine * spin * spin
        rates = np.empty_like(state)
        rates[0], rates[2] = speed, spin
        np.divide(push, mass / moment - coupling * cosine, rates[1])
        np.add(fall, coupling * rates[1], rates[3])
        return rates


class NonlinearPendulumPlant:
    """The full dynamics under a held force, by classical Runge-Kutta steps of at most 10 ms."""

    def __init__(self, pendulum: CartPendulum, dt: float) -> None:
        self.pendulum = pendulum
        self.A, self.B = zero_order_hold(*pendulum.linearised(), dt)
        self._substeps = math.ceil(dt / _LONGEST_RK4_STEP)
        self._h = dt / self._substeps

    def step(self, state_and_input: Array) -> Array:
        state, force = state_and_input[:4], state_and_input[4]
        derivative, h = self.pendulum.derivative, self._h
        for _ in range(self._substeps):
            k1 = derivative(state, force)
            k2 = derivative(state + h / 2 * k1, force)
            k3 = derivative(state + h / 2 * k2, force)
            k4 = derivative(state + h * k3, force)
            state = state + h / 6 * (k1 + k4 + 2 * (k2 + k3))
        return state
