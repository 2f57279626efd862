"""The state and the input at which a plant rests with its tracked outputs on a set-point."""

import numpy as np
import scipy.linalg

from ncs_gym.checks import Array
from ncs_gym.plants.balance import balanced_units
from ncs_gym.plants.plant import LinearPlant, Plant, jacobians

_RANK_TOLERANCE = 1e-9
_LEAST_PRICE = 1e-12  # of a direction that costs nothing, over the dearest
_TOLERANCE = 1e-6  # relative to the solution's size. An observation rounds a set-point by less
_FARTHEST = 10.0  # times the linear model's solution
_NEWTON_STEPS = 30
_STAGES = (1, 16)  # how many stages each attempt takes to approach a nonlinear plant's set-point
_REMEMBERED = 20_000  # set-points that took a search


class SteadyStates:
    """A plant's steady state for each set-point, as a column [x, u].

    Where several give a set-point, the one of least cost is taken, within the limits if any is.
    """

    def __init__(
        self, plant: Plant, tracked: Array, *, Q: Array, R: Array, limits: tuple[Array, Array]
    ) -> None:
        self.plant = plant
        self._low, self._high = np.array(limits)[:, :, None]
        self._tracked = np.pad(tracked, ((0, 0), (0, len(R))))
        self._units = np.concatenate(balanced_units(plant.A, plant.B, Q, R))
        cost = scipy.linalg.block_diag(Q, R) * np.outer(self._units, self._units)
        self._cost = cost / np.abs(cost).max()
        self._slopes = np.hstack([plant.A, plant.B])
        _, self._row_sizes = self._equations(self._slopes)
        self.gain = self._solver(self._slopes)[:, len(Q) :]
        """The linear model's steady state without limits is gain·r, if it has one."""
        self._has_a_choice = self._free_directions(self._slopes).size > 0
        self._found: dict[bytes, Array] = {}

    @property
    def are_linear(self) -> bool:
        """Whether the steady state is gain·r for every set-point r."""
        return isinstance(self.plant, LinearPlant) and not self._has_a_choice

    def of(self, setpoints: Array) -> Array:
        """The steady state for each column of set-points, or NaN where there is none."""
        if isinstance(self.plant, LinearPlant):
            points = self.gain @ setpoints
            if not self._has_a_choice or (self._room(points) >= 0).all():
                return np.where(self._rests(points, setpoints), points, np.nan)
        distinct, positions = np.unique(setpoints, axis=1, return_inverse=True)
        points = np.column_stack([self._remembered(setpoint) for setpoint in distinct.T])
        return points[:, positions.ravel()]

    def _remembered(self, setpoint: Array) -> Array:
        key = setpoint.tobytes()
        if key not in self._found:
            if len(self._found) >= _REMEMBERED:
                self._found.clear()
            self._found[key] = self._search(setpoint[:, None])[:, 0]
        return self._found[key]

    def _search(self, setpoint: Array) -> Array:
        """One set-point's steady state, sought from the operating point. NaN if none is found."""
        rest = np.zeros((len(self._units), 1))
        if not setpoint.any():
            return rest
        for stages in _STAGES:
            point = rest
            for stage in range(1, stages + 1):
                point = self._by_newton(point, setpoint * stage / stages)
            if np.isfinite(point).all() and self._rests(point, setpoint).all():
                return point
        return rest * np.nan

    def _by_newton(self, point: Array, setpoint: Array) -> Array:
        for _ in range(_NEWTON_STEPS):
            if not np.isfinite(point).all():
                break
            slopes = jacobians(self.plant, point, imagined=False)[:, :, 0]
            if not np.isfinite(slopes).all():
                return point * np.nan
            bend = slopes @ point - self._step(point)
            before = point
            point = self._within_limits(self._solver(slopes) @ np.vstack([bend, setpoint]), slopes)
            if self._size(point - before) <= 1e-3 * _TOLERANCE * self._size(point):
                break
        return point

    def _step(self, points: Array) -> Array:
        """The plant's next state from each point, or NaN where the step fails."""
        return self.plant.step_together(points[:, None], imagined=False)[:, 0]

    def _size(self, points: Array) -> Array:
        return np.abs(points / self._units[:, None]).max(axis=0)

    def _equations(self, slopes: Array) -> tuple[Array, Array]:
        """The balanced rows for the state's change and the tracked outputs, and their sizes."""
        n = len(slopes)
        change = (slopes - np.eye(*slopes.shape)) * self._units
        outputs = self._tracked * self._units
        pace = np.abs(change / self._units[:n, None]).max() or 1.0
        sizes = np.append(pace * self._units[:n], np.abs(outputs).max(axis=1))[:, None]
        return np.vstack([change, outputs]) / sizes, sizes

    def _solver(self, slopes: Array) -> Array:
        """The matrix from [the state's change, r] to the cheapest point, under these slopes."""
        equations, sizes = self._equations(slopes)
        solution = np.linalg.pinv(equations, _RANK_TOLERANCE)
        free = self._free_directions(slopes)
        solution = solution - free @ free.T @ self._cost @ solution
        return self._units[:, None] * solution / sizes.T

    def _free_directions(self, slopes: Array) -> Array:
        """The directions that keep a state steady, in balanced units and orthonormal in cost."""
        equations, _ = self._equations(slopes)
        free = scipy.linalg.null_space(equations, _RANK_TOLERANCE)
        prices, axes = np.linalg.eigh(free.T @ self._cost @ free)
        return free @ axes / np.sqrt(prices.clip(_LEAST_PRICE))

    def _room(self, points: Array) -> Array:
        """The distance from each input down to its lower limit, and then up to its upper one."""
        inputs = points[len(self._slopes) :]
        return np.vstack([inputs - self._low, self._high - inputs])

    def _within_limits(self, cheapest: Array, slopes: Array) -> Array:
        """The cheapest steady state within the input limits, or `cheapest` if there is none.

        That is the shortest w with G·w ≥ h, which Lawson and Hanson reduce to NNLS.
        """
        room = self._room(cheapest)
        if not self._has_a_choice or (room >= 0).all():
            return cheapest
        from scipy.optimize import nnls  # slow to import, and seldom needed

        free = self._units[:, None] * self._free_directions(slopes) * self._size(cheapest)
        on_inputs = free[len(slopes) :]
        constraints = np.hstack([np.vstack([on_inputs, -on_inputs]), -room])
        constraints /= np.abs(constraints).max(axis=1, keepdims=True).clip(1e-300)
        wanted = np.eye(constraints.shape[1])[-1]
        weights, distance = nnls(constraints.T, wanted)
        if distance < _TOLERANCE:
            return cheapest
        residual = constraints.T @ weights - wanted
        return cheapest - free @ residual[:-1, None] / residual[-1]

    def _rests(self, points: Array, setpoints: Array) -> Array:
        change = self._step(points) - points[: len(self._slopes)]
        misses = np.vstack([change, self._tracked @ points - setpoints]) / self._row_sizes
        # A search that runs off must not widen its own tolerance.
        size = np.minimum(self._size(points), _FARTHEST * self._size(self.gain @ setpoints))
        return np.abs(misses).max(axis=0) <= _TOLERANCE * size
