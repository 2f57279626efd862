"""One way to reset and step single envs, a Gymnasium vector env or a Stable-Baselines3 one."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv

from ncs_gym.checks import Array, InputError
from ncs_gym.loop.tally import Record
from ncs_gym.policies.batches import Nested, as_numpy, each_array, is_tensor, take
from ncs_gym.user_envs.containers import AnyEnv, Sb3VecEnv, ask, has


class Driver(ABC):
    """A batch of `size` slots, each of which plays one episode at a time."""

    size: int
    restarts_singly: bool
    """Whether a slot can begin an episode while others go on."""

    @property
    @abstractmethod
    def observations(self) -> Nested: ...

    @abstractmethod
    def reset(self, seeds: Mapping[int, int]) -> None:
        """Begin an episode in each of these slots, with its seed."""

    @abstractmethod
    def step(self, actions: Nested, busy_slots: Sequence[int]) -> Array:
        """Take a step, and return a flag for each slot: whether its episode ended."""

    @abstractmethod
    def record(self, slot: int) -> Record: ...


def driver_for(envs: Sequence[AnyEnv]) -> Driver:
    first = envs[0]
    if isinstance(first, gym.Env):
        return _SingleEnvs([env for env in envs if isinstance(env, gym.Env)])
    if isinstance(first, VectorEnv):
        return _GymnasiumVector(first)
    return _Sb3Vector(first)


class _SingleEnvs(Driver):
    """Steps each env as a loop written by hand would: no reset and no step beyond the episodes."""

    restarts_singly = True

    def __init__(self, envs: list[gym.Env[Any, Any]]) -> None:
        self.size = len(envs)
        self._envs = envs
        self._observations: list[Nested] = [None] * self.size

    @property
    def observations(self) -> Nested:
        return each_array(_stacked, *self._observations)

    def reset(self, seeds: Mapping[int, int]) -> None:
        for slot, seed in seeds.items():
            env = self._envs[slot]
            if _refuses_early_resets(env) and not env.get_wrapper_attr("needs_reset"):
                raise _early_reset_error("finish its episode first")
            self._observations[slot], _ = env.reset(seed=seed)

    def step(self, actions: Nested, busy_slots: Sequence[int]) -> Array:
        ended = np.zeros(self.size, bool)
        for slot in busy_slots:
            observation, _, terminated, truncated, _ = self._envs[slot].step(take(actions, slot))
            self._observations[slot] = observation
            ended[slot] = terminated or truncated
        return ended

    def record(self, slot: int) -> Record:
        (record,) = self._envs[slot].get_wrapper_attr("ncs_records")()
        return record


class _Container(Driver):
    """A vector env. Its slots that have no episode to play keep stepping, and are not counted."""

    observations: Nested = None

    def __init__(self, env: VectorEnv[Any, Any, Any] | Sb3VecEnv) -> None:
        if _refuses_early_resets(env):
            raise _early_reset_error("pass a single env, as a vector env resets by itself")
        self.size = env.num_envs
        self._container = env
        self._records: list[Record] = []  # fetched at most once a step

    def record(self, slot: int) -> Record:
        if not self._records:
            answers = ask(self._container, "ncs_records")
            self._records = [record for records in answers for record in records]
        return self._records[slot]


class _Sb3Vector(_Container):
    _container: Sb3VecEnv
    restarts_singly = False

    def reset(self, seeds: Mapping[int, int]) -> None:
        self._container.seed(seeds[0])  # env i gets that seed + i
        self.observations = self._container.reset()

    def step(self, actions: Nested, busy_slots: Sequence[int]) -> Array:
        self._records = []
        self.observations, _, ended, _ = self._container.step(actions)
        return ended


class _GymnasiumVector(_Container):
    _container: VectorEnv[Any, Any, Any]

    def __init__(self, env: VectorEnv[Any, Any, Any]) -> None:
        super().__init__(env)
        # A vector wrapper need not take a reset of some envs alone.
        self.restarts_singly = isinstance(env, SyncVectorEnv | AsyncVectorEnv)
        self._resets_by_itself = env.metadata.get("autoreset_mode") is not AutoresetMode.DISABLED
        self._ended = np.zeros(self.size, bool)

    def reset(self, seeds: Mapping[int, int]) -> None:
        env = self._container
        if isinstance(env, SyncVectorEnv | AsyncVectorEnv) and self.observations is not None:
            mask = np.isin(np.arange(self.size), list(seeds))
            seed_list = [seeds.get(slot) for slot in range(self.size)]
            self.observations, _ = env.reset(seed=seed_list, options={"reset_mask": mask})
            self._ended[mask] = False
        else:
            self.observations, _ = env.reset(seed=seeds[0])  # env i gets that seed + i
            self._ended[:] = False

    def step(self, actions: Nested, busy_slots: Sequence[int]) -> Array:
        self._records = []
        if not self._resets_by_itself and self._ended.any():
            self._container.reset(options={"reset_mask": self._ended.copy()})
        self.observations, _, terminated, truncated, _ = self._container.step(actions)
        self._ended = as_numpy(terminated) | as_numpy(truncated)
        return self._ended.copy()


def _stacked(*parts: Nested) -> Nested:
    return sys.modules["torch"].stack(parts) if is_tensor(parts[0]) else np.array(parts)


def _refuses_early_resets(env: AnyEnv) -> bool:
    """Whether a Stable-Baselines3 `Monitor` forbids a reset before the episode's end."""
    name = "allow_early_resets"
    return has(env, name) and not all(ask(env, "get_wrapper_attr", name))


def _early_reset_error(advice: str) -> InputError:
    return InputError(f"this env's Monitor has allow_early_resets=False: allow them, or {advice}")
