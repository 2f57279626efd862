"""What a wrapper does, as pure functions on batches (first axis), apart from any env.

The same object serves single envs, vector envs and trained policies.
"""

import dataclasses
from typing import Any

from ncs_gym.checks import Array


class Transform:
    """Changes nothing. `inner` is always the observation of the env that is wrapped."""

    def changes(self, what: str) -> bool:
        """Whether it changes the "observation", the "action" or the "reward"."""
        methods = ("observation", "see") if what == "observation" else (what,)
        return any(getattr(type(self), name) is not getattr(Transform, name) for name in methods)

    def observation(self, inner: Array, steps: Array) -> Array:
        return inner

    def see(self, inner: Array, steps: Array, memory: Any) -> tuple[Array, Any]:
        """`observation`, for a transform with memory. An episode begins where `steps` is 0."""
        return self.observation(inner, steps), None

    def remember(self, packets: Array, inner: Array, memory: Any) -> Any:
        """The memory that `see` gave, once the wrapped env has got these actions."""

    def action(self, actions: Array, inner: Array) -> Array:
        return actions

    def reward(self, rewards: Array, states: Array, applied_inputs: Array, crashed: Array) -> Array:
        return rewards


def fields_of(part: Any) -> dict[str, Any]:
    """The arrays that define a transform, or a layer of a network."""
    return {field.name: getattr(part, field.name) for field in dataclasses.fields(part)}
