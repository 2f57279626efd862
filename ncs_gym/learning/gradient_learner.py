"""PPO and SAC from Stable-Baselines3, on the native VecEnv."""

import copy
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import stable_baselines3
import torch
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.running_mean_std import RunningMeanStd
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.vec_env import VecNormalize

from ncs_gym.agents.actor import Actor, Layer
from ncs_gym.checks import InputError
from ncs_gym.learning.recipes import SCHEDULES, Recipe
from ncs_gym.learning.vec_env import NativeVecEnv
from ncs_gym.policies.transforms import Normalise
from ncs_gym.user_envs.scenario import Scenario
from ncs_gym.wrappers.plain_env import transforms_of

_EXPORT_TOLERANCE = 1e-4  # the model computes in float32
_OTHER_WAY = "Or train it with Stable-Baselines3 itself, and pass the model to evaluate"
_STATISTICS = ("mean", "var", "count")
_BUFFER = (
    "observations",
    "next_observations",
    "actions",
    "rewards",
    "dones",
    "timeouts",
    "pos",
    "full",
)


class GradientLearner:
    def __init__(self, recipe: Recipe, scenario: Scenario, budget: int, seed: int) -> None:
        wrapped = recipe.wrap(scenario.make_vector_env(recipe.envs, "SameStep"))
        self._transforms = transforms_of(wrapped)
        parameters = copy.deepcopy(recipe.parameters)
        self._env = VecNormalize(NativeVecEnv(wrapped), gamma=parameters.get("gamma", 0.99))
        self.steps = 0
        rate = parameters.setdefault("learning_rate", 3e-4)
        if not callable(rate):
            parameters["learning_rate"] = lambda remaining: rate * max(remaining, 0.01)
        for name in SCHEDULES:
            if callable(schedule := parameters.get(name)):
                # SB3's own measure of progress would start anew with each call of learn().
                parameters[name] = lambda _, of=schedule: of(max(1 - self.steps / budget, 0))
        algorithm = getattr(stable_baselines3, recipe.algorithm)
        self._model = algorithm("MlpPolicy", self._env, seed=seed, device="cpu", **parameters)
        self._off_policy = recipe.algorithm == "SAC"
        self.set_logger(Logger(None, []))

    def set_logger(self, logger: Logger) -> None:
        self._model.set_logger(logger)
        episodes_or_updates = self._env.num_envs if self._off_policy else 1
        self._log_interval = episodes_or_updates if logger.output_formats else None

    def learn_until(
        self, steps: int, seed: int, env_seed: int, on_step: Callable[[int], None]
    ) -> None:
        def count(*_: Any) -> bool:
            self.steps = self._model.num_timesteps
            on_step(self.steps)
            return True

        self._model.set_random_seed(seed)
        self._env.seed(env_seed)
        self._model.set_env(self._env, force_reset=True)
        self._model.learn(steps - self.steps, count, self._log_interval, reset_num_timesteps=False)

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
        layers = _layers(modules + [torch.nn.Tanh()] * policy.squash_output)
        self._check_export(Actor([Normalise.of(self._env)], layers))
        return Actor([*self._transforms, Normalise.of(self._env)], layers)

    def _check_export(self, exported: Actor) -> None:
        seen = self._env.obs_rms
        assert isinstance(seen, RunningMeanStd)
        spread = np.random.default_rng(0).normal(size=(64, len(seen.mean))) * np.sqrt(seen.var)
        probes = (seen.mean + spread * np.geomspace(0.1, 10, 64)[:, None]).astype(np.float32)
        wanted = self._model.predict(self._env.normalize_obs(probes), deterministic=True)[0]
        if not (gap := np.abs(exported.predict(probes)[0] - wanted).max()) < _EXPORT_TOLERANCE:
            raise InputError(
                f"the exported policy's actions differ from the model's by {gap:.2g}, so it is "
                f"not saved. {_OTHER_WAY}"
            )

    def _arrays(self) -> list[tuple[str, Any, str]]:
        """The state outside torch, as (key, owner, attribute)."""
        owners = [("obs", self._env.obs_rms, _STATISTICS), ("ret", self._env.ret_rms, _STATISTICS)]
        buffer = [("buffer", self._model.replay_buffer, _BUFFER)] if self._off_policy else []
        return [
            (f"{key}.{name}", owner, name)
            for key, owner, names in [*owners, *buffer]
            for name in names
        ]

    def checkpoint(self) -> dict[str, Any]:
        return {
            "steps": self.steps,
            "parameters": self._model.get_parameters(),
            "log_ent_coef": getattr(self._model, "log_ent_coef", None),
            "arrays": {
                key: torch.from_numpy(np.array(getattr(owner, name)))
                for key, owner, name in self._arrays()
            },
        }

    def restore(self, checkpoint: dict[str, Any]) -> None:
        self.steps = self._model.num_timesteps = checkpoint["steps"]
        self._model.set_parameters(checkpoint["parameters"])
        if checkpoint["log_ent_coef"] is not None:
            self._model.log_ent_coef.data.copy_(checkpoint["log_ent_coef"].data)
        for key, owner, name in self._arrays():
            value = checkpoint["arrays"][key]
            setattr(owner, name, value.numpy() if value.ndim else value.item())


def _layers(modules: Iterable[torch.nn.Module]) -> list[Layer]:
    layers = []
    for module in modules:
        if type(module) is torch.nn.Linear:
            weight, bias = (part.detach().numpy().copy() for part in (module.weight, module.bias))
            layers.append(Layer(weight, bias, "identity"))
        elif type(module) in (torch.nn.Tanh, torch.nn.ReLU):
            layers[-1] = Layer(weight, bias, type(module).__name__.lower())
        else:
            raise InputError(
                f"a trained folder cannot hold {module}: use Tanh or ReLU. {_OTHER_WAY}"
            )
    return layers
