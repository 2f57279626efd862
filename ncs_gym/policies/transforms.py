"""What the wrappers do, as pure functions on batches (first axis), apart from any env.

So one object serves single envs, vector envs and trained policies. Trained folders store the
dataclasses' fields by name.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.policies.batches import FLAT, is_single
from ncs_gym.policies.memory import is_sequential
from ncs_gym.policies.protocol import Policy


class Transform:
    """The base transform, which changes nothing. `inner` is the wrapped env's observation."""

    def changes(self, what: Literal["observation", "action", "reward"]) -> bool:
        methods = ("observation", "see") if what == "observation" else (what,)
        return self._overrides(*methods)

    @property
    def reads_actions(self) -> bool:
        """Whether the transform changes or remembers the actions."""
        return self._overrides("action", "remember")

    def _overrides(self, *methods: str) -> bool:
        return any(getattr(type(self), name) is not getattr(Transform, name) for name in methods)

    def observation(self, inner: Array, steps: Array) -> Array:
        return inner

    def see(self, inner: Array, steps: Array, memory: Any) -> tuple[Array, Any]:
        """The observation and the next memory. An episode begins where `steps` is 0."""
        return self.observation(inner, steps), None

    def remember(self, packets: Array, inner: Array, memory: Any) -> Any:
        """The `memory` from `see`, updated with the `packets` that the wrapped env has got."""

    def action(self, actions: Array, inner: Array) -> Array:
        return actions

    def reward(
        self, rewards: Array, inner: Array, states: Array, applied_inputs: Array, crashed: Array
    ) -> Array:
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
        statistics = vec_normalize.obs_rms
        return cls(
            mean=statistics.mean.copy(),
            scale=np.sqrt(statistics.var + vec_normalize.epsilon),
            limit=np.array(vec_normalize.clip_obs),
        )

    def observation(self, inner: Array, steps: Array) -> Array:
        return ((inner - self.mean) / self.scale).clip(-self.limit, self.limit)


@dataclass(frozen=True)
class AffineObservation(Transform):
    matrix: Array
    offset: Array

    def observation(self, inner: Array, steps: Array) -> Array:
        return (inner @ self.matrix.T + self.offset).astype(np.float32)


@dataclass(frozen=True)
class SetpointForward(Transform):
    """Moves the set-point up to the measurement. Only policies from earlier releases hold one."""

    outputs: Array | int
    setpoints: Array | int

    def observation(self, inner: Array, steps: Array) -> Array:
        outputs, rest, setpoints = np.split(inner, [self.outputs, -self.setpoints], axis=1)
        return np.hstack([outputs, setpoints, rest])


@dataclass(frozen=True)
class TimeFeatures(Transform):
    """Turns the observation o into [o, t³·o, t], with t the elapsed share of the episode.

    The products let even a linear policy change its gains as the end comes near.
    """

    horizon: Array

    def observation(self, inner: Array, steps: Array) -> Array:
        elapsed = np.minimum(steps / self.horizon, 1).astype(np.float32)[:, None]
        return np.hstack([inner, elapsed**3 * inner, elapsed])


@dataclass(frozen=True)
class Residual(Transform):
    """Takes the action as a correction to a linear controller's packet."""

    gain: Array
    offset: Array
    scale: Array

    def action(self, actions: Array, inner: Array) -> Array:
        base = (inner @ self.gain.T + self.offset).clip(-1, 1)
        return (base + self.scale * actions).clip(-1, 1).astype(np.float32)


@dataclass(frozen=True)
class PacketBasis(Transform):
    """Takes the action as the weights of a few fixed packets, which are the columns of `basis`."""

    basis: Array

    def action(self, actions: Array, inner: Array) -> Array:
        return (actions @ self.basis.T).astype(np.float32)


class TransformedState(NamedTuple):
    steps: Array
    """How many steps each episode has taken."""
    policy_state: Any
    memories: list[Any]


class TransformedPolicy:
    """A policy that was trained under wrappers, made to act in the plain env.

    Its `transforms` are the wrappers', innermost first.
    """

    def __init__(self, policy: Policy, transforms: Sequence[Transform]) -> None:
        self.policy = policy
        self.transforms = list(transforms)
        self.sequential = is_sequential(policy)

    def predict(
        self,
        observation: Array,
        state: TransformedState | None = None,
        episode_start: Array | None = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        observations = np.atleast_2d(observation)
        steps, policy_state, memories = state or self._first_state(len(observations))
        memories = list(memories)
        if episode_start is not None:
            steps = np.where(episode_start, 0, steps)

        inner_observations = []
        for index, transform in enumerate(self.transforms):
            inner_observations.append(observations)
            observations, memories[index] = transform.see(observations, steps, memories[index])
        actions, policy_state = self.policy.predict(
            observations, policy_state, episode_start, deterministic
        )
        for index, transform in reversed(list(enumerate(self.transforms))):
            inner = inner_observations[index]
            actions = transform.action(np.clip(actions, -1, 1), inner)
            memories[index] = transform.remember(actions, inner, memories[index])

        if is_single(np.asarray(observation), FLAT):
            actions = actions[0]
        return actions, TransformedState(steps + 1, policy_state, memories)

    def _first_state(self, batch: int) -> TransformedState:
        return TransformedState(np.zeros(batch, np.int64), None, [None] * len(self.transforms))
