"""PPO and SAC from Stable-Baselines3, on the native VecEnv."""

import copy
import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import stable_baselines3
import torch
from gymnasium.spaces import Box
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.running_mean_std import RunningMeanStd
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.vec_env import VecNormalize

from ncs_gym.agents.actor import Actor, Layer
from ncs_gym.checks import Array, InputError
from ncs_gym.learning.recipes import SCHEDULES, Recipe
from ncs_gym.policies.transforms import Normalise
from ncs_gym.sb3.vec_env import NativeVecEnv
from ncs_gym.user_envs.scenario import Scenario
from ncs_gym.wrappers.plain_env import transforms_of

_FINAL_RATE = 0.01  # of the first learning rate
_EXPORT_PROBES = 64
_EXPORT_TOLERANCE = 1e-4  # the model computes in float32
_OTHER_WAY = "Or train it with Stable-Baselines3 itself, and pass the model to evaluate"
_STATISTICS_FIELDS = ("mean", "var", "count")
_BUFFER_FIELDS = (
    "observations",
    "next_observations",
    "actions",
    "rewards",
    "dones",
    "timeouts",
    "pos",
    "full",
)


class PpoSacLearner:
    """Stable-Baselines3's own model, with normalised observations and rewards."""

    def __init__(self, recipe: Recipe, scenario: Scenario, budget: int, seed: int) -> None:
        self.steps = 0
        self._budget = budget
        self._off_policy = recipe.algorithm == "SAC"
        wrapped = recipe.wrap(scenario.make_vector_env(recipe.envs, "SameStep"))
        self._transforms = transforms_of(wrapped)
        parameters = copy.deepcopy(recipe.parameters)
        self._env = VecNormalize(NativeVecEnv(wrapped), gamma=parameters.get("gamma", 0.99))

        rate = parameters.setdefault("learning_rate", 3e-4)
        if not callable(rate):
            parameters["learning_rate"] = lambda remaining: rate * max(remaining, _FINAL_RATE)
        for name in SCHEDULES:
            if callable(parameters.get(name)):
                parameters[name] = self._over_the_whole_run(parameters[name])

        algorithm = getattr(stable_baselines3, recipe.algorithm)
        self._model = algorithm("MlpPolicy", self._env, seed=seed, device="cpu", **parameters)
        self.set_logger(Logger(folder=None, output_formats=[]))

    def _over_the_whole_run(self, schedule: Callable[[float], float]) -> Callable[[float], float]:
        # SB3's own measure of progress would start anew with each call of learn().
        return lambda _: schedule(max(1 - self.steps / self._budget, 0))

    def set_logger(self, logger: Logger) -> None:
        self._model.set_logger(logger)
        # SAC counts this interval in episodes, and PPO in updates.
        interval = self._env.num_envs if self._off_policy else 1
        self._log_interval = interval if logger.output_formats else None

    def learn_until(
        self, steps: int, seed: int, env_seed: int, on_step: Callable[[int], None]
    ) -> None:
        def count_steps(_locals: object, _globals: object) -> bool:
            self.steps = self._model.num_timesteps
            on_step(self.steps)
            return True  # which tells SB3 to go on

        self._model.set_random_seed(seed)
        self._env.seed(env_seed)
        self._model.set_env(self._env, force_reset=True)
        self._model.learn(
            total_timesteps=steps - self.steps,
            callback=count_steps,
            log_interval=self._log_interval,
            reset_num_timesteps=False,
        )

    def actor(self) -> Actor:
        policy = self._model.policy
        if self._off_policy:
            extractor = policy.actor.features_extractor
            modules = [*policy.actor.latent_pi, policy.actor.mu]
        else:
            extractor = policy.pi_features_extractor
            modules = [*policy.mlp_extractor.policy_net, policy.action_net]
        if type(extractor) is not FlattenExtractor:
            raise InputError(
                f"a trained folder cannot hold the features extractor {type(extractor).__name__}: "
                f"use net_arch. {_OTHER_WAY}"
            )
        if policy.squash_output:
            modules.append(torch.nn.Tanh())
        layers = _layers(modules)
        low, high = self._action_range
        if policy.squash_output and (low != -high).any():
            layers.append(Layer(np.diag((high - low) / 2), (high + low) / 2, activation="identity"))
        normalise = Normalise.of(self._env)
        self._check_export(Actor([normalise], layers))
        return Actor([*self._transforms, normalise], layers)

    @property
    def _action_range(self) -> tuple[Array, Array]:
        space = self._env.action_space
        assert isinstance(space, Box)
        return space.low, space.high

    def _check_export(self, exported: Actor) -> None:
        """Refuse an export that acts unlike the model, at 0.1 to 10 times the usual spread."""
        statistics = self._env.obs_rms
        assert isinstance(statistics, RunningMeanStd)
        noise = np.random.default_rng(0).normal(size=(_EXPORT_PROBES, len(statistics.mean)))
        factors = np.geomspace(0.1, 10, _EXPORT_PROBES)[:, None]
        probes = (statistics.mean + noise * np.sqrt(statistics.var) * factors).astype(np.float32)

        model_actions, _ = self._model.predict(self._env.normalize_obs(probes), deterministic=True)
        exported_actions, _ = exported.predict(probes)
        gap = np.abs(exported_actions.clip(*self._action_range) - model_actions).max()
        if not gap < _EXPORT_TOLERANCE:  # so NaN fails too
            raise InputError(
                f"the exported policy's actions differ from the model's by {gap:.2g}, so it is "
                f"not saved. {_OTHER_WAY}"
            )

    def _state_outside_torch(self) -> Iterator[tuple[str, object, str]]:
        """For each array: its key in a checkpoint, the object that has it, and its name there."""
        for name in _STATISTICS_FIELDS:
            yield f"obs.{name}", self._env.obs_rms, name
        for name in _STATISTICS_FIELDS:
            yield f"ret.{name}", self._env.ret_rms, name
        if self._off_policy:
            for name in _BUFFER_FIELDS:
                yield f"buffer.{name}", self._model.replay_buffer, name

    def checkpoint(self) -> dict[str, Any]:
        return {
            "steps": self.steps,
            "parameters": self._model.get_parameters(),
            "log_ent_coef": getattr(self._model, "log_ent_coef", None),
            "arrays": {
                key: torch.from_numpy(np.array(getattr(owner, name)))
                for key, owner, name in self._state_outside_torch()
            },
        }

    def restore(self, checkpoint: dict[str, Any]) -> None:
        self.steps = checkpoint["steps"]
        self._model.num_timesteps = self.steps
        self._model.set_parameters(checkpoint["parameters"])
        if checkpoint["log_ent_coef"] is not None:
            self._model.log_ent_coef.data.copy_(checkpoint["log_ent_coef"].data)
        for key, owner, name in self._state_outside_torch():
            tensor = checkpoint["arrays"][key]
            setattr(owner, name, tensor.numpy() if tensor.ndim else tensor.item())


def _layers(modules: Iterable[torch.nn.Module]) -> list[Layer]:
    layers = []
    for module in modules:
        if type(module) is torch.nn.Linear:
            weight = module.weight.detach().numpy().copy()
            bias = module.bias.detach().numpy().copy()
            layers.append(Layer(weight, bias, activation="identity"))
        elif type(module) in (torch.nn.Tanh, torch.nn.ReLU):
            activation = type(module).__name__.lower()
            layers[-1] = dataclasses.replace(layers[-1], activation=activation)
        else:
            raise InputError(
                f"a trained folder cannot hold {module}: use Tanh or ReLU. {_OTHER_WAY}"
            )
    return layers
