"""Analytic policy gradient: a neural policy from scratch, by the gradient of the episodes' cost."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ncs_gym.agents.actor import Actor, OddNetwork
from ncs_gym.checks import Array, InputError, check_names
from ncs_gym.controllers.estimator import EstimatedState
from ncs_gym.envs.seeds import episode_keys
from ncs_gym.learning.gradients import Act, Unrolled, unroll
from ncs_gym.learning.recipes import RECIPES, Recipe
from ncs_gym.learning.taped_estimator import BehindEstimator
from ncs_gym.loop.task import Task
from ncs_gym.user_envs.scenario import Scenario

_FIRST_HORIZON, _GROWING_SHARE = 20, 1 / 3
_FINAL_RATE = 0.02  # of the first


class ApgLearner:
    """The episodes grow to their full length over the first third, and end at the LQR value.

    The loss is the mean of log(1 + cost / scale), which keeps a falling episode from drowning the
    others. With a sensor link the policy stands behind the estimator.
    """

    def __init__(self, recipe: Recipe, scenario: Scenario, budget: int, seed: int) -> None:
        if recipe.wrappers:
            raise InputError("APG learns on the plain observation: leave the wrappers out")
        defaults = RECIPES["apg"].parameters
        check_names("parameter of APG", recipe.parameters, [*defaults, "tensorboard_log"])
        self._settings = defaults | recipe.parameters
        self._task, self._horizon = scenario.task, scenario.horizon
        self._budget, self._episodes, self.steps = budget, recipe.envs, 0
        task = self._task
        self._estimator = EstimatedState.of(task) if task.sensor else None
        sizes = _Sizes.of(task, self._horizon)
        self._cost_scale = self._settings["cost_scale"] * sizes.cost
        self._value = torch.from_numpy(task.lqr_values)
        self._policy = _Policy(task.without_sensor, sizes, self._settings["hidden"], seed)
        self._optimiser = torch.optim.Adam(self._policy.parameters(), betas=(0.8, 0.95))
        self._logger: Any = None

    def set_logger(self, logger: Any) -> None:
        self._logger = logger

    def learn_until(
        self, steps: int, seed: int, env_seed: int, on_step: Callable[[int], None]
    ) -> None:
        while self.steps < steps:
            done = self.steps / self._budget
            growth = (self._horizon / _FIRST_HORIZON) ** (min(done / _GROWING_SHARE, 1) - 1)
            horizon = min(round(self._horizon * growth), self._horizon)
            loss = self._loss(episode_keys(env_seed, self._episodes), horizon)
            self._optimiser.zero_grad()
            loss.backward()
            if torch.nn.utils.clip_grad_norm_(
                self._policy.parameters(), self._settings["clip"]
            ).isfinite():
                self._optimiser.param_groups[0]["lr"] = self._rate(1 - done)
                self._optimiser.step()
            env_seed += self._episodes
            self.steps += horizon * self._episodes
            if self._logger is not None:
                self._logger.record("train/loss", loss.item())
                self._logger.dump(self.steps)
            on_step(self.steps)

    def _rate(self, remaining: float) -> float:
        rate = self._settings["learning_rate"]
        return rate(remaining) if callable(rate) else rate * _FINAL_RATE ** (1 - remaining)

    def episodes(self, keys: Array, horizon: int) -> Unrolled:
        act = self._policy.acting()
        if self._estimator is not None:
            act = BehindEstimator(self._estimator, act, len(keys))
        return unroll(act, torch.empty(0), self._task, keys, horizon)

    def _loss(self, keys: Array, horizon: int) -> torch.Tensor:
        costs, last, crashed = self.episodes(keys, horizon)
        # A crash's own cost has no gradient, and would only dim that of its episode.
        costs = costs - torch.from_numpy(crashed * self._task.crash_cost)
        costs = costs + (last @ self._value * last).sum(dim=1)
        return torch.log1p(costs / self._cost_scale).mean()

    def actor(self) -> Actor:
        arrays = (part.detach().numpy().copy() for part in self._policy.in_env_units())
        return Actor([self._estimator] if self._estimator else [], [OddNetwork(*arrays)])

    def checkpoint(self) -> dict[str, Any]:
        parts = {"policy": self._policy.state_dict(), "optimiser": self._optimiser.state_dict()}
        return {"steps": self.steps, **parts}

    def restore(self, checkpoint: dict[str, Any]) -> None:
        self.steps = checkpoint["steps"]
        self._policy.load_state_dict(checkpoint["policy"])
        self._optimiser.load_state_dict(checkpoint["optimiser"])


@dataclass(frozen=True)
class _Sizes:
    """Typical sizes under LQR without a network. They serve as units, and as nothing else."""

    states: Array
    actions: Array
    cost: float

    @classmethod
    def of(cls, task: Task, horizon: int) -> "_Sizes":
        K, closed = task.lqr_gain, task.plant.A - task.plant.B @ task.lqr_gain
        moments = np.outer(task.initial_state, task.initial_state) + task.initial_cov
        total = np.zeros(moments.shape)
        for _ in range(horizon):
            total, moments = total + moments, closed @ moments @ closed.T + task.noise_cov
        states, inputs = (
            np.sqrt(own.diagonal().clip(0) / horizon) for own in (total, K @ total @ K.T)
        )
        cost = task.dt * float(np.vdot(task.Q + K.T @ task.R @ K, total))
        actions = np.where(inputs > 0, inputs / task.max_input, 1.0).clip(max=1)
        return cls(np.where(states > 0, states, 1.0), actions, cost or 1.0)


class _Policy(torch.nn.Module):
    """An `OddNetwork` in scaled units, whose output starts at 0."""

    def __init__(self, task: Task, sizes: _Sizes, hidden: int, seed: int) -> None:
        super().__init__()
        # The inputs in η are many and alike, so each counts for less.
        pending = np.resize(sizes.actions, task.pending_size) * math.sqrt(task.sequence_length)
        seen = np.concatenate([sizes.states, pending, [task.packets.reach] * task.acknowledge])
        self._seen = torch.tensor(seen, dtype=torch.float32)
        self._sent = torch.tensor(np.resize(sizes.actions, task.packet_size), dtype=torch.float32)
        self._has_offset = bool(task.default_input.any())
        generator, size = torch.Generator().manual_seed(seed), len(seen)
        self.linear = torch.nn.Parameter(torch.zeros(task.packet_size, size))
        self.weight = torch.nn.Parameter(torch.randn(hidden, size, generator=generator) / size**0.5)
        self.bias = torch.nn.Parameter(0.5 * torch.randn(hidden, generator=generator))
        self.output = torch.nn.Parameter(torch.zeros(task.packet_size, hidden))
        self.offset = torch.nn.Parameter(torch.zeros(task.packet_size))

    def in_env_units(self) -> tuple[torch.Tensor, ...]:
        sent = self._sent[:, None]
        linear, offset = (
            sent * self.linear / self._seen,
            self._sent * self.offset * self._has_offset,
        )
        return linear, self.weight / self._seen, self.bias, sent * self.output / 2, offset

    def acting(self) -> Act:
        linear, weight, bias, output, offset = self.in_env_units()
        # The two halves of each odd unit, as one layer.
        weight, bias, output = (
            weight.repeat(2, 1).T,
            torch.cat([bias, -bias]),
            output.repeat(1, 2).T,
        )
        linear = linear.T

        def act(observations: torch.Tensor) -> torch.Tensor:
            hidden = torch.addmm(bias, observations, weight).tanh()
            return torch.addmm(torch.addmm(offset, observations, linear), hidden, output)

        return act
