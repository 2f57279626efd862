"""A user's nonlinear plant, in deviations from its operating point."""

import warnings

import numpy as np

from ncs_gym.checks import Array, InputError
from ncs_gym.plants.dynamics import Dynamics
from ncs_gym.plants.integrator import integrate
from ncs_gym.plants.plant import MAX_MAGNITUDE, NUDGE, Plant, spectral_radius, zero_order_hold

_MAX_SUBSTEPS = 5000  # that one step may try
_MAX_STIFFNESS = 300  # dt over the fastest mode's time constant
_DRIFT_TOLERANCE = 1e-6  # of f at an equilibrium, relative to its terms
_SLOPE_TOLERANCE = 1e-3  # between the slopes from a long and a short difference
_SHORT_NUDGE = 0.003  # of a nudge: so short that it is lost in a float32
_NEWTON_STEPS = 50
_NEARBY = 0.1  # of each number of an operating point


class NonlinearPlant(Plant):
    """x(k+1) = f(x, u) or, if `dt` is given, ẋ = f(x, u) with u held for so long.

    `point` is the operating point and `sizes` are typical sizes: of the states, then the inputs.
    """

    sizes: Array
    can_fail = True

    def __init__(
        self, dynamics: Dynamics, point: Array, states: int, sizes: Array, dt: float | None
    ) -> None:
        self._dynamics = dynamics
        self._point = point
        self._n = states
        self._dt = dt
        self.sizes = sizes

        slopes = self._linearised()
        self._check_equilibrium(slopes)
        self.A = slopes[:, :states]
        self.B = slopes[:, states:]

        stiffness = 0.0 if dt is None else dt * spectral_radius(self.A)
        if stiffness > _MAX_STIFFNESS:
            raise InputError(
                f"dt is {stiffness:.3g} times the plant's fastest time constant, past the "
                f"integrator's limit of {_MAX_STIFFNESS}: use a shorter dt, or leave that mode out "
                "of the model"
            )
        self._max_imagined_substeps = 30 + round(3 * stiffness)
        if dt is not None:
            self.A, self.B = zero_order_hold(self.A, self.B, dt)

    def step(self, state_and_input: Array) -> Array:
        following, _ = self.step_or_fail(state_and_input)
        return following

    def step_or_fail(self, state_and_input: Array) -> tuple[Array, Array]:
        only_copy, unresolved = self._advance(state_and_input[:, None], _MAX_SUBSTEPS)
        if unresolved.any():
            state = state_and_input[: self._n, unresolved.argmax()].tolist()
            raise InputError(
                f"a step from the state {state} was not integrated accurately in {_MAX_SUBSTEPS:,} "
                "substeps: the dynamics are stiff or chatter there. Smooth them (tanh in place of "
                "sign), use a shorter dt, or set a state_limit before that state"
            )
        following = only_copy[:, 0]
        failed = ~np.logical_and.reduce(np.abs(following) <= MAX_MAGNITUDE)  # NaN fails too
        return np.where(failed, state_and_input[: self._n], following), failed

    def step_together(self, copies: Array, *, imagined: bool) -> Array:
        max_substeps = self._max_imagined_substeps if imagined else _MAX_SUBSTEPS
        following, _ = self._advance(copies, max_substeps)
        return following

    def _advance(self, deviations: Array, max_substeps: int) -> tuple[Array, Array]:
        """The next states of (n + m, copies, batch), and which episodes ran out of substeps."""
        x0, u0 = np.split(self._point[:, None, None], [self._n])
        states = deviations[: self._n]
        inputs = deviations[self._n :]
        with np.errstate(all="ignore"):
            if self._dt is None:
                return self._dynamics(states + x0, inputs + u0) - x0, np.zeros(1, bool)

            def rates(x: Array, u: Array) -> Array:
                return self._dynamics(x + x0, u + u0)

            return integrate(
                rates,
                states,
                inputs,
                dt=self._dt,
                sizes=self.sizes[: self._n],
                max_substeps=max_substeps,
            )

    def _linearised(self) -> Array:
        """The slopes of f, which must not depend on the size or the side of the difference."""
        point = self._point[:, None]
        nudges = NUDGE * np.diag(self.sizes)

        def f(absolute: Array) -> Array:
            return self._dynamics(absolute[: self._n], absolute[self._n :])

        with np.errstate(all="ignore"):
            value = f(point)
            lengths = (1, -1, _SHORT_NUDGE, -_SHORT_NUDGE)
            changes_a_nudge = np.array([(f(point + k * nudges) - value) / k for k in lengths])
        if not np.isfinite(changes_a_nudge).all():
            raise InputError(
                "dynamics gives NaN or infinity at or beside the operating point, so it cannot be "
                "linearised there: give operating_point=(x0, u0) where it is smooth"
            )
        up, down, near_up, near_down = changes_a_nudge
        central = (up + down) / 2
        near_central = (near_up + near_down) / 2
        slopes = central / (NUDGE * self.sizes)

        negligible = 0.1 * NUDGE * self.sizes[: self._n] / (self._dt or 1)
        rounding = 1e-12 * np.abs(slopes) @ np.abs(self._point)
        floor = _SLOPE_TOLERANCE * negligible + rounding
        allowed = _SLOPE_TOLERANCE * np.abs(central) + floor[:, None]
        if (np.abs(central - near_central) > allowed).any():
            raise InputError(
                "dynamics has no clear slope at the operating point, so it cannot be linearised. "
                "Compute it in float64 and not float32, smooth any jump there (tanh in place of "
                "sign), and give initial_state and max_input in the plant's own scale"
            )
        # On a smooth curve the two sides' slopes meet as the difference shrinks. At a kink, never.
        if (np.abs(near_up - near_down) > np.maximum(allowed, np.abs(up - down) / 2)).any():
            warnings.warn(
                "dynamics has a kink at the operating point. The linear controllers and analyze "
                "use the mean of the slopes on its two sides.",
                stacklevel=2,
            )
        return slopes

    def _drift(self, point: Array) -> Array:
        """How far a point is from an equilibrium: f, or f − x for a discrete plant."""
        states = point[: self._n]
        with np.errstate(all="ignore"):
            value = self._dynamics(states[:, None], point[self._n :, None])[:, 0]
        return value - states if self._dt is None else value

    def _check_equilibrium(self, slopes: Array) -> None:
        terms = np.abs(slopes) @ np.maximum(np.abs(self._point), 1e-3 * self.sizes)
        allowed = _DRIFT_TOLERANCE * terms
        drift = self._drift(self._point)
        if (np.abs(drift) <= allowed).all():
            return
        discrete = self._dt is None
        formula = "f(x0, u0) − x0" if discrete else "f(x0, u0)"
        nearby = self._nearby_equilibrium(slopes, allowed)
        if nearby is None:
            advice = (
                "Give operating_point=(x0, u0) to about 7 digits; control.find_operating_point or "
                "scipy.optimize.fsolve finds one."
            )
        else:
            x0, u0 = np.split(nearby, [self._n])
            advice = f"There is one nearby: pass operating_point=({x0.tolist()}, {u0.tolist()})."
        if discrete:
            advice += " For ẋ = f(x, u), pass continuous=True."
        raise InputError(
            f"the operating point is no equilibrium: {formula} is {drift.tolist()}, and must be 0. "
            f"{advice}"
        )

    def _nearby_equilibrium(self, slopes: Array, allowed: Array) -> Array | None:
        """An equilibrium nearby, or None, by Newton's least-change steps with fixed `slopes`."""
        scales = np.maximum(np.abs(self._point), 1e-3 * self.sizes)
        if self._dt is None:
            slopes = slopes - np.eye(*slopes.shape)
        row_sizes = np.abs(slopes) @ scales + np.finfo(float).tiny
        # The inputs are often set values, so first the states alone may move.
        for may_move in (np.arange(len(scales)) < self._n, np.ones(len(scales), bool)):
            reach = scales * may_move
            inverse = reach[:, None] * np.linalg.pinv(slopes * reach / row_sizes[:, None], 1e-9)
            point = self._point
            with np.errstate(all="ignore"):
                for _ in range(_NEWTON_STEPS):
                    point = point - inverse @ (self._drift(point) / row_sizes)
            point = np.where(np.abs(point) < 1e-12 * scales, 0.0, point)
            point = np.array([float(f"{value:.12g}") for value in point])
            is_near = np.abs(point - self._point) <= _NEARBY * np.maximum(scales, self.sizes)
            if is_near.all() and (np.abs(self._drift(point)) <= allowed / 10).all():
                return point
        return None
