"""Moves an env's wrappers into the policy that was trained under them."""

import numpy as np

from ncs_gym.agents.names import PolicyLike
from ncs_gym.agents.route import make_policy
from ncs_gym.checks import InputError
from ncs_gym.policies.protocol import Policy
from ncs_gym.policies.transforms import Transform, TransformedPolicy, fields_of
from ncs_gym.user_envs.containers import AnyEnv
from ncs_gym.user_envs.wrapper_list import wrappers_in

_ADVICE = "Score the policy in its own env, with ncs_gym.evaluate(policy, env)"


def for_plain_env(policy: PolicyLike, wrapped_env: AnyEnv) -> Policy:
    """Move the wrappers that a policy was trained under into it, so that it acts in the plain env.

    Args:
        policy: Anything that `evaluate` takes.
        wrapped_env: The env that the policy was trained in. This package's wrappers and
            `VecNormalize` are carried over exactly, and those of the reward are left out.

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
    transforms = transforms_of(wrapped_env)
    return TransformedPolicy(make_policy(policy, wrapped_env), transforms)


def transforms_of(env: AnyEnv) -> list[Transform]:
    """The transforms around an env that bear on its observations or actions, innermost first."""
    stacks = wrappers_in(env)
    foreign = {wrapper.name for stack in stacks for wrapper in stack if not wrapper.transform}
    if foreign:
        names = ", ".join(sorted(foreign))
        raise InputError(f"{names} cannot be carried into a policy exactly. {_ADVICE}")
    first, *others = [
        [wrapper.transform for wrapper in stack if wrapper.transform] for stack in stacks
    ]
    for other in others:
        if len(other) != len(first) or not all(map(_same, other, first)):
            raise InputError(f"the envs of this batch have different wrappers. {_ADVICE}")
    return first[::-1]


def _same(transform: Transform, other: Transform) -> bool:
    if type(transform) is not type(other):
        return False
    other_fields = fields_of(other)
    return all(
        np.array_equal(value, other_fields[name]) for name, value in fields_of(transform).items()
    )
