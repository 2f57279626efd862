"""Moves an env's transforms into the policy that was trained under them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ncs_gym.checks import Array, InputError
from ncs_gym.controllers import Policy
from ncs_gym.controllers.agents import as_policy
from ncs_gym.wrappers.normalise import Normalise
from ncs_gym.wrappers.survey import Effect, names_in, survey
from ncs_gym.wrappers.transform import Transform, fields_of


def for_plain_env(policy: Any, wrapped_env: Any) -> Policy:
    """Carry the wrappers that a policy was trained under into it, so that it acts in the plain env.

    `policy` is anything that `evaluate` takes. This package's wrappers and `VecNormalize` are
    carried over exactly, and those of the reward left out. Any other wrapper is refused.
    """
    transforms, policy = transforms_of(wrapped_env), as_policy(policy, wrapped_env)
    own = getattr(policy, "get_vec_normalize_env", lambda: None)()
    if own and own.norm_obs and not any(isinstance(part, Normalise) for part in transforms):
        transforms.append(Normalise.of(own))
    return TransformedPolicy(policy, transforms)


def transforms_of(env: Any) -> list[Transform]:
    """The transforms around an env that bear on its observations or actions, innermost first."""
    way = "Score the policy in its own env, with ncs_gym.evaluate(policy, env)"
    if foreign := names_in(env, Effect.UNKNOWN):
        raise InputError(f"{', '.join(foreign)} cannot be carried into a policy exactly. {way}")
    first, *others = ([layer.transform for layer in own if layer.transform] for own in survey(env))
    if not all(len(own) == len(first) and all(map(_same, own, first)) for own in others):
        raise InputError(f"the envs of this batch have different wrappers. {way}")
    return first[::-1]


def _same(one: Transform, other: Transform) -> bool:
    return type(one) is type(other) and all(
        map(np.array_equal, fields_of(one).values(), fields_of(other).values())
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
        first = np.zeros(len(views[0]), np.int64), None, [None] * len(self.transforms)
        steps, memory, own = state or first
        if episode_start is not None:
            steps = np.where(episode_start, 0, steps)
        own = list(own)
        for index, transform in enumerate(self.transforms):
            view, own[index] = transform.see(views[-1], steps, own[index])
            views.append(view)
        actions, memory = self.policy.predict(views.pop(), memory, episode_start, deterministic)
        for index, transform in reversed(list(enumerate(self.transforms))):
            actions = transform.action(np.clip(actions, -1, 1), views[index])
            own[index] = transform.remember(actions, views[index], own[index])
        return actions[0] if np.ndim(observation) == 1 else actions, (steps + 1, memory, own)
