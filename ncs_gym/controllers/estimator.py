"""The one estimator: from a sensor's observations to those of the plain task.

`Estimator` does the work. `Estimated` puts it in front of a reference controller, and
`EstimatedState` in front of any other policy.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from ncs_gym.checks import Array, InputError
from ncs_gym.controllers.age_filter import AgeAwareController
from ncs_gym.controllers.base import Controller, Memory
from ncs_gym.controllers.target import Target
from ncs_gym.loop.observation import OBSERVATION_AGE
from ncs_gym.loop.task import Task
from ncs_gym.policies.transforms import Transform
from ncs_gym.theory import LinearLaw, age_law
from ncs_gym.theory.kalman import Belief, KalmanFilter

# The parts of an `Estimator`'s memory.
_BELIEF = slice(0, -2)
_MEASUREMENT_AGE = -2
_CANDIDATES = -1

_Estimator = TypeVar("_Estimator", bound="Estimator")


@dataclass(frozen=True)
class Estimator:
    """A Kalman filter that is told the inputs by the acknowledgements.

    Without them it takes the virtual control inputs: their mean as the input, and their variance as
    noise.

    Call `estimate` with each observation, and `sent` with each packet. Batches lie on the first
    axis. The fields are all arrays, so that a trained folder can hold them.
    """

    A: Array
    B: Array
    """The plant's input matrix, for inputs in action units."""
    C: Array
    noise_cov: Array
    sensor_noise_std: Array
    units: Array
    sensor_reach: Array
    start_mean: Array
    start_cov: Array
    age_law: Array
    due: Array
    """The observation's columns that hold the inputs which act at the ages 1, 2, …"""
    default_action: Array
    holds: Array
    acknowledged: Array
    # Older folders lack these.
    setpoints: Array | int = 0
    """How many numbers follow the ages, at an observation's end. They pass through."""
    low: Array | float = -1.0
    high: Array | float = 1.0

    @classmethod
    def of(cls: type[_Estimator], task: Task) -> _Estimator:
        sensor = task.sensor
        if sensor is None:
            raise InputError(
                "there is nothing to estimate: the env has no sensor_network, C or sensor_noise_std"
            )
        return cls(
            A=task.plant.A,
            B=task.plant.B * task.input_unit,
            C=sensor.C,
            noise_cov=task.noise_cov,
            sensor_noise_std=sensor.noise_std,
            units=task.units.states,
            sensor_reach=np.array(sensor.packets.reach),
            start_mean=task.initial_state,
            start_cov=task.initial_cov,
            age_law=age_law(task.network, task.packets.reach),
            due=task.due_columns,
            default_action=task.default_action.astype(np.float32),
            holds=np.array(task.packets.holds),
            acknowledged=np.array(task.acknowledge),
            setpoints=np.array(task.observation_layout.size_after(OBSERVATION_AGE)),
            low=task.action_range[0],
            high=task.action_range[1],
        )

    @cached_property
    def kalman(self) -> KalmanFilter:
        return KalmanFilter(
            A=self.A,
            B=self.B,
            C=self.C,
            noise_cov=self.noise_cov,
            noise_std=self.sensor_noise_std,
            units=self.units,
            reach=int(self.sensor_reach),
        )

    def age_column(self, observations: Array) -> int:
        """The column of the measurement's age. An acknowledged age stands before it."""
        return observations.shape[1] - 1 - int(self.setpoints)

    def first_memory(self, batch: int) -> Memory:
        """The memory at a start: the belief, the measurement's age (−1), and each age's input."""
        belief = self.kalman.prior(self.start_mean, self.start_cov, batch)
        measurement_age = np.full(batch, -1)
        candidates = np.tile(self.default_action.astype(np.float64), (batch, len(self.age_law), 1))
        return *belief, measurement_age, candidates

    def estimate(self, observations: Array, memory: Memory) -> tuple[Array, Memory]:
        """The plain task's observation, [x̂, η, any age and set-point], and the next memory."""
        belief = Belief(*memory[_BELIEF])
        previous_age = memory[_MEASUREMENT_AGE]
        candidates = memory[_CANDIDATES]
        outputs = len(self.C)
        y = observations[:, :outputs]
        age_column = self.age_column(observations)
        age = observations[:, age_column].astype(np.int64)

        input_mean, input_cov = self._last_input(observations, belief, candidates)
        belief = self.kalman.after_input(belief, input_mean, input_cov)
        # At an episode's first step no input has acted yet, so the lag stays 0.
        under_way = previous_age >= 0
        belief = belief._replace(lag=belief.lag * under_way)
        fresh = (age <= previous_age) | ~under_way
        belief = self.kalman.after_measurement(belief, y, age, fresh=fresh)

        passed_on = observations[:, outputs:age_column], observations[:, age_column + 1 :]
        plain = np.hstack([self.kalman.mean(belief), *passed_on])
        return plain, (*belief, age, candidates)

    def sent(self, packets: Array, observations: Array, memory: Memory) -> Memory:
        """The memory once `packets` are sent, with the input that acts now for each age."""
        m = len(self.default_action)
        if self.holds:
            when_empty = Belief(*memory[_BELIEF]).inputs[:, 0]
        else:
            when_empty = memory[_CANDIDATES][:, -1]
        newest = packets[:, :m].clip(self.low, self.high).astype(np.float32)
        candidates = np.hstack([newest, observations[:, self.due], when_empty])
        return *memory[:_CANDIDATES], candidates.reshape(len(packets), -1, m)

    def _last_input(
        self, observations: Array, belief: Belief, candidates: Array
    ) -> tuple[Array, Array]:
        """The mean and the covariance of the input that acted at the last step."""
        if self.acknowledged:
            acknowledged_age = observations[:, self.age_column(observations) - 1].astype(np.int64)
            known = candidates[np.arange(len(candidates)), acknowledged_age]
            return known, np.zeros((*known.shape, known.shape[1]))
        mean = np.einsum("a,bam->bm", self.age_law, candidates)
        deviations = (candidates - mean[:, None]) * np.sqrt(self.age_law)[:, None]
        # A held input is itself uncertain.
        share_held = self.holds * self.age_law[-1]
        held_cov = share_held * belief.input_covariances[:, 0]
        return mean, np.einsum("bam,ban->bmn", deviations, deviations) + held_cov


class Estimated(Controller):
    """A controller for the plain task, behind the estimator.

    Its memory is the estimator's, then the inner controller's. The estimator has the batch on the
    first axis and a controller on the last, hence the transposes.
    """

    def __init__(self, task: Task, inner: Controller) -> None:
        super().__init__(task)
        self.inner = inner
        self.estimator = Estimator.of(task)
        self._estimator_parts = len(self.estimator.first_memory(batch=1))

    @property
    def law(self) -> LinearLaw:
        raise InputError("a controller behind an estimator has no exact cost: use evaluate")

    def _first_memory(self, observations: Array) -> Memory:
        batch = observations.shape[1]
        inner_memory = self.inner._first_memory(np.zeros((self.inner.observation_size, batch)))
        estimator_columns = [part.T for part in self.estimator.first_memory(batch)]
        return *estimator_columns, *inner_memory

    def _act(self, observations: Array, memory: Memory, target: Target) -> tuple[Array, Memory]:
        estimator_memory = tuple(part.T for part in memory[: self._estimator_parts])
        inner_memory = memory[self._estimator_parts :]
        previous_age = estimator_memory[_MEASUREMENT_AGE]
        plain, estimator_memory = self.estimator.estimate(observations.T, estimator_memory)

        sensor = self.task.sensor
        if isinstance(self.inner, AgeAwareController) and sensor:
            # Only the step between two true states shows which input acted.
            age = estimator_memory[_MEASUREMENT_AGE]
            states_are_true = sensor.gives_the_state & (previous_age == 0) & (age == 0)
            packets, inner_memory = self.inner._act(plain.T, inner_memory, target, states_are_true)
        else:
            packets, inner_memory = self.inner._act(plain.T, inner_memory, target)

        estimator_memory = self.estimator.sent(packets.T, observations.T, estimator_memory)
        estimator_columns = [part.T for part in estimator_memory]
        return packets, (*estimator_columns, *inner_memory)


class EstimatedState(Estimator, Transform):
    """The estimator as a transform, for `wrappers.estimated_state` and for trained policies."""

    def see(self, inner: Array, steps: Array, memory: Memory | None) -> tuple[Array, Memory]:
        if memory is None or not steps.any():
            memory = self.first_memory(len(inner))
        elif not steps.all():
            starting = np.flatnonzero(steps == 0)
            memory = tuple(part.copy() for part in memory)
            for part, first in zip(memory, self.first_memory(len(starting)), strict=True):
                part[starting] = first
        plain, memory = self.estimate(inner, memory)
        return plain.astype(np.float32), memory

    def remember(self, packets: Array, inner: Array, memory: Memory) -> Memory:
        return self.sent(packets, inner, memory)
