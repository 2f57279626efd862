"""The Kalman filter for measurements that come late, or not at all.

Batches lie on the first axis.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.loop.sensor import Sensor
from ncs_gym.loop.task import Task
from ncs_gym.plants.plant import MAX_MAGNITUDE
from ncs_gym.theory.true_age import is_markov, seeded_ages, unbounded_hazards

# Added to the covariance, as a share of its size and outright, so that no direction is so sure
# that it overrules a measurement.
_RELATIVE_JITTER = 1e-11
_ABSOLUTE_JITTER = 1e-100
# Added to the innovation's covariance, which is singular if measurements repeat each other.
_RELATIVE_RIDGE = 1e-13
_ABSOLUTE_RIDGE = 1e-200

_LARGEST_VARIANCE = 1e100
_SAMPLED_NUMBERS = 64_000  # runs × states²
_FEWEST_RUNS = 100


class Belief(NamedTuple):
    """The state `lag` steps ago, given all measurements so far; and the inputs since."""

    mean: Array
    covariance: Array
    lag: Array
    """The newest measurement's age, or reach − 1 if that is less: nothing older can still come."""
    inputs: Array
    """The means of the latest inputs: (batch, reach, m), newest first."""
    input_covariances: Array
    gain: Array
    """The Kalman gain of this step's measurement; 0 if none came."""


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
        self._C = C
        self._V = np.diag(noise_std**2)
        self._squared_units = units**2
        self._reach = reach
        self._inputs = B.shape[1]
        self._outputs_are_redundant = np.linalg.matrix_rank(C * units) < len(C)

        # Over j steps, the state is multiplied by powers[j], and gathers the covariance noises[j].
        powers = [np.eye(len(A))]
        noises = [np.zeros(A.shape)]
        for _ in range(reach):
            noises.append(noises[-1] + powers[-1] @ noise_cov @ powers[-1].T)
            powers.append(A @ powers[-1])
        self._powers = np.array(powers)
        self._noises = np.array(noises)

        effects = (self._powers[:-1] @ B).swapaxes(1, 2)  # of an input, 1, 2, … steps later
        self._mean_effects = effects.reshape(-1, len(A))
        self._covariance_effects = np.einsum("lai,lbj->labij", effects, effects).reshape(-1, A.size)

    def prior(self, mean: Array, covariance: Array, batch: int) -> Belief:
        return Belief(
            mean=np.tile(mean, (batch, 1)),
            covariance=np.tile(covariance, (batch, 1, 1)),
            lag=np.zeros(batch, np.int64),
            inputs=np.zeros((batch, self._reach, self._inputs)),
            input_covariances=np.zeros((batch, self._reach, self._inputs, self._inputs)),
            gain=np.zeros((batch, *self._C.T.shape)),
        )

    def after_input(self, belief: Belief, mean: Array, covariance: Array) -> Belief:
        """The belief a step later, once an input with this mean and covariance has acted."""
        inputs = np.concatenate([mean[:, None], belief.inputs[:, :-1]], axis=1)
        input_covariances = np.concatenate(
            [covariance[:, None], belief.input_covariances[:, :-1]], axis=1
        )
        return belief._replace(
            lag=belief.lag + 1, inputs=inputs, input_covariances=input_covariances
        )

    def after_measurement(self, belief: Belief, y: Array, age: Array, fresh: Array) -> Belief:
        """The belief after a step's `y`, which counts only where `fresh`. Call it once a step."""
        lag = np.where(fresh, age, belief.lag).clip(0, self._reach - 1)
        mean = belief.mean.copy()
        covariance = belief.covariance.copy()
        gain = np.zeros(belief.gain.shape)

        # Predict up to the new measurement's stamp, or to the oldest step that can still get one.
        moving = np.flatnonzero(fresh | (lag < belief.lag))
        moving_belief = Belief(*(part[moving] for part in belief))
        mean[moving] = self.mean(moving_belief, lag[moving])
        covariance[moving] = self.covariance(moving_belief, lag[moving])

        measured = np.flatnonzero(fresh)
        updated = self._update(mean[measured], covariance[measured], y[measured])
        mean[measured], covariance[measured], gain[measured] = updated
        return belief._replace(mean=mean, covariance=covariance, lag=lag, gain=gain)

    def mean(self, belief: Belief, lag: Array | None = None) -> Array:
        """The mean of the state now, or `lag` steps ago."""
        steps = belief.lag if lag is None else belief.lag - lag
        free = np.einsum("bij,bj->bi", self._powers[steps], belief.mean)
        forced = self._window(belief.inputs, lag, steps) @ self._mean_effects
        return (free + forced).clip(-MAX_MAGNITUDE, MAX_MAGNITUDE)

    def mean_maps(self, since: Array, lag: Array) -> tuple[Array, Array]:
        """`mean` as matrices: on the mean of `since` steps ago, and on the flattened inputs."""
        steps = since - lag
        steps_after_input = np.arange(self._reach) - lag[:, None]
        acts = (steps_after_input >= 0) & (steps_after_input < steps[:, None])
        effects = self._mean_effects.reshape(self._reach, -1)
        effects = np.vstack([effects, np.zeros(effects.shape[1])])  # row −1 is no effect
        on_inputs = effects[np.where(acts, steps_after_input, -1)]
        on_inputs = on_inputs.reshape(len(lag), -1, self._C.shape[1])
        return self._powers[steps], on_inputs.swapaxes(1, 2)

    def covariance(self, belief: Belief, lag: Array | None = None) -> Array:
        """The covariance of the state now, or `lag` steps ago."""
        steps = belief.lag if lag is None else belief.lag - lag
        power = self._powers[steps]
        total = power @ belief.covariance @ power.swapaxes(1, 2).copy() + self._noises[steps]
        from_inputs = self._window(belief.input_covariances, lag, steps) @ self._covariance_effects
        total += from_inputs.reshape(total.shape)
        # In an endless outage it would overflow.
        excess = np.einsum("bii->b", total) / _LARGEST_VARIANCE
        return total / np.maximum(excess, 1)[:, None, None]

    def _window(self, history: Array, lag: Array | None, steps: Array) -> Array:
        """The `steps` entries from `lag` on, padded with zeros, as one row for each episode."""
        batch = len(history)
        entry_size = int(np.prod(history.shape[2:]))
        slots = np.arange(self._reach)
        history = history.reshape(batch, self._reach, entry_size)
        if lag is not None:
            history = history[np.arange(batch)[:, None], (slots + lag[:, None]) % self._reach]
        inside = slots < steps[:, None]
        return (history * inside[:, :, None]).reshape(batch, self._reach * entry_size)

    def _update(self, mean: Array, covariance: Array, y: Array) -> tuple[Array, Array, Array]:
        """The mean and the covariance once y is known, and the Kalman gain."""
        C = self._C
        size = np.einsum("bii,i->b", covariance, 1 / self._squared_units)
        jitter = _RELATIVE_JITTER * size + _ABSOLUTE_JITTER
        covariance = covariance + jitter[:, None, None] * np.diag(self._squared_units)

        cross_cov = C @ covariance
        innovation_cov = cross_cov @ C.T + self._V
        if self._outputs_are_redundant:
            identity = np.eye(len(C))
            innovation_cov = innovation_cov * (1 + _RELATIVE_RIDGE * identity)
            innovation_cov = innovation_cov + _ABSOLUTE_RIDGE * identity
        gain = np.linalg.solve(innovation_cov, cross_cov).swapaxes(1, 2).copy()
        mean = mean + np.einsum("bij,bj->bi", gain, y - mean @ C.T)

        # Joseph's form stays semi-definite under rounding.
        kept = np.eye(C.shape[1]) - gain @ C
        from_prior = kept @ covariance @ kept.swapaxes(1, 2).copy()
        from_sensor = gain @ self._V @ gain.swapaxes(1, 2).copy()
        return mean, from_prior + from_sensor, gain


def errors_are_exact(sensor: Sensor) -> bool:
    """Whether `expected_error_covariances` has no sampling error."""
    return _has_closed_form(sensor) or _has_constant_delay(sensor)


def _has_closed_form(sensor: Sensor) -> bool:
    return sensor.gives_the_state and is_markov(sensor.network)


def _has_constant_delay(sensor: Sensor) -> bool:
    return is_markov(sensor.network) and 1.0 in sensor.network.delay_law


def least_error_covariances(task: Task, horizon: int) -> Iterator[Array]:
    """The error's covariance at the steps 0, 1, …, if the sensor gave the state without noise."""
    assert task.sensor is not None
    A = task.plant.A
    total = np.zeros(task.noise_cov.shape)
    oldest_noise = task.noise_cov
    # The noise of j + 1 steps ago is unknown if the measurement's age is above j.
    for hazard in unbounded_hazards(task.sensor.network, task.sensor.packets.reach, horizon):
        yield total
        total = total + hazard * oldest_noise
        oldest_noise = hazard * A @ oldest_noise @ A.T


def expected_error_covariances(task: Task, horizon: int) -> Iterator[Array]:
    """The error's covariance at the steps 0, 1, …, for the filter that knows which inputs acted.

    Each is a mean over seeded arrivals, unless `errors_are_exact`.
    """
    sensor = task.sensor
    assert sensor is not None
    if _has_closed_form(sensor):
        yield from least_error_covariances(task, horizon)
        return
    kalman = KalmanFilter(
        A=task.plant.A,
        B=task.plant.B,
        C=sensor.C,
        noise_cov=task.noise_cov,
        noise_std=sensor.noise_std,
        units=task.units.states,
        reach=sensor.packets.reach,
    )
    runs = max(_SAMPLED_NUMBERS // task.states**2, _FEWEST_RUNS)
    if _has_constant_delay(sensor):
        runs = 1
    later_ages = seeded_ages(sensor.network, steps=horizon, runs=runs, reach=sensor.packets.reach)
    first_age = np.zeros(runs, np.int64)
    # The covariances depend neither on what is measured nor on known inputs, so both are 0.
    y = np.zeros((runs, len(sensor.C)))
    no_input = np.zeros((runs, task.inputs))
    no_input_cov = np.zeros((runs, task.inputs, task.inputs))

    belief = kalman.prior(np.zeros(task.states), task.initial_cov, runs)
    previous_age = first_age
    for age in [first_age, *later_ages[:-1]]:
        belief = kalman.after_measurement(belief, y, age, fresh=age <= previous_age)
        yield kalman.covariance(belief).mean(axis=0)
        belief = kalman.after_input(belief, no_input, no_input_cov)
        previous_age = age
