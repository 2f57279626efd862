"""Expected costs without sampling, by recursions on second moments.

They describe the linear model, and ignore input limits and crashes.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
import scipy.linalg

from ncs_gym.checks import Array, InputError, as_integer
from ncs_gym.loop.task import EPISODE_STEPS, MAX_EPISODE_STEPS, Task
from ncs_gym.theory.augmented import AgeModel, TooLargeError, check_model_size
from ncs_gym.theory.laws import (
    AgeGains,
    Buffer,
    LinearLaw,
    OutputLaw,
    check_loop_size,
    first_augmented_state,
    loop_units,
)
from ncs_gym.theory.stability import MomentMap, UndecidedError
from ncs_gym.theory.true_age import age_chain, age_law, markov_chain

MAX_EXACT_STEPS = 10_000
STABLE_BELOW = 1 - 1e-7  # a radius closer to 1 cannot be told from 1
_PROVEN_ABOVE = 0.99  # repeated poles blur a radius, so one this close to 1 needs a proof


def check_horizon(steps: int) -> int:
    if as_integer("the number of steps", steps, 1, MAX_EPISODE_STEPS) > MAX_EXACT_STEPS:
        raise TooLargeError(f"exact costs cover at most {MAX_EXACT_STEPS:,} steps, not {steps:,}")
    return steps


def start_moments(task: Task, gain: Array) -> Array:
    """E[z zᵀ] for z = gain·[x(0), 1]."""
    mean = np.append(task.initial_state, 1.0)
    return gain @ (np.outer(mean, mean) + np.pad(task.initial_cov, (0, 1))) @ gain.T


class ClosedLoop(ABC):
    """What `closed_loop` returns: a loop's exact costs and stability, from its second moments.

    Raises:
        UndecidedError: From a figure that could not be computed accurately.

    Examples:
        >>> task = gym.make("NetworkedPendulum-v0", sequence_length=6).unwrapped.task
        >>> ncs_gym.theory.closed_loop(task, ncs_gym.theory.stationary_gains(task)).stable
        True
    """

    _task: Task
    _start: Array
    _mode_law: Array
    time_varying = False

    @abstractmethod
    def _advance(self, moments: Array, step: int | None) -> tuple[Array, float]:
        """The next moments without noise, and this step's expected cost. None is the long run."""

    @abstractmethod
    def _mean_step(self) -> Array:
        """The step on [x, …, 1], averaged over the modes."""

    def _units(self, mean: Array) -> Array:
        return loop_units(self._task, mean)

    def _add_noise(self, moments: Array) -> Array:
        n = self._task.states
        moments[:, :n, :n] += moments[:, -1:, -1:] * self._task.noise_cov
        return moments

    def episode_cost(self, steps: int = EPISODE_STEPS) -> float:
        """The expected cost of an episode from the task's start."""
        moments, total = self._start, 0.0
        with np.errstate(over="ignore", invalid="ignore"):
            for step in range(check_horizon(steps)):
                moments, cost = self._advance(moments, step)
                moments = self._add_noise(moments)
                total += cost
        return total if math.isfinite(total) else math.inf

    @cached_property
    def _balanced(self) -> tuple[MomentMap, Array]:
        """The step without noise in balanced units, and the unit of each moment."""
        if self.time_varying:
            raise InputError("gains that change with time have no radius and no long-run cost")
        mean = self._mean_step()
        units = self._units(mean)
        squares = np.outer(units, units)

        def step(moments: Array) -> Array:
            return self._advance(moments * squares, None)[0] / squares

        mean = mean * units / units[:, None]
        return MomentMap(step, mean, self._mode_law, constant=True), squares

    @cached_property
    def spectral_radius(self) -> float:
        """The factor by which second moments grow a step in the long run, without noise."""
        return self._balanced[0].homogeneous().radius()

    @cached_property
    def stable(self) -> bool:
        """Whether the loop is mean-square stable."""
        close = _PROVEN_ABOVE < self.spectral_radius < STABLE_BELOW
        if close and not self._balanced[0].homogeneous().contracts():
            raise UndecidedError("the radius is close to 1, and no proof of stability was found")
        return self.spectral_radius < STABLE_BELOW

    def long_run_cost(self) -> float:
        """The expected cost a step once the start is forgotten; infinite if unstable."""
        if not self.stable:
            return math.inf
        (step, squares), constant = self._balanced, np.zeros(self._start.shape)
        constant[:, -1, -1] = self._mode_law
        source = self._add_noise(self._advance(constant, None)[0])
        source[:, -1, -1] = 0.0
        return max(self._advance(step.solve(source / squares) * squares + constant, None)[1], 0.0)


def overwrite_covariance(late: Array) -> Array:
    """Of the events "the delay is at most i", from columns of the chances that it is not."""
    across = late.swapaxes(-1, -2)
    return np.minimum(late, across) * (1 - np.maximum(late, across))


class BufferLoop(ClosedLoop):
    """The loop on z = [x, b, memory, 1], where b is what will act if nothing newer arrives.

    A packet with delay d overwrites b from entry d on. That choice depends only on the network's
    state, so one small matrix for each state serves where the model on ψ needs S + 1 large ones.
    """

    def __init__(self, task: Task, law: LinearLaw) -> None:
        n, m, memory = task.states, task.inputs, len(law.update)
        check_loop_size(task, memory)
        buffer = Buffer(task)
        identity = np.eye(n + buffer.size + memory + 1)
        x, b, one = identity[:n], identity[n : n + buffer.size], identity[-1]
        seen, kept = np.vstack([x, identity[n + buffer.size :]]), buffer.kept(b, one)
        self._transitions, self._mode_law, late = markov_chain(task.network, task.packets.reach)
        late = np.repeat(late, m, axis=1)[:, :, None]
        # The overwritten buffer is kept + in_time ∘ change, with in_time[i] = (d ≤ i).
        self._change = buffer.padded(law.gain @ seen) - kept
        self._in_time_covariance = overwrite_covariance(late)
        self._spread = np.zeros((len(identity), len(kept)))
        self._spread[:n, :m] = task.plant.B * task.max_input
        self._spread[n : n + buffer.size] = buffer.shifted(np.eye(len(kept)))
        self._mean_steps = np.vstack([task.plant.A @ x, 0 * b, law.update @ seen, one])
        self._mean_steps = self._mean_steps + self._spread @ (kept + (1 - late) * self._change)
        R = task.R * np.outer(task.max_input, task.max_input)
        sent, held = (law.gain @ seen)[:m], kept[:m]
        inputs = (1 - late[:, :1]) * (sent.T @ R @ sent) + late[:, :1] * (held.T @ R @ held)
        self._costs = task.dt * (x.T @ task.Q @ x + inputs)
        first = np.eye(n + 1)
        start = start_moments(task, np.vstack([first[:n], buffer.first(), law.start, first[n]]))
        self._task, self._start = task, self._mode_law[:, None, None] * start
        self._own_units = isinstance(law, OutputLaw)

    def _units(self, mean: Array) -> Array:
        if not self._own_units:
            return super()._units(mean)
        # A user's controller has states of any size, so the loop itself is balanced.
        units = scipy.linalg.matrix_balance(mean[:-1, :-1], False, separate=True)[1][0]
        return np.append(units, 1 / (np.abs(mean[:-1, -1] / units).max() or 1.0))

    def _mean_step(self) -> Array:
        return np.tensordot(self._mode_law, self._mean_steps, 1)

    def _advance(self, moments: Array, step: int | None) -> tuple[Array, float]:
        scatter = self._in_time_covariance * (self._change @ moments @ self._change.T)
        following = self._mean_steps @ moments @ self._mean_steps.swapaxes(1, 2)
        following += self._spread @ scatter @ self._spread.T
        mixed = self._transitions.T @ following.reshape(len(moments), -1)
        return mixed.reshape(moments.shape), float(np.vdot(self._costs, moments))


class AgeLoop(ClosedLoop):
    """The loop on [ψ, 1], with X[i] = E[z zᵀ; the previous age is i]."""

    def __init__(self, task: Task, gains: AgeGains) -> None:
        check_model_size(task.states, task.inputs, task.packets)
        self._task, self._gains = task, gains
        self._model = AgeModel(task, age_chain(task.network, task.packets.reach))
        self.time_varying = gains.horizon is not None
        self._mode_law = age_law(task.network, task.packets.reach)
        self._start = np.zeros((len(self._mode_law), self._model.size, self._model.size))
        self._start[task.first_age] = start_moments(task, first_augmented_state(task))

    def _mean_step(self) -> Array:
        return self._model.mean_step(self._gains.at(0))

    def _advance(self, moments: Array, step: int | None) -> tuple[Array, float]:
        gains = self._gains.at(step or 0)
        cross = gains @ moments
        joint = np.block([[moments, cross.swapaxes(1, 2)], [cross, cross @ gains.swapaxes(1, 2)]])
        joint = np.tensordot(self._model.transitions.T, joint, 1)
        following = self._model.push(joint)
        # Rounding leaves a skew part, on which this recursion need not be stable.
        following = (following + following.swapaxes(1, 2)) / 2
        return following, float(np.vdot(self._model.costs, joint))
