"""Puts a `Transform` around a single or a vector env."""

from types import SimpleNamespace
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from ncs_gym.checks import Array, InputError
from ncs_gym.envs import spaces as task_spaces
from ncs_gym.envs.published import NamedWrapper
from ncs_gym.envs.spaces import spaces_of
from ncs_gym.envs.vector import of_every_env
from ncs_gym.loop.loop import as_actions
from ncs_gym.loop.task import Task
from ncs_gym.policies.transforms import Transform
from ncs_gym.user_envs.containers import ask, has, task_of


def transformed(
    env: Any,
    transform: Transform,
    name: str,
    keywords: dict[str, Any],
    action_size: int | None = None,
    observations: Box | None = None,
) -> Any:
    """`name` and `keywords` are the call in `ncs_gym.wrappers` that makes this wrapper again."""
    if not isinstance(env, gym.Env | VectorEnv):
        raise InputError("wrap the Gymnasium env, before it becomes a Stable-Baselines3 VecEnv")
    observation_space, action_space = spaces_of(env)
    if observations is not None:
        observation_space = observations
    elif transform.changes("observation"):
        shape = transform.observation(np.zeros((1, *observation_space.shape)), np.zeros(1)).shape
        largest = np.finfo(np.float32).max
        observation_space = Box(-largest, largest, shape[1:], np.float32)
    if action_size is not None:
        action_space = Box(-1.0, 1.0, (action_size,), np.float32)
    kind = TransformedVectorEnv if isinstance(env, VectorEnv) else TransformedEnv
    return kind(env, name, keywords, transform, observation_space, action_space)


class TransformedEnv(NamedWrapper):
    """A `Transform` around a single env."""

    def __init__(
        self,
        env: Any,
        name: str,
        keywords: dict[str, Any],
        transform: Transform,
        observations: Box,
        actions: Box,
    ) -> None:
        super().__init__(env, name, keywords)
        self.transform = transform
        self.observation_space, self.action_space = observations, actions
        self._action_shape = actions.shape
        self._inner: Array | None = None
        self._steps = 0
        self._memory: Any = None

    def ncs_transforms(self) -> list[SimpleNamespace]:
        """This wrapper and those of ours beneath it, as data that a subprocess can send."""
        transform = Transform() if self.transform.changes("reward") else self.transform
        own = SimpleNamespace(name=self.name, keywords=self.keywords, transform=transform)
        return [
            own,
            *(ask(self.env, "ncs_transforms")[0] if has(self.env, "ncs_transforms") else []),
        ]

    def _observe(self, inner: Array, info: dict[str, Any]) -> Array:
        self._inner = inner[None].copy()
        self._states = info["state"][None].copy() if "state" in info else self._inner
        seen, self._memory = self.transform.see(inner[None], np.array([self._steps]), self._memory)
        return seen[0]

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        inner, info = self.env.reset(seed=seed, options=options)
        self._steps = 0
        return self._observe(inner, info), info

    def step(self, action: Array) -> tuple[Array, SupportsFloat, bool, bool, dict[str, Any]]:
        if (before := self._inner) is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        actions = as_actions(action, self._action_shape).clip(-1, 1)[None]
        actions = self.transform.action(actions, before)
        inner, reward, terminated, truncated, info = self.env.step(actions[0])
        self._memory = self.transform.remember(actions, before, self._memory)
        self._steps += 1
        applied = np.reshape(info["applied_input"], (1, -1))
        rewards = self.transform.reward(
            np.array([reward]), self._states, applied, np.array([terminated])
        )
        return self._observe(inner, info), float(rewards[0]), terminated, truncated, info


class TransformedVectorEnv(VectorWrapper):
    """A `Transform` around a vector env, in any autoreset mode."""

    def __init__(
        self,
        env: Any,
        name: str,
        keywords: dict[str, Any],
        transform: Transform,
        observations: Box,
        actions: Box,
    ) -> None:
        super().__init__(env)
        self.name, self.keywords, self.transform = name, keywords, transform
        self.single_observation_space, self.single_action_space = observations, actions
        self.observation_space = batch_space(observations, self.num_envs)
        self.action_space = batch_space(actions, self.num_envs)
        self.autoreset_mode = env.metadata["autoreset_mode"]
        self._action_shape = (self.num_envs, *actions.shape)
        self._inner: Array | None = None
        self._steps = np.zeros(self.num_envs, np.int64)
        self._idle = np.zeros(self.num_envs, bool)  # next-step mode: about to be reset
        # Both are kept, as a reset of some envs shows the others their observation again.
        self._before_seeing: Any = None
        self._after_seeing: Any = None
        self._states: Any = None

    def _observe(self, inner: Array, info: dict[str, Any]) -> Array:
        self._inner = inner.copy("K")
        if "state" not in info:
            self._states = self._inner
        else:
            known = 0.0 if self._states is None else self._states
            self._states = np.where(info["_state"][:, None], info["state"], known)
        seen, self._after_seeing = self.transform.see(inner, self._steps, self._before_seeing)
        return seen

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        mask = (options or {}).get("reset_mask", slice(None))
        inner, info = self.env.reset(seed=seed, options=options and dict(options))
        self._steps[mask], self._idle[mask] = 0, False
        return self._observe(inner, info), info

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        if (before := self._inner) is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        actions = self.transform.action(as_actions(actions, self._action_shape).clip(-1, 1), before)
        inner, rewards, terminated, truncated, info = self.env.step(actions)
        self._before_seeing = self.transform.remember(actions, before, self._after_seeing)
        self._steps += 1
        self._steps[self._idle] = 0
        if self.transform.changes("reward"):
            applied = of_every_env(info, "applied_input").reshape(self.num_envs, -1)
            rewards = self.transform.reward(rewards, self._states, applied, terminated)
            rewards[self._idle] = 0
        ended = terminated | truncated
        if self.autoreset_mode is AutoresetMode.NEXT_STEP:
            self._idle = ended
        elif "final_obs" in info:
            envs, final = ended.nonzero()[0], info["final_obs"]
            memory = self._before_seeing and tuple(part[envs] for part in self._before_seeing)
            rows = self.transform.see(np.stack(final[envs]), self._steps[envs], memory)[0]
            for env, row in zip(envs.tolist(), rows, strict=True):
                final[env] = row
            self._steps[envs] = 0
        return self._observe(inner, info), rewards, terminated, truncated, info


def plain_task(env: Any, name: str) -> Task:
    """The task whose [x, η] the env shows: with a sensor link, behind `estimated_state`."""
    task = task_of(env)
    if task.sensor and spaces_of(env)[0] == task_spaces.observation_space(task):
        raise InputError(f"{name} needs the state: with a sensor link, apply estimated_state first")
    check_observes(env, task.without_sensor, name)
    return task.without_sensor


def check_observes(env: Any, task: Task, name: str) -> None:
    if spaces_of(env)[0] != task_spaces.observation_space(task):
        raise InputError(
            f"{name} reads the plain observation: apply it before those that change it"
        )


def check_whole_packets(env: Any, task: Task, name: str) -> None:
    if spaces_of(env)[1].shape != (task.packet_size,):
        raise InputError(
            f"{name} sends whole packets: apply it before those that change the action"
        )
