"""Moves an env's transforms into the policy that was trained under them."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorWrapper

from ncs_gym.checks import Array, InputError
from ncs_gym.controllers import Policy
from ncs_gym.envs.registry import first_env
from ncs_gym.wrappers.normalise import Normalise
from ncs_gym.wrappers.shaped_reward import ShapedReward
from ncs_gym.wrappers.transform import Transform
from ncs_gym.wrappers.transformed_env import TransformedEnv, TransformedVectorEnv, spaces_of


def transforms_of(env: Any) -> list[Transform]:
    """The transforms around an env that bear on its observations or actions, innermost first."""
    transforms: list[Transform] = []
    while isinstance(env, gym.Wrapper | VectorWrapper):
        if isinstance(env, TransformedEnv | TransformedVectorEnv):
            if not isinstance(env.transform, ShapedReward):
                transforms.insert(0, env.transform)
        elif spaces_of(env) != spaces_of(env.env):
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
