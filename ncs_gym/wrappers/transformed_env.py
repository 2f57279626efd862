"""Puts a `Transform` around a single or a vector env."""

from types import SimpleNamespace
from typing import Any, SupportsFloat, TypeVar

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from ncs_gym.checks import Array, InputError
from ncs_gym.envs.published import NamedWrapper
from ncs_gym.envs.spaces import LARGEST_FLOAT32, Space
from ncs_gym.envs.spaces import observation_space as plain_observation_space
from ncs_gym.envs.vector import of_every_env
from ncs_gym.loop.loop import as_actions
from ncs_gym.loop.task import Task
from ncs_gym.policies.transforms import Transform
from ncs_gym.user_envs.containers import AnyEnv, ask, has, spaces_of, task_of

GymEnv = TypeVar("GymEnv", gym.Env[Any, Any], VectorEnv[Any, Any, Any])
"""A single or a vector env. A wrapper returns the kind that it is given."""


def transformed(
    env: GymEnv,
    transform: Transform,
    name: str,
    keywords: dict[str, Any],
    *,
    action_size: int | None = None,
    observation_space: Space | None = None,
) -> GymEnv:
    """The env inside `transform`. `ncs_gym.wrappers.<name>(env, **keywords)` makes it again."""
    if not isinstance(env, gym.Env | VectorEnv):
        raise InputError("wrap the Gymnasium env, before it becomes a Stable-Baselines3 VecEnv")
    inner_observation_space, action_space = spaces_of(env)
    if observation_space is None:
        observation_space = _transformed_space(transform, inner_observation_space)
    if action_size is not None:
        action_space = Box(-1.0, 1.0, (action_size,), np.float32)
    if isinstance(env, gym.Env):
        return TransformedEnv(env, name, keywords, transform, observation_space, action_space)
    else:
        return TransformedVectorEnv(env, name, keywords, transform, observation_space, action_space)


def _transformed_space(transform: Transform, inner_space: Space) -> Space:
    if not transform.changes("observation"):
        return inner_space
    (example,) = transform.observation(np.zeros((1, *_shape(inner_space))), steps=np.zeros(1))
    return Box(-LARGEST_FLOAT32, LARGEST_FLOAT32, example.shape, np.float32)


def _takes_scaled_actions(transform: Transform, space: Space) -> bool:
    """Whether actions lie in [-1, 1], as in our envs. Any others reach the env untouched."""
    is_scaled = isinstance(space, Box) and bool(np.abs([space.low, space.high]).max() <= 1)
    return is_scaled or transform.reads_actions


def _shape(space: Space) -> tuple[int, ...]:
    return space.shape or ()


class TransformedEnv(NamedWrapper):
    """A `Transform` around a single env, which it sees as a batch of one."""

    def __init__(
        self,
        env: gym.Env[Any, Any],
        name: str,
        keywords: dict[str, Any],
        transform: Transform,
        observation_space: Space,
        action_space: Space,
    ) -> None:
        super().__init__(env, name, keywords)
        self.transform = transform
        self.observation_space = observation_space
        self.action_space = action_space
        if transform.changes("observation"):  # so that `get_wrapper_attr` finds no outdated one
            self.observation_layout = None
        self._action_shape = _shape(action_space)
        self._checks_actions = _takes_scaled_actions(transform, action_space)
        self._changes_reward = transform.changes("reward")
        self._inner: Array | None = None  # the wrapped env's last observation
        self._steps = 0
        self._memory: Any = None

    def ncs_transforms(self) -> list[SimpleNamespace]:
        """This wrapper and those of ours beneath it, as data that a subprocess can send."""
        # A reward's transform holds the task, which plain pickle may refuse. No agent needs it.
        transform = Transform() if self.transform.changes("reward") else self.transform
        this = SimpleNamespace(name=self.name, keywords=self.keywords, transform=transform)
        if not has(self.env, "ncs_transforms"):
            return [this]
        return [this, *ask(self.env, "ncs_transforms")[0]]

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        inner, info = self.env.reset(seed=seed, options=options)
        self._steps = 0
        return self._observe(inner, info), info

    def step(self, action: Array) -> tuple[Array, SupportsFloat, bool, bool, dict[str, Any]]:
        if self._inner is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        packets: Any = [action]
        if self._checks_actions:
            actions = as_actions(action, self._action_shape).clip(-1, 1)[None]
            packets = self.transform.action(actions, self._inner)
        inner, reward, terminated, truncated, info = self.env.step(packets[0])
        self._memory = self.transform.remember(packets, self._inner, self._memory)
        self._steps += 1
        if self._changes_reward:
            applied_inputs = np.reshape(info["applied_input"], (1, -1))
            crashed = np.array([terminated])
            rewards = self.transform.reward(
                np.array([reward]), self._inner, self._states, applied_inputs, crashed
            )
            reward = rewards[0]
        return self._observe(inner, info), float(reward), terminated, truncated, info

    def _observe(self, inner: Array, info: dict[str, Any]) -> Array:
        self._inner = inner[None].copy()
        self._states = info["state"][None].copy() if "state" in info else self._inner
        steps = np.array([self._steps])
        observations, self._memory = self.transform.see(inner[None], steps, self._memory)
        return observations[0]


class TransformedVectorEnv(VectorWrapper):
    """A `Transform` around a vector env, in any autoreset mode."""

    def __init__(
        self,
        env: VectorEnv[Any, Any, Any],
        name: str,
        keywords: dict[str, Any],
        transform: Transform,
        observation_space: Space,
        action_space: Space,
    ) -> None:
        super().__init__(env)
        self.name = name
        self.keywords = keywords
        self.transform = transform
        self.single_observation_space = observation_space
        self.single_action_space = action_space
        self.observation_space = batch_space(observation_space, self.num_envs)
        self.action_space = batch_space(action_space, self.num_envs)
        self.autoreset_mode = env.metadata["autoreset_mode"]
        self._action_shape = (self.num_envs, *_shape(action_space))
        self._checks_actions = _takes_scaled_actions(transform, action_space)
        self._changes_reward = transform.changes("reward")
        self._inner: Array | None = None  # the wrapped env's last observations
        self._states = np.zeros(())
        self._steps = np.zeros(self.num_envs, np.int64)
        self._idle = np.zeros(self.num_envs, bool)  # next-step mode: about to be reset
        # Both are kept, as a reset of some envs shows the others their observation again.
        self._memory_before_seeing: Any = None
        self._memory_after_seeing: Any = None

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        restarted = slice(None)
        if options is not None:
            restarted = options.get("reset_mask", restarted)
            options = dict(options)  # Gymnasium's vector envs take the mask out of theirs
        inner, info = self.env.reset(seed=seed, options=options)
        self._steps[restarted] = 0
        self._idle[restarted] = False
        return self._observe(inner, info), info

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        if self._inner is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        packets = actions
        if self._checks_actions:
            actions = as_actions(actions, self._action_shape).clip(-1, 1)
            packets = self.transform.action(actions, self._inner)
        inner, rewards, terminated, truncated, info = self.env.step(packets)
        self._memory_before_seeing = self.transform.remember(
            packets, self._inner, self._memory_after_seeing
        )
        self._steps += 1
        self._steps[self._idle] = 0
        if self._changes_reward:
            applied_inputs = of_every_env(info, "applied_input").reshape(self.num_envs, -1)
            rewards = self.transform.reward(
                rewards, self._inner, self._states, applied_inputs, terminated
            )
            rewards[self._idle] = 0
        ended = terminated | truncated
        if self.autoreset_mode is AutoresetMode.NEXT_STEP:
            self._idle = ended
        elif "final_obs" in info:
            self._transform_final_observations(info["final_obs"], ended.nonzero()[0])
            self._steps[ended] = 0
        return self._observe(inner, info), rewards, terminated, truncated, info

    def _transform_final_observations(self, final_obs: Array, ended: Array) -> None:
        """Same-step mode: transform the `final_obs` of the `ended` envs, in place."""
        memory = self._memory_before_seeing
        if memory:
            memory = tuple(part[ended] for part in memory)
        inner = np.stack(list(final_obs[ended]))
        observations, _ = self.transform.see(inner, self._steps[ended], memory)
        for env, observation in zip(ended.tolist(), observations, strict=True):
            final_obs[env] = observation

    def _observe(self, inner: Array, info: dict[str, Any]) -> Array:
        self._inner = inner.copy("K")
        if "state" in info:  # after a reset of some envs, it holds only theirs
            self._states = np.where(info["_state"][:, None], info["state"], self._states)
        else:
            self._states = self._inner
        observations, self._memory_after_seeing = self.transform.see(
            inner, self._steps, self._memory_before_seeing
        )
        return observations


def plain_task(env: AnyEnv, name: str) -> Task:
    """The task whose [x, η] the env shows. An env with a sensor link needs `estimated_state`."""
    task = task_of(env)
    if task.sensor and spaces_of(env)[0] == plain_observation_space(task):
        raise InputError(f"{name} needs the state: with a sensor link, apply estimated_state first")
    check_observes(env, task.without_sensor, name)
    return task.without_sensor


def check_observes(env: AnyEnv, task: Task, name: str) -> None:
    if spaces_of(env)[0] != plain_observation_space(task):
        raise InputError(
            f"{name} reads the plain observation: apply it before those that change it"
        )


def check_whole_packets(env: AnyEnv, task: Task, name: str) -> None:
    if spaces_of(env)[1].shape != (task.packet_size,):
        raise InputError(
            f"{name} sends whole packets: apply it before those that change the action"
        )
