"""What a wrapper does, as pure functions on batches (first axis), apart from any env.

The same object serves single envs, vector envs and trained policies.
"""

from ncs_gym.checks import Array


class Transform:
    """Changes nothing. `inner` is always the observation of the env that is wrapped."""

    def changes(self, what: str) -> bool:
        """Whether it changes the "observation", the "action" or the "reward"."""
        return getattr(type(self), what) is not getattr(Transform, what)

    def observation(self, inner: Array, steps: Array) -> Array:
        return inner

    def action(self, actions: Array, inner: Array) -> Array:
        return actions

    def reward(self, rewards: Array, inner: Array, applied_inputs: Array, crashed: Array) -> Array:
        return rewards
