"""Expected costs without sampling, by recursions on second moments.

They describe the linear model, and ignore input limits and crashes. This is what all such
recursions share; `loops.py` has one for each kind of controller.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from ncs_gym.checks import Array, InputError, as_integer
from ncs_gym.loop.task import EPISODE_STEPS, MAX_EPISODE_STEPS, Task
from ncs_gym.theory.augmented import TooLargeError
from ncs_gym.theory.laws import loop_units
from ncs_gym.theory.stability import MomentMap, UndecidedError

MAX_EXACT_STEPS = 10_000
STABLE_BELOW = 1 - 1e-7  # a radius closer to 1 cannot be told from 1
_PROVEN_ABOVE = 0.99  # repeated poles blur a radius, so one this close to 1 needs a proof
_ROUNDING = 1e-6  # of an episode's cost so far


def check_horizon(steps: int) -> int:
    if as_integer("the number of steps", steps, 1, MAX_EPISODE_STEPS) > MAX_EXACT_STEPS:
        raise TooLargeError(f"exact costs cover at most {MAX_EXACT_STEPS:,} steps, not {steps:,}")
    return steps


def start_moments(task: Task, gain: Array) -> Array:
    """E[z zᵀ] for z = gain·[x(0), 1]."""
    mean = np.append(task.initial_state, 1.0)
    moments = np.outer(mean, mean) + np.pad(task.initial_cov, (0, 1))
    return gain @ moments @ gain.T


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
    """E[z zᵀ; the mode] at step 0, where the loop's state z is [x, …, 1]."""
    _mode_shares: Array
    """How often each mode occurs in the long run."""
    time_varying = False

    @abstractmethod
    def _advance(self, moments: Array, step: int | None) -> tuple[Array, float]:
        """The next noise-free moments, and the step's expected cost. Step None is the long run."""

    @abstractmethod
    def _mean_step(self) -> Array:
        """The step on [x, …, 1], averaged over the modes."""

    def _units(self, mean_step: Array) -> Array:
        return loop_units(self._task, mean_step)

    def _add_noise(self, moments: Array) -> Array:
        n = self._task.states
        mode_probabilities = moments[:, -1:, -1:]
        moments[:, :n, :n] += mode_probabilities * self._task.noise_cov
        return moments

    def episode_cost(self, steps: int = EPISODE_STEPS) -> float:
        """The expected cost of an episode from the task's start."""
        moments = self._start
        total = 0.0
        with np.errstate(over="ignore", invalid="ignore"):
            for step in range(check_horizon(steps)):
                moments, cost = self._advance(moments, step)
                moments = self._add_noise(moments)
                total += cost
                if cost < -_ROUNDING * abs(total):
                    raise UndecidedError("rounding has swamped the expected cost")
        return max(total, 0.0) if math.isfinite(total) else math.inf

    @cached_property
    def _balanced(self) -> tuple[MomentMap, Array]:
        """The step without noise in balanced units, and the unit of each moment."""
        if self.time_varying:
            raise InputError("gains that change with time have no radius and no long-run cost")
        mean_step = self._mean_step()
        units = self._units(mean_step)
        moment_units = np.outer(units, units)

        def step(moments: Array) -> Array:
            next_moments, _ = self._advance(moments * moment_units, step=None)
            return next_moments / moment_units

        balanced_mean = mean_step * units / units[:, None]
        return MomentMap(step, balanced_mean, self._mode_shares, constant=True), moment_units

    @cached_property
    def spectral_radius(self) -> float:
        """The factor by which second moments grow a step in the long run, without noise."""
        moment_map, _ = self._balanced
        return moment_map.homogeneous().radius()

    @cached_property
    def stable(self) -> bool:
        """Whether the loop is mean-square stable."""
        moment_map, _ = self._balanced
        needs_proof = _PROVEN_ABOVE < self.spectral_radius < STABLE_BELOW
        if needs_proof and not moment_map.homogeneous().contracts():
            raise UndecidedError("the radius is close to 1, and no proof of stability was found")
        return self.spectral_radius < STABLE_BELOW

    def long_run_cost(self) -> float:
        """The expected cost a step once the start is forgotten; infinite if unstable."""
        if not self.stable:
            return math.inf
        moment_map, moment_units = self._balanced
        # The constant's moments are known. With the noise, they drive all the others.
        constant = np.zeros(self._start.shape)
        constant[:, -1, -1] = self._mode_shares
        source, _ = self._advance(constant, step=None)
        source = self._add_noise(source)
        source[:, -1, -1] = 0.0
        steady_moments = moment_map.solve(source / moment_units) * moment_units + constant
        _, cost = self._advance(steady_moments, step=None)
        return max(cost, 0.0)
