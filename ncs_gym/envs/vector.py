"""The native vector envs."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from ncs_gym.checks import Array, InputError, as_integer, unknown
from ncs_gym.envs.base import RENDER_FPS, LoopEnv
from ncs_gym.envs.spaces import action_space, observation_space
from ncs_gym.loop.disturbances import NO_SCRIPT, Script
from ncs_gym.loop.linear_task import linear_task
from ncs_gym.loop.loop import as_actions, episode_key
from ncs_gym.loop.nonlinear_task import nonlinear_task
from ncs_gym.loop.pendulum_task import pendulum_task
from ncs_gym.loop.task import EPISODE_STEPS

_NO_ENVS = np.empty(0, np.intp)
_NEVER = 2**62  # steps


class NetworkedVectorEnv(LoopEnv, VectorEnv):
    """What `gym.make_vec` gives for any of ncs-gym's ids: many episodes, stepped as one batch.

    With the same seeds it equals `SyncVectorEnv` of the single env, and is much faster.

    Args:
        num_envs: How many envs.
        max_episode_steps: As for `gym.make`: None means 150, and −1 no limit.
        autoreset_mode: "NextStep", "SameStep" or "Disabled", as in Gymnasium.
        render_mode: None or "rgb_array".
        **settings: The single env's keywords.

    Raises:
        InputError: For an unknown keyword, a value out of range, or actions with NaN or the wrong
            shape.

    Examples:
        >>> gym.make_vec("NetworkedPendulum-v0", 100).reset(seed=0)[0].shape
        (100, 59)
    """

    metadata = {  # noqa: RUF012
        "render_modes": ["rgb_array"],
        "render_fps": RENDER_FPS,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    def __init__(
        self,
        num_envs: int = 1,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        **settings: Any,
    ) -> None:
        self.max_episode_steps: int | None = None
        if max_episode_steps != -1:
            steps = EPISODE_STEPS if max_episode_steps is None else max_episode_steps
            self.max_episode_steps = as_integer("max_episode_steps", steps, 1, _NEVER)
        try:
            self.autoreset_mode = AutoresetMode(autoreset_mode)
        except ValueError:
            modes = [mode.value for mode in AutoresetMode]
            raise unknown("autoreset_mode", autoreset_mode, modes) from None
        self._build(num_envs, render_mode, settings)
        self.metadata["autoreset_mode"] = self.autoreset_mode
        self.num_envs = self.loop.batch
        self.single_action_space = action_space(self.task)
        self.single_observation_space = observation_space(self.task)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self._action_shape = (self.num_envs, self.task.packet_size)
        self._generators: dict[int, np.random.Generator] = {}
        self._finished = _NO_ENVS  # ended, and not yet restarted
        self._all_envs_mask = np.ones(self.num_envs, bool)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Array, dict[str, Any]]:
        script = self.script_from(options)
        envs = self._envs_to_reset(options)
        seeds = self._seed_list(seed)
        generators = dict(self._generators)  # an evaluation keeps the old dict, to put it back
        for env in envs.tolist():
            if seeds[env] is not None or env not in generators:
                generators[env], _ = seeding.np_random(seeds[env])
        self._generators = generators
        super().reset(seed=seeds[0])
        if seed is not None and self.loop.tally:
            self.loop.tally.expect(envs)
        self._restart(envs, script)
        self._finished = np.setdiff1d(self._finished, envs)

        restarted = np.zeros(self.num_envs, bool)
        restarted[envs] = True
        info = self._info(cost=np.zeros(self.num_envs))
        return self.loop.observe().T, _only_for(info, restarted)

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        self._check_ready()
        loop = self.loop
        cost, _, crashed = loop.step(as_actions(actions, self._action_shape).T)
        terminated = np.zeros(self.num_envs, bool) if crashed is None else crashed
        truncated = loop.has_taken(self.max_episode_steps or _NEVER)

        resetting = self._finished
        if len(resetting):  # next-step mode: these envs spend this step on their reset
            self._restart(resetting)
            cost[resetting] = 0
            terminated[resetting] = False
            truncated[resetting] = False
        reward = -cost

        ended = terminated | truncated
        self._finished = ended.nonzero()[0]
        final = {}
        if len(self._finished):
            if self.autoreset_mode is AutoresetMode.SAME_STEP:
                final = self._restart_at_once(ended, cost)
            else:
                loop.release(self._finished)
        info = _with_masks(self._info(cost), self._all_envs_mask) | final
        return loop.observe().T, reward, terminated, truncated, info

    def _info(self, cost: Array) -> dict[str, Any]:
        loop = self.loop
        applied = loop.applied_input
        applied_by_env = applied[0] if len(applied) == 1 else applied.T
        info = {"cost": cost, "applied_input": applied_by_env.copy(), "age": loop.age.copy()}
        if loop.sensor:
            info["state"] = loop.state.T.copy()
        if loop.has_draws:
            info |= loop.drawn()
        return info

    def render(self) -> tuple[Array, ...] | None:
        if self.render_mode is None:
            gym.logger.warn("render() needs a render_mode: pass one to gym.make_vec")
            return None
        return tuple(self._frame(env) for env in range(self.num_envs))

    def _replaces_step_or_reset(self) -> bool:
        cls = type(self)
        return cls.step is not NetworkedVectorEnv.step or cls.reset is not NetworkedVectorEnv.reset

    def _check_ready(self) -> None:
        if len(self._generators) < self.num_envs:
            raise gym.error.ResetNeeded("call reset() on every env before step()")
        if len(self._finished) and self.autoreset_mode is AutoresetMode.DISABLED:
            raise gym.error.ResetNeeded(
                f"env {self._finished[0]} has ended and autoreset is disabled: "
                "call reset(options={'reset_mask': mask}) first"
            )

    def _restart(self, envs: Array, script: Script = NO_SCRIPT) -> None:
        keys = [episode_key(self._generators[env]) for env in envs.tolist()]
        self.loop.reset(envs, keys, script)

    def _restart_at_once(self, ended: Array, cost: Array) -> dict[str, Any]:
        """Same-step mode: move the last observation and info aside, and restart."""
        envs = self._finished
        self._finished = _NO_ENVS
        final_obs = np.full(self.num_envs, None, object)
        for env, row in zip(envs.tolist(), self.loop.observe().T[envs], strict=True):
            final_obs[env] = row
        final_info = _only_for(self._info(cost.copy()), ended)
        cost[envs] = 0
        self._restart(envs)
        return _with_masks({"final_obs": final_obs, "final_info": final_info}, ended)

    def _envs_to_reset(self, options: dict[str, Any] | None) -> Array:
        mask = options.get("reset_mask") if options else None
        if mask is None:
            return np.arange(self.num_envs)
        mask = np.asarray(mask)
        if mask.dtype != bool or mask.shape != (self.num_envs,) or not mask.any():
            raise InputError(
                f"reset_mask must be a bool array of shape ({self.num_envs},) with some True"
            )
        return mask.nonzero()[0]

    def _seed_list(self, seed: int | Sequence[int | None] | None) -> list[int | None]:
        if seed is None:
            return [None] * self.num_envs
        if isinstance(seed, int | np.integer):
            return [int(seed) + env for env in range(self.num_envs)]
        if not isinstance(seed, Sequence | np.ndarray) or len(seed) != self.num_envs:
            raise InputError(
                f"seed must be a whole number or a list of {self.num_envs}, one an env"
            )
        return [int(entry) if isinstance(entry, np.integer) else entry for entry in seed]


def of_every_env(info: dict[str, Any], key: str) -> Array:
    """`info[key]` of a step, also for envs whose info a same-step reset moved to `final_info`."""
    if "final_info" not in info:
        return info[key]
    # Transposed, the envs lie on the last axis, where the mask broadcasts.
    return np.where(info["_final_info"], info["final_info"][key].T, info[key].T).T


def _with_masks(values: dict[str, Any], mask: Array) -> dict[str, Any]:
    """Gymnasium's vector info: each key with its `_key` mask."""
    for key in list(values):
        values["_" + key] = mask.copy()
    return values


def _only_for(values: dict[str, Any], mask: Array) -> dict[str, Any]:
    """Gymnasium's vector info for the envs in `mask`, with zeros for the others."""
    others = (~mask).nonzero()[0]
    for array in values.values():
        array[others] = 0
    return _with_masks(values, mask)


class PendulumVectorEnv(NetworkedVectorEnv):
    builder = staticmethod(pendulum_task)


class LinearVectorEnv(NetworkedVectorEnv):
    builder = staticmethod(linear_task)


class NonlinearVectorEnv(NetworkedVectorEnv):
    builder = staticmethod(nonlinear_task)
