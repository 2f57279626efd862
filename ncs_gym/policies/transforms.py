"""What a wrapper does, as pure functions on batches (first axis), apart from any env.

The same object serves single envs, vector envs and trained policies.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.policies.memory import is_sequential
from ncs_gym.policies.protocol import Policy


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


@dataclass(frozen=True)
class Normalise(Transform):
    """Stable-Baselines3's `VecNormalize`, frozen."""

    mean: Array
    scale: Array
    limit: Array

    @classmethod
    def of(cls, vec_normalize: Any) -> "Normalise":
        seen = vec_normalize.obs_rms
        scale = np.sqrt(seen.var + vec_normalize.epsilon)
        return cls(seen.mean.copy(), scale, np.array(vec_normalize.clip_obs))

    def observation(self, inner: Array, steps: Array) -> Array:
        return ((inner - self.mean) / self.scale).clip(-self.limit, self.limit)


@dataclass(frozen=True)
class AffineObservation(Transform):
    matrix: Array
    offset: Array

    def observation(self, inner: Array, steps: Array) -> Array:
        return (inner @ self.matrix.T + self.offset).astype(np.float32)


@dataclass(frozen=True)
class TimeFeatures(Transform):
    """[o, t³·o, t], with t the elapsed share of the episode.

    The products let even a linear policy change its gains as the end comes near.
    """

    horizon: Array

    def observation(self, inner: Array, steps: Array) -> Array:
        elapsed = np.minimum(steps / self.horizon, 1).astype(np.float32)[:, None]
        return np.hstack([inner, elapsed**3 * inner, elapsed])


@dataclass(frozen=True)
class Residual(Transform):
    gain: Array
    offset: Array
    scale: Array

    def action(self, actions: Array, inner: Array) -> Array:
        base = (inner @ self.gain.T + self.offset).clip(-1, 1)
        return (base + self.scale * actions).clip(-1, 1).astype(np.float32)


@dataclass(frozen=True)
class PacketBasis(Transform):
    basis: Array

    def action(self, actions: Array, inner: Array) -> Array:
        return (actions @ self.basis.T).astype(np.float32)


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
