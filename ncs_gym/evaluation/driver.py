"""One way to reset and step single envs, a Gymnasium vector env or a Stable-Baselines3 one."""

import sys
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv

from ncs_gym.checks import Array, InputError
from ncs_gym.loop.tally import Record
from ncs_gym.policies.batches import as_numpy, each_array, is_tensor, take
from ncs_gym.user_envs.containers import ask, has


class SingleEnvs:
    """Steps each env as a loop written by hand would: no reset and no step beyond the episodes."""

    restarts_singly = True

    def __init__(self, envs: list[gym.Env[Any, Any]]) -> None:
        self.envs, self.size = envs, len(envs)
        self._seen: dict[int, Any] = {}

    @property
    def observations(self) -> Any:
        return each_array(_stacked, *(self._seen[slot] for slot in sorted(self._seen)))

    def reset(self, seeds: Mapping[int, int]) -> None:
        for slot, seed in seeds.items():
            env = self.envs[slot]
            if _refuses_early_resets(env) and not env.get_wrapper_attr("needs_reset"):
                raise _early_reset_error("finish its episode first")
            self._seen[slot] = env.reset(seed=seed)[0]

    def step(self, actions: Any, playing: Mapping[int, int]) -> Array:
        """Returns which episodes ended."""
        ended = np.zeros(self.size, bool)
        for slot in playing:
            self._seen[slot], _, terminated, truncated, _ = self.envs[slot].step(
                take(actions, slot)
            )
            ended[slot] = terminated or truncated
        return ended

    def record(self, slot: int) -> Record:
        return ask(self.envs[slot], "ncs_records")[0][0]


class VectorEnvs:
    """Envs without an episode to play idle on, uncounted."""

    def __init__(self, env: Any) -> None:
        if _refuses_early_resets(env):
            raise _early_reset_error("pass a single env, as a vector env resets by itself")
        self.envs, self.size, self._env = [env], env.num_envs, env
        # A vector wrapper need not take a reset of some envs alone.
        self.restarts_singly = isinstance(env, SyncVectorEnv | AsyncVectorEnv)
        self.observations: Any = None
        self._ended = np.zeros(self.size, bool)
        self._records: list[Record] = []

    def reset(self, seeds: Mapping[int, int]) -> None:
        mask = np.isin(np.arange(self.size), list(seeds))
        if not isinstance(self._env, VectorEnv):
            self._env.seed(seeds[0])
            self.observations = self._env.reset()
        elif self.restarts_singly and self.observations is not None:
            each: Any = [seeds.get(slot) for slot in range(self.size)]
            self.observations = self._env.reset(seed=each, options={"reset_mask": mask})[0]
        else:  # env i gets that seed + i
            self.observations, mask = self._env.reset(seed=seeds[0])[0], np.ones(self.size, bool)
        self._ended &= ~mask

    def step(self, actions: Any, playing: Mapping[int, int]) -> Array:
        self._records = []
        if not isinstance(self._env, VectorEnv):
            self.observations, _, ended, _ = self._env.step(actions)
            return ended
        if self._env.metadata.get("autoreset_mode") is AutoresetMode.DISABLED and self._ended.any():
            self._env.reset(options={"reset_mask": self._ended.copy()})
        self.observations, _, terminated, truncated, _ = self._env.step(actions)
        self._ended = as_numpy(terminated) | as_numpy(truncated)
        return self._ended.copy()

    def record(self, slot: int) -> Record:
        if not self._records:
            self._records = [record for own in ask(self._env, "ncs_records") for record in own]
        return self._records[slot]


def _stacked(*parts: Any) -> Any:
    return sys.modules["torch"].stack(parts) if is_tensor(parts[0]) else np.array(parts)


def _refuses_early_resets(env: Any) -> bool:
    name = "allow_early_resets"
    return has(env, name) and not all(ask(env, "get_wrapper_attr", name))


def _early_reset_error(way: str) -> InputError:
    return InputError(f"this env's Monitor has allow_early_resets=False: allow them, or {way}")
