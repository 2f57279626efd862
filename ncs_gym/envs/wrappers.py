"""Wrappers that make the task learnable. Each takes a single env or a native vector env.

`residual`, `shaped_reward` and `expected_inputs` read the plain observation, so they go on before
any wrapper that changes it.
"""

from collections.abc import Sequence
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from ncs_gym.checks import Array, InputError, as_integer, as_number
from ncs_gym.controllers import LinearPolicy, Policy, make_controller
from ncs_gym.envs.registry import episode_length, first_env, horizon_of, task_of
from ncs_gym.envs.transforms import (
    AffineObservation,
    Normalise,
    PacketBasis,
    Residual,
    ShapedReward,
    TimeFeatures,
    Transform,
)
from ncs_gym.system.loop import as_actions
from ncs_gym.system.task import Task
from ncs_gym.theory import expected_inputs as theory


def expected_inputs(env: Any) -> Any:
    """Observe x and the expected input for each coming step, in place of every input sent."""
    task = _plain_task(env, "expected_inputs")
    gain = theory.expected_inputs(task)[:-1]
    matrix, offset = gain[:, :-1], gain[:, -1]
    if task.acknowledge:
        matrix = np.pad(matrix, ((0, 1), (0, 1)))
        matrix[-1, -1], offset = 1.0, np.append(offset, 0.0)
    return _wrap(env, AffineObservation(matrix, offset))


def time_aware(env: Any) -> Any:
    """Observe [o, t³·o, t], where t is the elapsed share of the episode."""
    return _wrap(env, TimeFeatures(np.array(episode_length(env, "time_aware"))))


def smooth_packets(env: Any, knots: int = 4) -> Any:
    """Act with a few evenly spaced entries; the packet runs straight between them."""
    task = task_of(env)
    S = task.sequence_length
    _check_whole_packets(env, task, "smooth_packets")
    knots = min(as_integer("knots", knots, 1, 1000), S)
    places = np.linspace(0, S - 1, knots)
    hats = np.array([np.interp(np.arange(S), places, hat) for hat in np.eye(knots)])
    return _wrap(env, PacketBasis(np.kron(hats.T, np.eye(task.inputs))), knots * task.inputs)


def residual(env: Any, controller: str = "vci", scale: float = 0.25) -> Any:
    """Send a controller's packet plus `scale` times the action. Action 0 is that controller."""
    task = _plain_task(env, "residual")
    _check_whole_packets(env, task, "residual")
    base = make_controller(controller, task, horizon_of(env))
    if not isinstance(base, LinearPolicy):
        raise InputError(
            f"residual needs a controller without memory (vci, ol, cs), not {controller}"
        )
    gain = np.pad(base.gain, ((0, 0), (0, int(task.acknowledge))))
    return _wrap(env, Residual(gain, base.offset, np.array(as_number("scale", scale))))


def shaped_reward(env: Any, scale: float = 1.0) -> Any:
    """Reward −log(1 + d / scale), where d is what a step costs beyond the LQR value's promise.

    `info["cost"]` stays the true cost.
    """
    scale = as_number("scale", scale, positive=True)
    return _wrap(env, ShapedReward(_plain_task(env, "shaped_reward"), scale))


WRAPPERS = {
    wrapper.__name__: wrapper
    for wrapper in (expected_inputs, time_aware, smooth_packets, residual, shaped_reward)
}


def _spaces(env: Any) -> tuple[Any, Any]:
    if isinstance(env, VectorEnv):
        return env.single_observation_space, env.single_action_space
    return env.observation_space, env.action_space


def _plain_task(env: Any, name: str) -> Task:
    task = task_of(env)
    if _spaces(env)[0] != _spaces(env.unwrapped)[0]:
        raise InputError(
            f"{name} reads the plain observation: apply it before those that change it"
        )
    return task


def _check_whole_packets(env: Any, task: Task, name: str) -> None:
    if _spaces(env)[1].shape != (task.packet_size,):
        raise InputError(
            f"{name} sends whole packets: apply it before those that change the action"
        )


def _wrap(env: Any, transform: Transform, action_size: int | None = None) -> Any:
    if not isinstance(env, gym.Env | VectorEnv):
        raise InputError("wrap the Gymnasium env, before it becomes a Stable-Baselines3 VecEnv")
    observation_space, action_space = _spaces(env)
    if type(transform).observation is not Transform.observation:
        shape = transform.observation(np.zeros((1, *observation_space.shape)), np.zeros(1)).shape
        largest = np.finfo(np.float32).max
        observation_space = Box(-largest, largest, shape[1:], np.float32)
    if action_size is not None:
        action_space = Box(-1.0, 1.0, (action_size,), np.float32)
    wrapper = TransformedVectorEnv if isinstance(env, VectorEnv) else TransformedEnv
    return wrapper(env, transform, observation_space, action_space)


class TransformedEnv(gym.Wrapper[Array, Array, Array, Array], gym.utils.RecordConstructorArgs):
    """A `Transform` around a single env."""

    def __init__(self, env: Any, transform: Transform, observations: Box, actions: Box) -> None:
        gym.utils.RecordConstructorArgs.__init__(
            self, transform=transform, observations=observations, actions=actions
        )
        super().__init__(env)
        self.transform = transform
        self.observation_space, self.action_space = observations, actions
        self._action_shape = actions.shape
        self._inner: Array | None = None
        self._steps = 0

    def _observe(self, inner: Array) -> Array:
        self._inner = inner[None].copy()
        return self.transform.observation(inner[None], np.array([self._steps]))[0]

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        inner, info = self.env.reset(seed=seed, options=options)
        self._steps = 0
        return self._observe(inner), info

    def step(self, action: Array) -> tuple[Array, SupportsFloat, bool, bool, dict[str, Any]]:
        if (before := self._inner) is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        actions = as_actions(action, self._action_shape).clip(-1, 1)[None]
        inner, reward, terminated, truncated, info = self.env.step(
            self.transform.action(actions, before)[0]
        )
        self._steps += 1
        applied = np.reshape(info["applied_input"], (1, -1))
        rewards = self.transform.reward(np.array([reward]), before, applied, np.array([terminated]))
        return self._observe(inner), float(rewards[0]), terminated, truncated, info


class TransformedVectorEnv(VectorWrapper[Array, Array, Array, Array, Array]):
    """A `Transform` around a vector env, in any autoreset mode."""

    def __init__(self, env: Any, transform: Transform, observations: Box, actions: Box) -> None:
        super().__init__(env)
        self.transform = transform
        self.single_observation_space, self.single_action_space = observations, actions
        self.observation_space = batch_space(observations, self.num_envs)
        self.action_space = batch_space(actions, self.num_envs)
        self.autoreset_mode = env.metadata["autoreset_mode"]
        self._action_shape = (self.num_envs, *actions.shape)
        self._inner: Array | None = None
        self._steps = np.zeros(self.num_envs, np.int64)
        self._idle = np.zeros(self.num_envs, bool)  # next-step mode: about to be reset

    def _observe(self, inner: Array) -> Array:
        self._inner = inner.copy("K")
        return self.transform.observation(inner, self._steps)

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        mask = (options or {}).get("reset_mask", slice(None))
        inner, info = self.env.reset(seed=seed, options=options and dict(options))
        self._steps[mask], self._idle[mask] = 0, False
        return self._observe(inner), info

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        if (before := self._inner) is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        actions = self.transform.action(as_actions(actions, self._action_shape).clip(-1, 1), before)
        inner, rewards, terminated, truncated, info = self.env.step(actions)
        self._steps += 1
        self._steps[self._idle] = 0
        # Each env's input stands in one of the two infos, and is 0 in the other.
        applied = info.get("applied_input", 0) + info.get("final_info", {}).get("applied_input", 0)
        if not self._idle.all():
            applied = applied.reshape(self.num_envs, -1)
            rewards = self.transform.reward(rewards, before, applied, terminated)
            rewards[self._idle] = 0
        ended = terminated | truncated
        if self.autoreset_mode is AutoresetMode.NEXT_STEP:
            self._idle = ended
        elif "final_obs" in info:
            envs, final = ended.nonzero()[0], info["final_obs"]
            rows = self.transform.observation(np.stack(final[envs]), self._steps[envs])
            for env, row in zip(envs.tolist(), rows, strict=True):
                final[env] = row
            self._steps[envs] = 0
        return self._observe(inner), rewards, terminated, truncated, info


def transforms_of(env: Any) -> list[Transform]:
    """The transforms around an env that bear on its observations or actions, innermost first."""
    transforms: list[Transform] = []
    while isinstance(env, gym.Wrapper | VectorWrapper):
        if isinstance(env, TransformedEnv | TransformedVectorEnv):
            if not isinstance(env.transform, ShapedReward):
                transforms.insert(0, env.transform)
        elif _spaces(env) != _spaces(env.env):
            raise _foreign(env)
        env = env.env
    return transforms


def _foreign(wrapper: Any) -> InputError:
    return InputError(
        f"{type(wrapper).__name__} changes the spaces, and is not an ncs-gym wrapper: "
        "do its work in your own policy's predict"
    )


class TransformedPolicy:
    """A policy that was trained under wrappers, made to act in the plain env."""

    def __init__(self, policy: Policy, transforms: Sequence[Transform]) -> None:
        self.policy, self.transforms = policy, list(transforms)

    def predict(
        self,
        observation: Array,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        views = [np.atleast_2d(observation)]
        steps, memory = (
            (np.zeros(len(views[0]), np.int64), ()) if state is None else (state[0], state[1:])
        )
        if episode_start is not None:
            steps = np.where(episode_start, 0, steps)
        for transform in self.transforms:
            views.append(transform.observation(views[-1], steps))
        actions, memory = self.policy.predict(
            views.pop(), memory or None, episode_start, deterministic
        )
        for transform, inner in zip(self.transforms[::-1], views[::-1], strict=True):
            actions = transform.action(actions.clip(-1, 1), inner)
        return actions[0] if np.ndim(observation) == 1 else actions, (steps + 1, *(memory or ()))


def for_plain_env(policy: Policy, wrapped_env: Any) -> Policy:
    """Carry the wrappers that a policy was trained under into it, so that `evaluate` can score it.

    `wrapped_env` may be a Stable-Baselines3 `VecEnv`; a `VecNormalize` is carried over too.
    """
    outer: list[Transform] = []
    while hasattr(wrapped_env, "venv"):
        if getattr(wrapped_env, "norm_obs", False) and hasattr(type(wrapped_env), "normalize_obs"):
            outer.insert(0, Normalise.of(wrapped_env))
        elif wrapped_env.observation_space != wrapped_env.venv.observation_space:
            raise _foreign(wrapped_env)
        wrapped_env = wrapped_env.venv
    return TransformedPolicy(policy, transforms_of(first_env(wrapped_env)) + outer)
