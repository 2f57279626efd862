"""Moves an env's transforms into the policy that was trained under them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ncs_gym.checks import Array, InputError
from ncs_gym.controllers import Policy
from ncs_gym.controllers.memory import is_sequential
from ncs_gym.wrappers.normalise import Normalise
from ncs_gym.wrappers.stack import Layer, wrappers_in
from ncs_gym.wrappers.transform import Transform, fields_of


def for_plain_env(policy: Any, wrapped_env: Any) -> Policy:
    """Move the wrappers that a policy was trained under into it, so that it acts in the plain env.

    Args:
        policy: Anything that `evaluate` takes.
        wrapped_env: The env that it was trained in. This package's wrappers and `VecNormalize` are
            carried over exactly, and those of the reward are left out.

    Returns:
        A policy for the env without the wrappers.

    Raises:
        InputError: If any other wrapper may change observations or actions.

    Examples:
        >>> env = ncs_gym.wrappers.smooth_packets(gym.make("NetworkedPendulum-v0"), knots=4)
        >>> policy = ncs_gym.wrappers.for_plain_env(lambda observation: np.zeros(4), env)
        >>> policy.predict(np.zeros(59))[0].shape
        (11,)
    """
    from ncs_gym.agents.route import make_policy

    transforms = transforms_of(wrapped_env)
    return TransformedPolicy(make_policy(policy, wrapped_env), transforms)


def transform_of(layer: Layer) -> Transform | None:
    """What a wrapper does, if that is known exactly."""
    if layer.name == "VecNormalize" and not isinstance(layer.source.obs_rms, dict):
        return Normalise.of(layer.source)
    transform = getattr(layer.source, "transform", None)
    return (
        transform if isinstance(transform, Transform) and layer.source.name == layer.name else None
    )


def transforms_of(env: Any) -> list[Transform]:
    """The transforms around an env that bear on its observations or actions, innermost first."""
    way = "Score the policy in its own env, with ncs_gym.evaluate(policy, env)"
    stacks = wrappers_in(env)
    if foreign := {layer.name for own in stacks for layer in own if not transform_of(layer)}:
        names = ", ".join(sorted(foreign))
        raise InputError(f"{names} cannot be carried into a policy exactly. {way}")
    first, *others = (list(filter(None, map(transform_of, own))) for own in stacks)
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
        self.sequential = is_sequential(policy)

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
