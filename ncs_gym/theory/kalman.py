"""The Kalman filter for measurements that come late, or not at all. Batches lie on the first
axis."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.loop.sensor import Sensor
from ncs_gym.loop.task import Task
from ncs_gym.plants.plant import MAX_MAGNITUDE
from ncs_gym.theory.true_age import is_markov, seeded_ages, unbounded_hazards

_DOUBT = 1e-11  # of the covariance's size: no direction is so sure that it overrules a measurement
_LARGEST_VARIANCE = 1e100
_SAMPLED_NUMBERS = 64_000  # runs × states²


class Belief(NamedTuple):
    """The state `lag` steps ago, given all measurements so far; and the inputs since."""

    mean: Array
    covariance: Array
    lag: Array
    """The newest measurement's age, or reach − 1 if that is less: nothing older can still come."""
    inputs: Array
    """(batch, reach, m), newest first."""
    input_covariances: Array
    gain: Array
    """Of this step's measurement; 0 if none came."""


class KalmanFilter:
    """Filters up to the newest measurement's stamp, and predicts from there to now.

    x(k+1) = A x + B u + w and y = C x + v, where u has a known mean and covariance. `units` are
    balanced units of x, and a measurement comes fewer than `reach` steps late.
    """

    def __init__(
        self,
        A: Array,
        B: Array,
        C: Array,
        noise_cov: Array,
        noise_std: Array,
        units: Array,
        reach: int,
    ) -> None:
        self._C, self._V, self._squares, self._reach = C, np.diag(noise_std**2), units**2, reach
        self._redundant = np.linalg.matrix_rank(C * units) < len(C)
        powers, noises = [np.eye(len(A))], [np.zeros(A.shape)]
        for _ in range(reach):
            noises.append(noises[-1] + powers[-1] @ noise_cov @ powers[-1].T)
            powers.append(A @ powers[-1])
        self._powers, self._noises = np.array(powers), np.array(noises)
        effects = (self._powers[:-1] @ B).swapaxes(1, 2)  # of an input, 1, 2, … steps later
        self._effects = effects.reshape(-1, len(A))
        self._spreads = np.einsum("lai,lbj->labij", effects, effects).reshape(-1, A.size)
        self._inputs = B.shape[1]

    def prior(self, mean: Array, covariance: Array, batch: int) -> Belief:
        inputs = np.zeros((batch, self._reach, self._inputs))
        means, covariances = np.tile(mean, (batch, 1)), np.tile(covariance, (batch, 1, 1))
        unsure = np.zeros((*inputs.shape, self._inputs))
        gain = np.zeros((batch, *self._C.T.shape))
        return Belief(means, covariances, np.zeros(batch, np.int64), inputs, unsure, gain)

    def after_input(self, belief: Belief, mean: Array, covariance: Array) -> Belief:
        return belief._replace(
            lag=belief.lag + 1,
            inputs=np.concatenate([mean[:, None], belief.inputs[:, :-1]], axis=1),
            input_covariances=np.concatenate(
                [covariance[:, None], belief.input_covariances[:, :-1]], axis=1
            ),
        )

    def after_measurement(self, belief: Belief, y: Array, age: Array, fresh: Array) -> Belief:
        """Call it once a step. `y` counts only where it is `fresh`."""
        lag = np.where(fresh, age, belief.lag).clip(0, self._reach - 1)
        rows = np.flatnonzero(fresh | (lag < belief.lag))
        own = Belief(*(part[rows] for part in belief))
        mean, covariance = belief.mean.copy(), belief.covariance.copy()
        mean[rows], covariance[rows] = self.mean(own, lag[rows]), self.covariance(own, lag[rows])
        rows = np.flatnonzero(fresh)
        gain = np.zeros(belief.gain.shape)
        mean[rows], covariance[rows], gain[rows] = self._update(
            mean[rows], covariance[rows], y[rows]
        )
        return belief._replace(mean=mean, covariance=covariance, lag=lag, gain=gain)

    def mean(self, belief: Belief, lag: Array | None = None) -> Array:
        """Of the state now, or `lag` steps ago."""
        steps = belief.lag if lag is None else belief.lag - lag
        free = np.einsum("bij,bj->bi", self._powers[steps], belief.mean)
        forced = self._between(belief.inputs, lag, steps) @ self._effects
        return (free + forced).clip(-MAX_MAGNITUDE, MAX_MAGNITUDE)

    def mean_maps(self, since: Array, lag: Array) -> tuple[Array, Array]:
        """`mean` as matrices: on the mean of `since` steps ago, and on the flattened inputs."""
        later = np.arange(self._reach) - lag[:, None]
        within = (later >= 0) & (later < (since - lag)[:, None])
        effects = np.vstack(
            [self._effects.reshape(self._reach, -1), np.zeros(self._effects.size // self._reach)]
        )
        on_inputs = effects[np.where(within, later, -1)].reshape(len(lag), -1, self._C.shape[1])
        return self._powers[since - lag], on_inputs.swapaxes(1, 2)

    def covariance(self, belief: Belief, lag: Array | None = None) -> Array:
        steps = belief.lag if lag is None else belief.lag - lag
        power = self._powers[steps]
        total = power @ belief.covariance @ power.swapaxes(1, 2).copy() + self._noises[steps]
        total += (self._between(belief.input_covariances, lag, steps) @ self._spreads).reshape(
            total.shape
        )
        # In an endless outage it would overflow.
        size = np.einsum("bii->b", total) / _LARGEST_VARIANCE
        return total / np.maximum(size, 1)[:, None, None]

    def _between(self, history: Array, lag: Array | None, steps: Array) -> Array:
        """The `steps` entries from `lag` on, padded with zeros, as one row for each episode."""
        places, batch = np.arange(self._reach), len(history)
        history = history.reshape(batch, self._reach, int(np.prod(history.shape[2:])))
        if lag is not None:
            history = history[np.arange(batch)[:, None], (places + lag[:, None]) % self._reach]
        return (history * (places < steps[:, None])[:, :, None]).reshape(
            batch, self._reach * history.shape[2]
        )

    def _update(self, mean: Array, covariance: Array, y: Array) -> tuple[Array, Array, Array]:
        C, size = self._C, np.einsum("bii,i->b", covariance, 1 / self._squares)
        covariance = covariance + (_DOUBT * size + 1e-100)[:, None, None] * np.diag(self._squares)
        seen = C @ covariance
        spread = seen @ C.T + self._V
        if self._redundant:
            spread = spread * (1 + 1e-13 * np.eye(len(C))) + 1e-200 * np.eye(len(C))
        gain = np.linalg.solve(spread, seen).swapaxes(1, 2).copy()
        mean = mean + np.einsum("bij,bj->bi", gain, y - mean @ C.T)
        # Joseph's form stays semi-definite under rounding.
        kept = np.eye(C.shape[1]) - gain @ C
        kept = kept @ covariance @ kept.swapaxes(1, 2).copy()
        return mean, kept + gain @ self._V @ gain.swapaxes(1, 2).copy(), gain


def errors_are_exact(sensor: Sensor) -> bool:
    return sensor.gives_the_state and is_markov(sensor.network)


def least_error_covariances(task: Task, horizon: int) -> Iterator[Array]:
    """E[e eᵀ] at the steps 0, 1, …, if the sensor gave the whole state without noise."""
    assert task.sensor is not None
    A, total, unknown = task.plant.A, np.zeros(task.noise_cov.shape), task.noise_cov
    # The noise of j + 1 steps ago is unknown if the measurement's age is above j.
    for hazard in unbounded_hazards(task.sensor.network, task.sensor.packets.reach, horizon):
        yield total
        total, unknown = total + hazard * unknown, hazard * A @ unknown @ A.T


def expected_error_covariances(task: Task, horizon: int) -> Iterator[Array]:
    """E[e eᵀ] at the steps 0, 1, …, for the filter that knows which inputs acted.

    They are a mean over seeded arrivals, unless `errors_are_exact`.
    """
    sensor, (A, B), W = task.sensor, (task.plant.A, task.plant.B), task.noise_cov
    assert sensor is not None
    reach = sensor.packets.reach
    if errors_are_exact(sensor):
        yield from least_error_covariances(task, horizon)
        return
    runs = max(_SAMPLED_NUMBERS // A.size, 100)
    kalman = KalmanFilter(A, B, sensor.C, W, sensor.noise_std, task.units.states, reach)
    belief = kalman.prior(np.zeros(len(A)), task.initial_cov, runs)
    y, before = np.zeros((runs, len(sensor.C))), np.zeros(runs, np.int64)
    for age in [before, *seeded_ages(sensor.network, horizon, runs, reach)[:-1]]:
        belief, before = kalman.after_measurement(belief, y, age, age <= before), age
        yield kalman.covariance(belief).mean(axis=0)
        belief = kalman.after_input(belief, belief.inputs[:, 0], belief.input_covariances[:, 0])
