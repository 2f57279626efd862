"""PPO and SAC from Stable-Baselines3, on the native VecEnv."""

import copy
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import stable_baselines3
import torch
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecNormalize

from ncs_gym.checks import InputError
from ncs_gym.evaluation.scenario import Scenario
from ncs_gym.learning.actor import Actor, Layer
from ncs_gym.learning.recipes import Recipe
from ncs_gym.learning.vec_env import NativeVecEnv
from ncs_gym.wrappers.for_plain_env import transforms_of
from ncs_gym.wrappers.normalise import Normalise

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
        rate = parameters.get("learning_rate", 3e-4)
        self.steps = 0
        # SB3's own schedule would start anew with each call of learn().
        parameters["learning_rate"] = lambda _: rate * max(1 - self.steps / budget, 0.01)
        algorithm = getattr(stable_baselines3, recipe.algorithm)
        self._model = algorithm("MlpPolicy", self._env, seed=seed, device="cpu", **parameters)
        self._model.set_logger(Logger(None, []))
        self._off_policy = recipe.algorithm == "SAC"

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
        self._model.learn(steps - self.steps, count, log_interval=None, reset_num_timesteps=False)

    def actor(self) -> Actor:
        policy = self._model.policy
        if self._off_policy:
            modules = [*policy.actor.latent_pi, policy.actor.mu, torch.nn.Tanh()]
        else:
            modules = [*policy.mlp_extractor.policy_net, policy.action_net]
        return Actor([*self._transforms, Normalise.of(self._env)], _layers(modules))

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
        if isinstance(module, torch.nn.Linear):
            weight, bias = (part.detach().numpy().copy() for part in (module.weight, module.bias))
            layers.append(Layer(weight, bias, "identity"))
        elif isinstance(module, torch.nn.Tanh | torch.nn.ReLU):
            layers[-1] = Layer(weight, bias, type(module).__name__.lower())
        else:
            raise InputError(f"a trained folder cannot hold {module}: use Tanh or ReLU")
    return layers
