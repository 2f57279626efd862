"""Moves an env's transforms into the policy that was trained under them."""

from typing import Any

import numpy as np

from ncs_gym.checks import InputError
from ncs_gym.policies.protocol import Policy
from ncs_gym.policies.transforms import Transform, TransformedPolicy, fields_of
from ncs_gym.user_envs.layers import transform_of, wrappers_in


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
