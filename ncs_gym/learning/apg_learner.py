"""Analytic policy gradient: a neural policy from scratch, by the gradient of the episodes' cost."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from stable_baselines3.common.logger import Logger

from ncs_gym.agents.actor import Actor, OddNetwork
from ncs_gym.checks import Array, InputError, check_names
from ncs_gym.controllers.estimator import EstimatedState
from ncs_gym.envs.seeds import episode_keys
from ncs_gym.learning.gradients import Act, Unrolled, unroll
from ncs_gym.learning.recipes import RECIPES, Recipe
from ncs_gym.learning.taped_estimator import BehindEstimator
from ncs_gym.loop.observation import AGE, OBSERVATION, PENDING, SETPOINT
from ncs_gym.loop.task import Task
from ncs_gym.user_envs.scenario import Scenario

_FIRST_HORIZON = 20
_GROWING_SHARE = 1 / 3  # of the run, over which the episodes grow
_FINAL_RATE = 0.02  # of the first learning rate
_ADAM_BETAS = (0.8, 0.95)


class ApgLearner:
    """Descends the gradient of a batch of episodes' costs, each ended with the LQR value.

    The episodes grow to their full length over the run's first third. The loss is the mean of
    log(1 + cost / scale), which keeps a falling episode from drowning the others. With a sensor
    link the policy stands behind the estimator.
    """

    def __init__(self, recipe: Recipe, scenario: Scenario, budget: int, seed: int) -> None:
        if recipe.wrappers:
            raise InputError("APG learns on the plain observation: leave the wrappers out")
        defaults = RECIPES["apg"].parameters
        check_names("parameter of APG", recipe.parameters, [*defaults, "tensorboard_log"])
        self._settings = defaults | recipe.parameters
        task = scenario.task
        self._task = task
        self._horizon = scenario.horizon
        self._budget = budget
        self._batch_size = recipe.envs
        self.steps = 0

        self._estimator = EstimatedState.of(task) if task.sensor else None
        sizes = _TypicalSizes.of(task, self._horizon)
        self._cost_scale = self._settings["cost_scale"] * sizes.cost
        self._lqr_values = torch.from_numpy(task.lqr_values)
        self._policy = _Policy(
            task.without_sensor, sizes, hidden=self._settings["hidden"], seed=seed
        )
        self._optimiser = torch.optim.Adam(self._policy.parameters(), betas=_ADAM_BETAS)
        self._logger: Logger | None = None

    def set_logger(self, logger: Logger) -> None:
        self._logger = logger

    def learn_until(
        self, steps: int, seed: int, env_seed: int, on_step: Callable[[int], None]
    ) -> None:
        while self.steps < steps:
            share_done = self.steps / self._budget
            horizon = self._horizon_at(share_done)
            loss = self._loss(episode_keys(env_seed, self._batch_size), horizon)

            self._optimiser.zero_grad()
            loss.backward()
            norm = torch.nn.utils.clip_grad_norm_(self._policy.parameters(), self._settings["clip"])
            if norm.isfinite():
                self._optimiser.param_groups[0]["lr"] = self._learning_rate(1 - share_done)
                self._optimiser.step()

            env_seed += self._batch_size
            self.steps += horizon * self._batch_size
            if self._logger is not None:
                self._logger.record("train/loss", loss.item())
                self._logger.dump(self.steps)
            on_step(self.steps)

    def _horizon_at(self, share_done: float) -> int:
        """The episodes' length, which grows geometrically from `_FIRST_HORIZON` to the env's."""
        grown = min(share_done / _GROWING_SHARE, 1)
        share_of_horizon = (self._horizon / _FIRST_HORIZON) ** (grown - 1)
        return min(round(self._horizon * share_of_horizon), self._horizon)

    def _learning_rate(self, remaining: float) -> float:
        rate = self._settings["learning_rate"]
        if callable(rate):
            return rate(remaining)
        return rate * _FINAL_RATE ** (1 - remaining)

    def episodes(self, keys: Array, horizon: int) -> Unrolled:
        act = self._policy.acting()
        if self._estimator is not None:
            act = BehindEstimator(self._estimator, act, batch=len(keys))
        return unroll(act, like=torch.empty(0), task=self._task, keys=keys, steps=horizon)

    def _loss(self, keys: Array, horizon: int) -> torch.Tensor:
        costs, last_states, crashed = self.episodes(keys, horizon)
        # A crash's own cost has no gradient, and would only dim that of its episode.
        costs = costs - torch.from_numpy(crashed * self._task.crash_cost)
        costs_to_go = (last_states @ self._lqr_values * last_states).sum(dim=1)
        return torch.log1p((costs + costs_to_go) / self._cost_scale).mean()

    def actor(self) -> Actor:
        arrays = [tensor.detach().numpy().copy() for tensor in self._policy.in_env_units()]
        transforms = [self._estimator] if self._estimator else []
        return Actor(transforms, [OddNetwork(*arrays)])

    def checkpoint(self) -> dict[str, Any]:
        return {
            "steps": self.steps,
            "policy": self._policy.state_dict(),
            "optimiser": self._optimiser.state_dict(),
        }

    def restore(self, checkpoint: dict[str, Any]) -> None:
        self.steps = checkpoint["steps"]
        self._policy.load_state_dict(checkpoint["policy"])
        self._optimiser.load_state_dict(checkpoint["optimiser"])


@dataclass(frozen=True)
class _TypicalSizes:
    """The sizes of states, actions and cost under LQR without a network. They are only units."""

    states: Array
    actions: Array
    cost: float

    @classmethod
    def of(cls, task: Task, horizon: int) -> "_TypicalSizes":
        K = task.lqr_gain
        closed_loop = task.plant.A - task.plant.B @ K
        moments = np.outer(task.initial_state, task.initial_state) + task.initial_cov
        summed_moments = np.zeros(moments.shape)
        for _ in range(horizon):
            summed_moments = summed_moments + moments
            moments = closed_loop @ moments @ closed_loop.T + task.noise_cov

        states = _root_mean_square(summed_moments, horizon)
        inputs = _root_mean_square(K @ summed_moments @ K.T, horizon)
        if task.has_signals:
            errors, targets = _response_to_signals(task, horizon)
            summed_moments += errors @ errors.T
            response = targets + np.vstack([errors, -K @ errors])
            sizes = _root_mean_square(response @ response.T, horizon)
            states = np.hypot(states, sizes[: task.states])
            inputs = np.hypot(inputs, sizes[task.states :])
        cost = task.dt * float(np.vdot(task.Q + K.T @ task.R @ K, summed_moments))
        # What never moves gets the unit 1.
        return cls(
            states=np.where(states > 0, states, 1.0),
            actions=np.where(inputs > 0, inputs / task.input_unit, 1.0).clip(max=1),
            cost=cost or 1.0,
        )


def _response_to_signals(task: Task, horizon: int) -> tuple[Array, Array]:
    """The errors x − xᵣ under LQR from rest, and the targets [xᵣ, uᵣ], with a column a step."""
    steps = np.arange(horizon)
    n, m = task.plant.B.shape
    targets = task.tracking.targets.at(steps) if task.tracking else np.zeros((n + m, horizon))
    loads = task.loads.at(steps) if task.loads else np.zeros((m, horizon))
    errors = np.empty((n, horizon))
    state = np.zeros(n)
    for step in steps:
        errors[:, step] = state - targets[:n, step]
        inputs = targets[n:, step] - task.lqr_gain @ errors[:, step] + loads[:, step]
        state = task.plant.A @ state + task.plant.B @ inputs
    return errors, targets


def _root_mean_square(summed_moments: Array, steps: int) -> Array:
    return np.sqrt(summed_moments.diagonal().clip(0) / steps)


class _Weights(NamedTuple):
    """The fields of an `OddNetwork`, in their order."""

    linear: torch.Tensor
    weight: torch.Tensor
    bias: torch.Tensor
    output: torch.Tensor
    offset: torch.Tensor


class _Policy(torch.nn.Module):
    """An `OddNetwork` in scaled units, whose output starts at 0."""

    def __init__(self, task: Task, sizes: _TypicalSizes, hidden: int, seed: int) -> None:
        super().__init__()
        # The inputs in η are many and alike, so each counts for less.
        pending = np.resize(sizes.actions, task.pending_size) * math.sqrt(task.sequence_length)
        units = {OBSERVATION: sizes.states, PENDING: pending, AGE: np.array(task.packets.reach)}
        if task.tracking:
            units[SETPOINT] = np.abs(task.tracking.matrix) @ sizes.states
        observation_units = task.observation_layout.filled(1.0, units)
        action_units = np.resize(sizes.actions, task.packet_size)
        self._observation_units = torch.tensor(observation_units, dtype=torch.float32)
        self._action_units = torch.tensor(action_units, dtype=torch.float32)
        is_symmetric = task.has_even_limits and not (task.default_input.any() or task.loads)
        self._offset_factor = 0.0 if is_symmetric else 1.0

        generator = torch.Generator().manual_seed(seed)
        size = len(observation_units)
        # Checkpoints depend on the names and the order of these.
        self.linear = torch.nn.Parameter(torch.zeros(task.packet_size, size))
        self.weight = torch.nn.Parameter(torch.randn(hidden, size, generator=generator) / size**0.5)
        self.bias = torch.nn.Parameter(0.5 * torch.randn(hidden, generator=generator))
        self.output = torch.nn.Parameter(torch.zeros(task.packet_size, hidden))
        self.offset = torch.nn.Parameter(torch.zeros(task.packet_size))

    def in_env_units(self) -> _Weights:
        row_units = self._action_units[:, None]
        return _Weights(
            linear=row_units * self.linear / self._observation_units,
            weight=self.weight / self._observation_units,
            bias=self.bias,
            output=row_units * self.output / 2,
            offset=self._action_units * self.offset * self._offset_factor,
        )

    def acting(self) -> Act:
        weights = self.in_env_units()
        # The two halves of each odd unit, as one layer.
        weight = weights.weight.repeat(2, 1).T
        bias = torch.cat([weights.bias, -weights.bias])
        output = weights.output.repeat(1, 2).T
        linear = weights.linear.T
        offset = weights.offset

        def act(observations: torch.Tensor) -> torch.Tensor:
            hidden = torch.addmm(bias, observations, weight).tanh()
            affine = torch.addmm(offset, observations, linear)
            return torch.addmm(affine, hidden, output)

        return act
