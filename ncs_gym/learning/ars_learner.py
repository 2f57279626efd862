"""A linear policy by sb3-contrib's Augmented Random Search, with its candidates in one batch."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from sb3_contrib import ARS
from stable_baselines3.common.callbacks import CallbackList
from stable_baselines3.common.logger import Logger

from ncs_gym.agents.actor import Actor, Layer
from ncs_gym.checks import Array, InputError
from ncs_gym.learning.recipes import Recipe
from ncs_gym.policies.transforms import TimeFeatures
from ncs_gym.user_envs.scenario import Scenario
from ncs_gym.wrappers.plain_env import transforms_of

_FINAL_SHARE = 0.1  # of the first learning rate and perturbation
_LOST_STEP = 10.0  # the shaped cost of each step after a crash; without it, ARS learns to crash
_CALM = 0.4  # whitening ignores states beyond this share of their limit
_MOMENT_MEMORY, _VARIANCE_FLOOR, _EIGENVALUE_FLOOR = 0.9, 1e-4, 1e-2
_SAMPLE_EVERY = 5


class ArsLearner(ARS):
    """Keeps ARS's update, and changes what it is fed.

    The two candidates of a pair meet the same episodes, and only the ratio of their costs counts.
    Perturbations are whitened, as the features are strongly correlated: `weights` holds just one
    update, in whitened coordinates. During `warm_up` the reward is the shaped one, and any time
    features rest; afterwards it is the true cost.
    """

    weights: Any

    def __init__(self, recipe: Recipe, scenario: Scenario, budget: int, seed: int) -> None:
        parameters = {"learning_rate": 0.02, "delta_std": 0.01, **recipe.parameters}
        self._warm_up_steps = parameters.pop("warm_up", 0.0) * budget
        for name in ("learning_rate", "delta_std"):
            parameters[name] = self._decaying(parameters[name], budget)
        self.steps = 0
        single = recipe.wrap(scenario.make_env())
        super().__init__("LinearPolicy", single, seed=seed, device="cpu", **parameters)
        self.set_logger(Logger(None, []))
        if recipe.parameters.get("policy_kwargs"):
            raise InputError("ARS trains a plain linear gain here: leave policy_kwargs out")
        if recipe.envs % self.pop_size:
            raise InputError(f"ARS needs envs to be a multiple of 2·n_delta = {self.pop_size}")
        self._scenario, self._transforms = scenario, transforms_of(single)
        self._envs = {
            shaped: recipe.wrap(scenario.make_vector_env(recipe.envs, "NextStep"), shaped=shaped)
            for shaped in (True, False)
        }
        features = single.observation_space.shape[0]
        timed = any(isinstance(part, TimeFeatures) for part in self._transforms)
        self._timeless_features = features // 2 if timed else features
        self._gain = np.zeros((single.action_space.shape[0], features))
        self._moments = np.zeros((features, features))

    def _decaying(self, first: Any, budget: int) -> Callable[[float], float]:
        if callable(first):
            return lambda _: first(max(1 - self.steps / budget, 0))
        return lambda _: first * _FINAL_SHARE ** (self.steps / budget)

    def learn_until(
        self, steps: int, seed: int, env_seed: int, on_step: Callable[[int], None]
    ) -> None:
        self.set_random_seed(seed)
        self._next_env_seed = env_seed
        while self.steps < steps:
            self._whitening = self._whiten()
            self.weights = torch.zeros(self.n_params)
            self._do_one_update(CallbackList([]), None)
            self._gain = self._gains(self.weights)[0]
            self.logger.dump(self.steps)
            on_step(self.steps)

    def _whiten(self) -> Array:
        used = self._timeless_features if self.steps < self._warm_up_steps else len(self._moments)
        moments = self._moments[:used, :used] if self._moments.any() else np.eye(used)
        scale = 1 / np.sqrt(moments.diagonal() + _VARIANCE_FLOOR)
        values, vectors = np.linalg.eigh(moments * np.outer(scale, scale))
        whitening = (vectors / np.sqrt(values + _EIGENVALUE_FLOOR)) @ vectors.T * scale
        return np.pad(whitening, (0, len(self._moments) - used))

    def _gains(self, weights: torch.Tensor) -> Array:
        return self._gain + weights.numpy().reshape(-1, *self._gain.shape) @ self._whitening

    def evaluate_candidates(
        self, candidate_weights: torch.Tensor, callback: Any, async_eval: Any
    ) -> torch.Tensor:
        costs = self._episode_costs(self._gains(candidate_weights))
        plus, minus = np.log(costs.reshape(2, self.n_delta, -1).mean(axis=2) + 1e-300)
        return torch.from_numpy(np.concatenate([minus - plus, plus - minus]) / 2).float()

    def _episode_costs(self, gains: Array) -> Array:
        warming_up = self.steps < self._warm_up_steps
        env, horizon = self._envs[warming_up], self._scenario.horizon
        loop, calm = env.unwrapped.loop, _CALM * self._scenario.task.state_limit[:, None]
        columns = gains.astype(np.float32).swapaxes(1, 2).copy()
        seeds = range(self._next_env_seed, self._next_env_seed + env.num_envs // 2)
        self._next_env_seed = seeds.stop
        observations, _ = env.reset(seed=[*seeds, *seeds])
        costs, alive, seen = np.zeros(env.num_envs), np.ones(env.num_envs, bool), []
        for step in range(horizon):
            if step % _SAMPLE_EVERY == 0:
                seen.append(observations[alive & (abs(loop.state) < calm).all(axis=0)])
            actions = observations.reshape(len(gains), -1, observations.shape[1]) @ columns
            observations, rewards, crashed, _, _ = env.step(actions.reshape(env.num_envs, -1))
            costs -= alive * (rewards - warming_up * _LOST_STEP * (horizon - 1 - step) * crashed)
            alive &= ~crashed
            self.steps += env.num_envs
        self._update_moments(np.concatenate(seen, dtype=np.float64))
        return costs

    def _update_moments(self, observations: Array) -> None:
        memory = _MOMENT_MEMORY if self._moments.any() else 0.0
        latest = observations.T @ observations / max(len(observations), 1)
        self._moments = memory * self._moments + (1 - memory) * latest

    def actor(self) -> Actor:
        return Actor(self._transforms, [Layer(self._gain, np.zeros(len(self._gain)), "identity")])

    def checkpoint(self) -> dict[str, Any]:
        gain, moments = torch.from_numpy(self._gain), torch.from_numpy(self._moments)
        return {"steps": self.steps, "gain": gain, "moments": moments}

    def restore(self, checkpoint: dict[str, Any]) -> None:
        if (checkpoint["gain"].shape, checkpoint["moments"].shape) != (
            self._gain.shape,
            self._moments.shape,
        ):
            raise ValueError("the arrays have other shapes")
        self.steps = checkpoint["steps"]
        self._gain, self._moments = checkpoint["gain"].numpy(), checkpoint["moments"].numpy()
