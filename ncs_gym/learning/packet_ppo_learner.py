"""`PacketPPO` in the rounds of a training run, and its actor as plain arrays."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import torch
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import LinearSchedule

from ncs_gym.agents.actor import Actor, BypassLayer, Layer, NetworkPart
from ncs_gym.checks import Array
from ncs_gym.learning.recipes import Recipe
from ncs_gym.policies.transforms import AffineObservation, Transform
from ncs_gym.sb3 import PacketPolicy, PacketPPO
from ncs_gym.sb3.tuning import TUNING
from ncs_gym.sb3.vec_env import NativeVecEnv
from ncs_gym.user_envs.scenario import Scenario


class PacketPpoLearner:
    def __init__(self, recipe: Recipe, scenario: Scenario, budget: int, seed: int) -> None:
        self._budget = budget
        self._env = NativeVecEnv(recipe.wrap(scenario.make_vector_env(recipe.envs, "SameStep")))
        parameters = copy.deepcopy(recipe.parameters)
        rate = parameters.get("learning_rate")
        if isinstance(rate, int | float):
            parameters["learning_rate"] = LinearSchedule(start=rate, end=0.0, end_fraction=1.0)
        self._model = PacketPPO("MlpPolicy", self._env, seed=seed, **parameters)
        self.set_logger(Logger(folder=None, output_formats=[]))
        self.steps = 0

    def set_logger(self, logger: Logger) -> None:
        self._model.set_logger(logger)

    def learn_until(
        self, steps: int, seed: int, env_seed: int, on_step: Callable[[int], None]
    ) -> None:
        model = self._model
        rollout_size = model.n_steps * model.n_envs

        def goes_on(_locals: object, _globals: object) -> bool:
            """Tells SB3 to stop at the first step after the round's last update."""
            on_step(model.num_timesteps)
            updates = (model.num_timesteps - self.steps - 1) // rollout_size
            return self.steps + updates * rollout_size < steps

        model.set_random_seed(seed)
        self._env.seed(env_seed)
        model.set_env(self._env, force_reset=True)
        # It is asked for all the steps that remain, as its schedules span the whole run.
        model.learn(self._budget - self.steps, callback=goes_on, reset_num_timesteps=False)
        self.steps = model.num_timesteps

    def actor(self) -> Actor:
        return as_actor(self._model.policy)

    def checkpoint(self) -> dict[str, Any]:
        return {"steps": self.steps, "parameters": self._model.get_parameters()}

    def restore(self, checkpoint: dict[str, Any]) -> None:
        self.steps = checkpoint["steps"]
        self._model.num_timesteps = self.steps
        self._model.set_parameters(checkpoint["parameters"])


def as_actor(policy: PacketPolicy) -> Actor:
    """The policy as plain arrays, for our own envs, whose actions need no change of units."""
    first, *later = [module for module in policy.network if isinstance(module, torch.nn.Linear)]
    identity = np.eye(policy.layout.packet_size)
    # The linear map's output is carried along behind the network's units.
    weights = [
        np.vstack([_array(first.weight), _array(policy.linear.weight)]) / _array(policy.scale)
    ]
    weights += [scipy.linalg.block_diag(_array(layer.weight), identity) for layer in later]
    biases = [np.pad(_array(layer.bias), (0, len(identity))) for layer in (first, *later)]
    parts: list[NetworkPart] = [
        BypassLayer(weight, bias, tanh_units=np.array(len(bias) - len(identity)))
        for weight, bias in zip(weights[:-1], biases[:-1], strict=True)
    ]
    mixing = _array(policy.output_unit)[:, None] * _array(policy.smoothing)
    joining = mixing @ np.hstack([TUNING.network_gain * identity, identity])
    parts.append(Layer(joining @ weights[-1], joining @ biases[-1], activation="identity"))
    transforms: list[Transform] = []
    if policy.layout.setpoints:
        size = policy.observation_size
        transforms.append(AffineObservation(np.eye(size)[policy.column_order], np.zeros(size)))
    history = policy.history()
    if history:
        transforms.append(history)
    return Actor(transforms, parts)


def _array(tensor: torch.Tensor) -> Array:
    return tensor.detach().cpu().double().numpy()
