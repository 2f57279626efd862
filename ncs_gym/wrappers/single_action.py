"""Lets learners that need the env's own action space, such as DQN, act behind `networked`."""

from typing import Any

import numpy as np

from ncs_gym.checks import InputError
from ncs_gym.wrappers.stack import descriptions
from ncs_gym.wrappers.transformed_env import NamedWrapper


def single_action(env: Any) -> "SingleAction":
    """Take one action in place of a packet of one, so that DQN finds a Discrete space.

    Args:
        env: From `networked`, with `sequence_length=1`.

    Returns:
        The wrapped env.

    Raises:
        InputError: If the packets are longer.

    Examples:
        >>> env = ncs_gym.wrappers.networked(gym.make("CartPole-v1"), 2, sequence_length=1)
        >>> print(ncs_gym.wrappers.single_action(env).action_space)
        Discrete(2)
    """
    return SingleAction(env)


class SingleAction(NamedWrapper):
    def __init__(self, env: Any) -> None:
        remote = descriptions(env)[0].remote
        if remote is None or remote.packets.length != 1:
            raise InputError("single_action goes around networked(env, sequence_length=1)")
        super().__init__(env, "single_action", {})
        self.action_space = remote.spaces[1]

    def step(self, action: Any) -> Any:
        return self.env.step(np.ravel(action))
