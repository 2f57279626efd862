"""A user's nonlinear plant, in deviations from its operating point."""

import warnings

import numpy as np

from ncs_gym.checks import Array, InputError
from ncs_gym.plants.dynamics import Dynamics
from ncs_gym.plants.integrator import integrate
from ncs_gym.plants.plant import MAX_MAGNITUDE, NUDGE, Plant, spectral_radius, zero_order_hold

_MOST_TRIES, _FASTEST_MODE = 5000, 300  # substeps a step, and dt over a mode's time constant
_BALANCED, _SMOOTH = 1e-6, 1e-3
_STEPS = 1, -1, 0.003, -0.003  # in nudges: the short ones are lost in a float32


class NonlinearPlant(Plant):
    """x(k+1) = f(x, u) or, if `dt` is given, ẋ = f(x, u) with u held for so long."""

    sizes: Array
    can_fail = True

    def __init__(
        self, dynamics: Dynamics, point: Array, states: int, sizes: Array, dt: float | None
    ) -> None:
        self._dynamics, self._point, self._n, self.sizes, self._dt = (
            dynamics,
            point,
            states,
            sizes,
            dt,
        )
        value, slopes = self._linearised()
        self._check_equilibrium(value[:, 0] - (point[:states] if dt is None else 0), slopes)
        self.A, self.B = slopes[:, :states], slopes[:, states:]
        speed = 0.0 if dt is None else dt * spectral_radius(self.A)
        if speed > _FASTEST_MODE:
            raise InputError(
                f"dt is {speed:.3g} times the plant's fastest time constant, past the integrator's "
                f"limit of {_FASTEST_MODE}: use a shorter dt, or leave that mode out of the model"
            )
        self._tries_in_plans = 30 + round(3 * speed)
        if dt is not None:
            self.A, self.B = zero_order_hold(self.A, self.B, dt)

    def _f(self, absolute: Array) -> Array:
        return self._dynamics(absolute[: self._n], absolute[self._n :])

    def _linearised(self) -> tuple[Array, Array]:
        """f and its slopes, which must not depend on the size or the side of the difference."""
        nudges = NUDGE * np.diag(self.sizes)
        with np.errstate(all="ignore"):
            value = self._f(self._point[:, None])
            up, down, near_up, near_down = sides = np.array(
                [(self._f(self._point[:, None] + k * nudges) - value) / k for k in _STEPS]
            )
        if not np.isfinite(sides).all():
            raise InputError(
                "dynamics gives NaN or infinity at or beside the operating point, so it cannot be "
                "linearised there: give operating_point=(x0, u0) where it is smooth"
            )
        central = (up + down) / 2
        slopes = central / (NUDGE * self.sizes)
        negligible = 0.1 * NUDGE * self.sizes[: self._n] / (self._dt or 1)
        rounding = 1e-12 * np.abs(slopes) @ np.abs(self._point)
        allowed = _SMOOTH * np.abs(central) + (_SMOOTH * negligible + rounding)[:, None]
        if (np.abs(central - (near_up + near_down) / 2) > allowed).any():
            raise InputError(
                "dynamics has no clear slope at the operating point, so it cannot be linearised. "
                "Compute it in float64 and not float32, smooth any jump there (tanh in place of "
                "sign), and give initial_state and max_input in the plant's own scale"
            )
        if (np.abs(near_up - near_down) > np.maximum(allowed, np.abs(up - down) / 2)).any():
            warnings.warn(
                "dynamics has a kink at the operating point. The linear controllers and analyze "
                "use the mean of the slopes on its two sides.",
                stacklevel=2,
            )
        return value, slopes

    def _check_equilibrium(self, drift: Array, slopes: Array) -> None:
        terms = np.abs(slopes) @ np.maximum(np.abs(self._point), 1e-3 * self.sizes)
        if (np.abs(drift) <= _BALANCED * terms).all():
            return
        what = "f(x0, u0) − x0" if self._dt is None else "f(x0, u0)"
        hint = " For ẋ = f(x, u), pass continuous=True." if self._dt is None else ""
        raise InputError(
            f"the operating point is no equilibrium: {what} is {drift.tolist()}, and must be 0. "
            "Give operating_point=(x0, u0) to about 7 digits; control.find_operating_point or "
            f"scipy.optimize.fsolve finds one.{hint}"
        )

    def _advance(self, deviations: Array, tries: int) -> tuple[Array, Array]:
        x0, u0 = np.split(self._point[:, None, None], [self._n])
        states, inputs = deviations[: self._n], deviations[self._n :]
        with np.errstate(all="ignore"):
            if self._dt is None:
                return self._dynamics(states + x0, inputs + u0) - x0, np.zeros(1, bool)

            def rates(x: Array, u: Array) -> Array:
                return self._dynamics(x + x0, u + u0)

            return integrate(rates, states, inputs, self._dt, self.sizes[: self._n], tries)

    def step_or_fail(self, state_and_input: Array) -> tuple[Array, Array]:
        following, unresolved = self._advance(state_and_input[:, None], _MOST_TRIES)
        if unresolved.any():
            state = state_and_input[: self._n, unresolved.argmax()].tolist()
            raise InputError(
                f"a step from the state {state} was not integrated accurately in {_MOST_TRIES:,} "
                "substeps: the dynamics are stiff or chatter there. Smooth them (tanh in place of "
                "sign), use a shorter dt, or set a state_limit before that state"
            )
        failed = ~np.logical_and.reduce(np.abs(following[:, 0]) <= MAX_MAGNITUDE)
        return np.where(failed, state_and_input[: self._n], following[:, 0]), failed

    def step(self, state_and_input: Array) -> Array:
        return self.step_or_fail(state_and_input)[0]

    def step_together(self, copies: Array, *, imagined: bool) -> Array:
        return self._advance(copies, self._tries_in_plans if imagined else _MOST_TRIES)[0]
