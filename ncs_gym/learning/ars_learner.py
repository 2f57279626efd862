"""A linear policy by sb3-contrib's Augmented Random Search, with its candidates in one batch."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from sb3_contrib import ARS
from stable_baselines3.common.callbacks import BaseCallback, CallbackList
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
_SAMPLE_EVERY = 5  # steps, between the observations that whitening goes by
_MOMENT_MEMORY = 0.9  # the weight of the earlier updates in the features' second moments
_VARIANCE_FLOOR = 1e-4
_EIGENVALUE_FLOOR = 1e-2
_COST_FLOOR = 1e-300  # keeps the logarithm of a cost of 0 finite


class ArsLearner(ARS):
    """Keeps ARS's update, and changes what it is fed.

    The two candidates of a pair meet the same episodes, and only the ratio of their costs counts.
    Perturbations are whitened, as the features are strongly correlated: `weights` holds just one
    update, in whitened coordinates. During `warm_up` the reward is the shaped one, and any time
    features rest; afterwards it is the true cost.
    """

    weights: Any  # ARS declares an array, but keeps a tensor

    def __init__(self, recipe: Recipe, scenario: Scenario, budget: int, seed: int) -> None:
        parameters = {"learning_rate": 0.02, "delta_std": 0.01, **recipe.parameters}
        self._warm_up_steps = parameters.pop("warm_up", 0.0) * budget
        for name in ("learning_rate", "delta_std"):
            parameters[name] = self._schedule(parameters[name], budget)
        self.steps = 0
        single_env = recipe.wrap(scenario.make_env())
        super().__init__("LinearPolicy", single_env, seed=seed, device="cpu", **parameters)
        self.set_logger(Logger(folder=None, output_formats=[]))
        if recipe.parameters.get("policy_kwargs"):
            raise InputError("ARS trains a plain linear gain here: leave policy_kwargs out")
        if recipe.envs % self.pop_size:
            raise InputError(f"ARS needs envs to be a multiple of 2·n_delta = {self.pop_size}")

        self._scenario = scenario
        self._transforms = transforms_of(single_env)
        self._shaped_env = recipe.wrap(scenario.make_vector_env(recipe.envs, "NextStep"))
        self._true_cost_env = recipe.wrap(
            scenario.make_vector_env(recipe.envs, "NextStep"), shaped=False
        )

        features = single_env.observation_space.shape[0]
        actions = single_env.action_space.shape[0]
        timed = any(isinstance(transform, TimeFeatures) for transform in self._transforms)
        # `TimeFeatures` gives [o, t³·o, t], so o is the first half.
        self._timeless_features = features // 2 if timed else features
        self._gain = np.zeros((actions, features))
        self._moments = np.zeros((features, features))

    def _schedule(
        self, setting: float | Callable[[float], float], budget: int
    ) -> Callable[[float], float]:
        """A schedule by the steps of the whole run, in place of ARS's own measure of progress."""
        if callable(setting):
            return lambda _: setting(max(1 - self.steps / budget, 0))
        return lambda _: setting * _FINAL_SHARE ** (self.steps / budget)

    @property
    def _warming_up(self) -> bool:
        return self.steps < self._warm_up_steps

    def learn_until(
        self, steps: int, seed: int, env_seed: int, on_step: Callable[[int], None]
    ) -> None:
        self.set_random_seed(seed)
        self._next_env_seed = env_seed
        while self.steps < steps:
            self._whitening = self._whitening_matrix()
            self.weights = torch.zeros(self.n_params)  # ARS's weights are a change to the gain
            self._do_one_update(callback=CallbackList([]), async_eval=None)
            (self._gain,) = self._gains(self.weights)
            self.logger.dump(self.steps)
            on_step(self.steps)

    def _whitening_matrix(self) -> Array:
        """The matrix that decorrelates the features. It is 0 for time features in the warm-up."""
        features = len(self._moments)
        used = self._timeless_features if self._warming_up else features
        moments = self._moments[:used, :used] if self._moments.any() else np.eye(used)
        scale = 1 / np.sqrt(moments.diagonal() + _VARIANCE_FLOOR)
        eigenvalues, eigenvectors = np.linalg.eigh(moments * np.outer(scale, scale))
        inverse_root = (eigenvectors / np.sqrt(eigenvalues + _EIGENVALUE_FLOOR)) @ eigenvectors.T
        return np.pad(inverse_root * scale, (0, features - used))

    def _gains(self, weights: torch.Tensor) -> Array:
        """The present gain, changed by each row of whitened `weights`."""
        changes = weights.numpy().reshape(-1, *self._gain.shape) @ self._whitening
        return self._gain + changes

    def evaluate_candidates(
        self, candidate_weights: torch.Tensor, callback: BaseCallback, async_eval: object
    ) -> torch.Tensor:
        """The returns that ARS ranks the candidates by: first all the +δ, then all the −δ."""
        costs = self._episode_costs(self._gains(candidate_weights))
        mean_costs = costs.reshape(2, self.n_delta, -1).mean(axis=2)
        plus, minus = np.log(mean_costs + _COST_FLOOR)
        returns = np.concatenate([minus - plus, plus - minus]) / 2
        return torch.from_numpy(returns).float()

    def _episode_costs(self, gains: Array) -> Array:
        """Run an episode in each env. The gains have equal shares of the envs."""
        env = self._shaped_env if self._warming_up else self._true_cost_env
        lost_step_cost = _LOST_STEP if self._warming_up else 0.0
        horizon = self._scenario.horizon
        loop = env.unwrapped.loop
        calm_limit = _CALM * self._scenario.task.state_limit[:, None]
        transposed_gains = gains.astype(np.float32).swapaxes(1, 2).copy()

        seeds = range(self._next_env_seed, self._next_env_seed + env.num_envs // 2)
        self._next_env_seed = seeds.stop
        observations, _ = env.reset(seed=[*seeds, *seeds])
        costs = np.zeros(env.num_envs)
        alive = np.ones(env.num_envs, bool)
        samples = []
        for step in range(horizon):
            if step % _SAMPLE_EVERY == 0:
                calm = (abs(loop.state) < calm_limit).all(axis=0)
                samples.append(observations[alive & calm])
            by_candidate = observations.reshape(len(gains), -1, observations.shape[1])
            actions = (by_candidate @ transposed_gains).reshape(env.num_envs, -1)
            observations, rewards, crashed, _, _ = env.step(actions)
            crash_penalty = lost_step_cost * (horizon - 1 - step) * crashed  # for each step left
            costs -= alive * (rewards - crash_penalty)
            alive &= ~crashed
            self.steps += env.num_envs
        self._update_moments(np.concatenate(samples, dtype=np.float64))
        return costs

    def _update_moments(self, observations: Array) -> None:
        memory = _MOMENT_MEMORY if self._moments.any() else 0.0
        latest = observations.T @ observations / max(len(observations), 1)
        self._moments = memory * self._moments + (1 - memory) * latest

    def actor(self) -> Actor:
        layer = Layer(weight=self._gain, bias=np.zeros(len(self._gain)), activation="identity")
        return Actor(self._transforms, [layer])

    def checkpoint(self) -> dict[str, Any]:
        return {
            "steps": self.steps,
            "gain": torch.from_numpy(self._gain),
            "moments": torch.from_numpy(self._moments),
        }

    def restore(self, checkpoint: dict[str, Any]) -> None:
        gain = checkpoint["gain"]
        moments = checkpoint["moments"]
        if gain.shape != self._gain.shape or moments.shape != self._moments.shape:
            raise ValueError("the arrays have other shapes")
        self.steps = checkpoint["steps"]
        self._gain = gain.numpy()
        self._moments = moments.numpy()
