"""What a policy is."""

from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from ncs_gym.checks import Array, InputError
from ncs_gym.policies.batches import Nested


@runtime_checkable
class Policy(Protocol):
    """What a policy is: any object with Stable-Baselines3's `predict`.

    Examples:
        >>> isinstance(ncs_gym.make_policy("vci", "NetworkedPendulum-v0"), ncs_gym.Policy)
        True
    """

    def predict(
        self,
        observation: Nested,
        state: Any = None,
        episode_start: Array | None = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        """Choose the actions.

        Args:
            observation: One observation, or a batch on the first axis.
            state: What the last call returned, or None at first. All memory lives here.
            episode_start: True for each episode that has just been reset.
            deterministic: False lets a random policy sample.

        Returns:
            The actions, and the next state.
        """


def check_observation(observation: ArrayLike, size: int) -> Array:
    """The observation as an array. It must be flat with `size` numbers, or a batch of such."""
    observation = np.asarray(observation)
    if observation.ndim not in (1, 2) or observation.shape[-1] != size:
        raise InputError(
            f"this policy takes the plain env's {size} numbers an observation, "
            f"but got shape {observation.shape}. Make it for the env it acts in"
        )
    return observation
