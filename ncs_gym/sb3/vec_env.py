"""The native vector env as a Stable-Baselines3 `VecEnv`."""

import time
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices

from ncs_gym.checks import Array, InputError, Settings
from ncs_gym.envs.registry import check_env_id
from ncs_gym.envs.vector import of_every_env
from ncs_gym.loop.variation import VARIABLE
from ncs_gym.user_envs.scenario import Scenario

_OPTIONAL_KEYS = {"state", "network", "sensor_network", *VARIABLE}


class NativeVecEnv(VecEnv):
    """Our vector env, with any wrappers, as a `VecEnv` equal to a `DummyVecEnv` of `Monitor`s."""

    def __init__(self, vector_env: VectorEnv) -> None:
        if vector_env.metadata.get("autoreset_mode") is not AutoresetMode.SAME_STEP:
            raise InputError(
                'Stable-Baselines3 resets in the same step: use autoreset_mode="SameStep"'
            )
        self.vector_env = vector_env
        super().__init__(
            vector_env.num_envs, vector_env.single_observation_space, vector_env.single_action_space
        )
        self.metadata = dict(vector_env.metadata)
        self._began = time.time()
        self._returns = np.zeros(self.num_envs)
        self._lengths = np.zeros(self.num_envs, np.int64)

    def reset(self) -> Array:
        seeds: Any = self._seeds  # one for each env, which VectorEnv's annotation leaves out
        if any(self._options):
            for options in self._options:  # so that a mistake resets none
                self.vector_env.unwrapped.script_from(options)  # type: ignore[attr-defined]
            for env, options in enumerate(self._options):
                mask = np.arange(self.num_envs) == env
                observations, _ = self.vector_env.reset(
                    seed=seeds, options={**options, "reset_mask": mask}
                )
        else:
            observations, _ = self.vector_env.reset(seed=seeds)
        self._returns[:] = 0
        self._lengths[:] = 0
        self._reset_seeds()
        self._reset_options()
        return np.ascontiguousarray(observations)

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        observations, rewards, terminated, truncated, info = self.vector_env.step(self._actions)
        dones = terminated | truncated
        self._returns += rewards
        self._lengths += 1

        # Gymnasium gives one dict of arrays, and Stable-Baselines3 wants a dict for each env.
        costs = of_every_env(info, "cost").tolist()
        ages = of_every_env(info, "age").tolist()
        inputs = of_every_env(info, "applied_input")
        if inputs.ndim == 1:
            inputs = inputs.tolist()
        infos = [
            {"cost": cost, "applied_input": applied, "age": age, "TimeLimit.truncated": False}
            for cost, applied, age in zip(costs, inputs, ages, strict=True)
        ]
        for key in info.keys() & _OPTIONAL_KEYS:
            values = of_every_env(info, key)
            by_env = values.tolist() if values.ndim == 1 else values
            for env_info, value in zip(infos, by_env, strict=True):
                env_info[key] = value

        if "final_obs" in info:
            seconds = round(time.time() - self._began, 6)
            for env in dones.nonzero()[0].tolist():
                infos[env]["TimeLimit.truncated"] = not terminated[env]
                infos[env]["terminal_observation"] = info["final_obs"][env]
                # Stable-Baselines3 logs ep_rew_mean and ep_len_mean from this.
                infos[env]["episode"] = {
                    "r": self._returns.item(env),
                    "l": self._lengths.item(env),
                    "t": seconds,
                }
            self._returns[dones] = 0
            self._lengths[dones] = 0
        return np.ascontiguousarray(observations), rewards.astype(np.float32), dones, infos

    def close(self) -> None:
        self.vector_env.close()

    def get_images(self) -> Sequence[Any]:
        return self.vector_env.render() or [None] * self.num_envs

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        if attr_name in ("observation_space", "action_space"):
            value = getattr(self, attr_name)
        else:
            value = getattr(self.vector_env.unwrapped, attr_name)
        return [value for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: object, indices: VecEnvIndices = None) -> None:
        raise AttributeError(
            f"cannot set {attr_name!r}: the envs share one fixed task. Make a new VecEnv with "
            "that keyword, and hand it to model.set_env"
        )

    def env_method(
        self, method_name: str, *method_args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        if method_name != "render":
            raise AttributeError(
                f"cannot call {method_name!r} env by env, as they run as one batch: use vector_env"
            )
        frames = self.get_images()
        return [frames[env] for env in self._get_indices(indices)]

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


def make_native_vec_env(env_id: str, count: int, settings: Settings) -> NativeVecEnv:
    env_id = check_env_id(env_id)
    if str(gym.spec(env_id).vector_entry_point).startswith("ncs_gym."):
        return NativeVecEnv(gym.make_vec(env_id, count, autoreset_mode="SameStep", **settings))
    # A user's id, which names only a single env.
    return NativeVecEnv(Scenario.of(env_id, settings).make_vector_env(count, "SameStep"))
