"""Expected costs without sampling, by recursions on second moments.

They describe the linear model with independent delays, and ignore input limits and crashes.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import gmres

from ncs_gym.checks import Array, InputError, as_integer
from ncs_gym.system.task import EPISODE_STEPS, MAX_EPISODE_STEPS, Task
from ncs_gym.theory.age import late_probabilities, stationary_age_law
from ncs_gym.theory.augmented import AgeModel, TooLargeError
from ncs_gym.theory.laws import AgeGains, LinearLaw, check_loop_size, first_augmented_state
from ncs_gym.theory.stability import as_operator, krylov_plan, moment_map_radius, repeated

MAX_EXACT_STEPS = 10_000
STABLE_BELOW = 1 - 1e-7  # a radius closer to 1 cannot be told from 1


def check_horizon(steps: int) -> int:
    if as_integer("the number of steps", steps, 1, MAX_EPISODE_STEPS) > MAX_EXACT_STEPS:
        raise TooLargeError(f"exact costs cover at most {MAX_EXACT_STEPS:,} steps, not {steps:,}")
    return steps


def start_moments(task: Task, gain: Array) -> Array:
    """E[z zᵀ] for z = gain·[x(0), 1]."""
    mean = np.append(task.initial_state, 1.0)
    variances = np.append(task.initial_spread**2 / 3, 0.0)
    return gain @ (np.outer(mean, mean) + np.diag(variances)) @ gain.T


class ClosedLoop(ABC):
    """A loop's second moments X, one matrix for each mode, of a state [x, …, 1]."""

    _task: Task
    _start: Array
    _mode_law: Array
    time_varying = False

    @abstractmethod
    def _advance(self, moments: Array, step: int) -> tuple[Array, float]:
        """The next moments without noise, and this step's expected cost."""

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
    def spectral_radius(self) -> float:
        """The factor by which second moments grow a step in the long run, without noise."""
        if self.time_varying:
            raise InputError("gains that change with time have no radius and no long-run cost")
        modes, size, _ = self._start.shape

        def step(moments: Array) -> Array:
            padded = np.zeros(self._start.shape)
            padded[:, :-1, :-1] = moments
            return self._advance(padded, 0)[0][:, :-1, :-1]

        return moment_map_radius(step, np.tile(np.eye(size - 1), (modes, 1, 1)))

    @property
    def stable(self) -> bool:
        """Whether the loop is mean-square stable."""
        return self.spectral_radius < STABLE_BELOW

    def long_run_cost(self) -> float:
        """The expected cost a step once the start is forgotten; infinite if unstable."""
        if not self.stable:
            return math.inf
        constant = np.zeros(self._start.shape)
        constant[:, -1, -1] = self._mode_law

        def step(moments: Array) -> Array:
            moments = self._advance(moments, 0)[0]
            moments[:, -1, -1] = 0.0
            return moments

        source = self._add_noise(self._advance(constant, 0)[0])
        source[:, -1, -1] = 0.0
        vectors, stride = krylov_plan(source.size, 100)
        # X = T X + W implies X = Tᵏ X + (W + T W + … + Tᵏ⁻¹ W).
        gathered = repeated(lambda moments: step(moments) + source, stride - 1, source)
        operator = as_operator(lambda X: X - repeated(step, stride, X), source.shape)
        settled, failed = gmres(
            operator,
            gathered.ravel(),
            rtol=1e-9,
            restart=vectors,
            maxiter=20_000 // (vectors * stride),
        )
        return math.nan if failed else self._advance(settled.reshape(source.shape) + constant, 0)[1]


class _BufferLoop(ClosedLoop):
    """The loop on z = [x, b, memory, 1], where b is what will act if nothing newer arrives.

    A packet with delay d overwrites b from entry d on. That choice is independent from step to
    step, so one small matrix serves where the model on ψ needs S + 1 large ones.
    """

    def __init__(self, task: Task, law: LinearLaw) -> None:
        n, m, memory = task.states, task.inputs, len(law.update)
        check_loop_size(task, memory)
        buffered = task.packet_size - m
        identity = np.eye(n + buffered + memory + 1)
        x, b, one = identity[:n], identity[n : n + buffered], identity[-1]
        seen = np.vstack([x, identity[n + buffered :]])
        kept = np.vstack([b, np.outer(task.default_action, one)])
        late = np.repeat(late_probabilities(task.network.delay_law, task.sequence_length), m)
        # The overwritten buffer is kept + in_time ∘ change, with in_time[i] = (d ≤ i).
        self._change = law.gain @ seen - kept
        mean = kept + (1 - late)[:, None] * self._change
        self._in_time_covariance = np.minimum.outer(late, late) * (1 - np.maximum.outer(late, late))
        self._spread = np.zeros((len(identity), task.packet_size))
        self._spread[:n, :m] = task.plant.B * task.max_input
        self._spread[n : n + buffered, m:] = np.eye(buffered)
        self._mean_step = np.vstack([task.plant.A @ x, 0 * b, law.update @ seen, one])
        self._mean_step += self._spread @ mean
        R = task.R * np.outer(task.max_input, task.max_input)
        sent, held = (law.gain @ seen)[:m], kept[:m]
        inputs = (1 - late[0]) * sent.T @ R @ sent + late[0] * held.T @ R @ held
        self._costs = task.dt * (x.T @ task.Q @ x + inputs)
        first = np.eye(n + 1)
        plan = task.first_actions(task.sequence_length - 1)
        self._start = start_moments(task, np.vstack([first[:n], plan, law.start, first[n]]))[None]
        self._task, self._mode_law = task, np.ones(1)

    def _advance(self, moments: Array, step: int) -> tuple[Array, float]:
        X = moments[0]
        scatter = self._in_time_covariance * (self._change @ X @ self._change.T)
        following = (
            self._mean_step @ X @ self._mean_step.T + self._spread @ scatter @ self._spread.T
        )
        return following[None], float(np.vdot(self._costs, X))


class _AgeLoop(ClosedLoop):
    """The loop on [ψ, 1], with X[i] = E[z zᵀ; the previous age is i]."""

    def __init__(self, task: Task, gains: AgeGains) -> None:
        self._task, self._gains, self._model = task, gains, AgeModel(task)
        self.time_varying = gains.horizon is not None
        self._mode_law = stationary_age_law(task.network.delay_law, task.sequence_length)
        self._start = np.zeros((len(self._mode_law), self._model.size, self._model.size))
        self._start[task.first_age] = start_moments(task, first_augmented_state(task))

    def _advance(self, moments: Array, step: int) -> tuple[Array, float]:
        gains = self._gains.at(step)
        cross = gains @ moments
        joint = np.block([[moments, cross.swapaxes(1, 2)], [cross, cross @ gains.swapaxes(1, 2)]])
        joint = np.tensordot(self._model.transitions.T, joint, 1)
        following = self._model.push(joint)
        # Rounding leaves a skew part, on which this recursion need not be stable.
        following = (following + following.swapaxes(1, 2)) / 2
        return following, float(np.vdot(self._model.costs, joint))


def closed_loop(task: Task, law: LinearLaw | AgeGains) -> ClosedLoop:
    """The task's linear model under a controller's `law`."""
    return _AgeLoop(task, law) if isinstance(law, AgeGains) else _BufferLoop(task, law)
