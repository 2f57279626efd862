"""The one estimator: from a sensor's observations to those of the plain task."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ncs_gym.checks import Array, InputError
from ncs_gym.controllers.age_filter import AgeAwareController
from ncs_gym.controllers.base import Controller, Memory, clip_actions
from ncs_gym.loop.actuator import due_now
from ncs_gym.loop.task import Task
from ncs_gym.networks.link import input_rows
from ncs_gym.policies.transforms import Transform
from ncs_gym.theory import LinearLaw, age_law
from ncs_gym.theory.kalman import Belief, KalmanFilter


@dataclass(frozen=True)
class Estimator:
    """A Kalman filter that is told the inputs by the acknowledgements or, without them, takes the
    virtual control inputs: their mean as the input, and their variance as noise.

    Call `estimate` with each observation, and `sent` with each packet. Batches lie on the first
    axis. The fields are all arrays, so that a trained folder can hold them.
    """

    A: Array
    B: Array
    """In action units."""
    C: Array
    noise_cov: Array
    sensor_noise_std: Array
    units: Array
    sensor_reach: Array
    start_mean: Array
    start_cov: Array
    age_law: Array
    due: Array
    """Where in the observation the inputs lie that act at the ages 1, 2, …"""
    default_action: Array
    holds: Array
    acknowledged: Array

    @classmethod
    def of(cls, task: Task) -> Any:
        if (sensor := task.sensor) is None:
            raise InputError(
                "there is nothing to estimate: the env has no sensor_network, C or sensor_noise_std"
            )
        return cls(
            A=task.plant.A,
            B=task.plant.B * task.max_input,
            C=sensor.C,
            noise_cov=task.noise_cov,
            sensor_noise_std=sensor.noise_std,
            units=task.units.states,
            sensor_reach=np.array(sensor.packets.reach),
            start_mean=task.initial_state,
            start_cov=task.initial_cov,
            age_law=age_law(task.network, task.packets.reach),
            due=task.outputs + input_rows(due_now(task.packets), task.inputs),
            default_action=clip_actions(task.default_action),
            holds=np.array(task.packets.holds),
            acknowledged=np.array(task.acknowledge),
        )

    @cached_property
    def kalman(self) -> KalmanFilter:
        noises = self.noise_cov, self.sensor_noise_std
        return KalmanFilter(self.A, self.B, self.C, *noises, self.units, int(self.sensor_reach))

    def first_memory(self, batch: int) -> Memory:
        """The belief, then the measurement's age (−1 before any), and the input for each age."""
        candidates = np.tile(self.default_action.astype(np.float64), (batch, len(self.age_law), 1))
        return (
            *self.kalman.prior(self.start_mean, self.start_cov, batch),
            np.full(batch, -1),
            candidates,
        )

    def estimate(self, observations: Array, memory: Memory) -> tuple[Array, Memory]:
        """[x̂, η] and the acknowledged age, if any; and the memory."""
        belief, (before, candidates) = Belief(*memory[:-2]), memory[-2:]
        going_on, age = before >= 0, observations[:, -1].astype(np.int64)
        mean, covariance = self._last_input(observations, belief, candidates)
        belief = self.kalman.after_input(belief, mean, covariance)
        belief = belief._replace(lag=belief.lag * going_on)
        y, fresh = observations[:, : len(self.C)], (age <= before) | ~going_on
        belief = self.kalman.after_measurement(belief, y, age, fresh)
        plain = np.hstack([self.kalman.mean(belief), observations[:, len(self.C) : -1]])
        return plain, (*belief, age, candidates)

    def sent(self, packets: Array, observations: Array, memory: Memory) -> Memory:
        batch, m = len(packets), len(self.default_action)
        last = Belief(*memory[:-2]).inputs[:, 0] if self.holds else memory[-1][:, -1]
        candidates = np.hstack([clip_actions(packets[:, :m]), observations[:, self.due], last])
        return *memory[:-1], candidates.reshape(batch, -1, m)

    def _last_input(
        self, observations: Array, belief: Belief, candidates: Array
    ) -> tuple[Array, Array]:
        if self.acknowledged:
            known = candidates[np.arange(len(candidates)), observations[:, -2].astype(np.int64)]
            return known, np.zeros((*known.shape, known.shape[1]))
        mean = np.einsum("a,bam->bm", self.age_law, candidates)
        spread = (candidates - mean[:, None]) * np.sqrt(self.age_law)[:, None]
        held = self.holds * self.age_law[-1] * belief.input_covariances[:, 0]
        return mean, np.einsum("bam,ban->bmn", spread, spread) + held


class Estimated(Controller):
    """A controller for the plain task, behind the estimator."""

    def __init__(self, task: Task, inner: Controller) -> None:
        super().__init__(task)
        self.inner, self.estimator = inner, Estimator.of(task)
        self._parts = len(self.estimator.first_memory(1))

    @property
    def law(self) -> LinearLaw:
        raise InputError("a controller behind an estimator has no exact cost: use evaluate")

    def _first_memory(self, observations: Array) -> Memory:
        batch = observations.shape[1]
        inner = self.inner._first_memory(np.zeros((self.inner.observation_size, batch)))
        return *(part.T for part in self.estimator.first_memory(batch)), *inner

    def _act(self, observations: Array, memory: Memory) -> tuple[Array, Memory]:
        own, inner = tuple(part.T for part in memory[: self._parts]), memory[self._parts :]
        age_before = own[-2]
        plain, own = self.estimator.estimate(observations.T, own)
        if isinstance(self.inner, AgeAwareController) and self.task.sensor:
            # Only the step between two true states shows which input acted.
            true = self.task.sensor.gives_the_state & (age_before == 0) & (observations[-1] == 0)
            packets, inner = self.inner._act(plain.T, inner, true)
        else:
            packets, inner = self.inner._act(plain.T, inner)
        own = self.estimator.sent(packets.T, observations.T, own)
        return packets, (*(part.T for part in own), *inner)


class EstimatedState(Estimator, Transform):
    def see(self, inner: Array, steps: Array, memory: Any) -> tuple[Array, Any]:
        if memory is None or not steps.any():
            memory = self.first_memory(len(inner))
        elif not steps.all():
            memory, starts = tuple(part.copy() for part in memory), np.flatnonzero(steps == 0)
            for part, first in zip(memory, self.first_memory(len(starts)), strict=True):
                part[starts] = first
        plain, memory = self.estimate(inner, memory)
        return plain.astype(np.float32), memory

    def remember(self, packets: Array, inner: Array, memory: Any) -> Any:
        return self.sent(packets, inner, memory)
