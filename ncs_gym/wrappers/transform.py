"""What the wrappers do, as pure functions on batches (first axis), apart from any env.

The same objects serve single envs, vector envs and trained policies.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.system.plant import lqr
from ncs_gym.system.task import Task

# The logarithm makes a crash as cheap as one bad step, and so a way out of many. It counts as 50.
_CRASH_STEPS = 50


class Transform:
    """Changes nothing. `inner` is always the observation of the env that is wrapped."""

    def observation(self, inner: Array, steps: Array) -> Array:
        return inner

    def action(self, actions: Array, inner: Array) -> Array:
        return actions

    def reward(self, rewards: Array, inner: Array, applied_inputs: Array, crashed: Array) -> Array:
        return rewards


@dataclass(frozen=True)
class AffineObservation(Transform):
    matrix: Array
    offset: Array

    def observation(self, inner: Array, steps: Array) -> Array:
        return (inner @ self.matrix.T + self.offset).astype(np.float32)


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
class TimeFeatures(Transform):
    """[o, t³·o, t], with t the elapsed share of the episode.

    The products let even a linear policy change its gains as the end comes near.
    """

    horizon: Array

    def observation(self, inner: Array, steps: Array) -> Array:
        elapsed = np.minimum(steps / self.horizon, 1).astype(np.float32)[:, None]
        return np.hstack([inner, elapsed**3 * inner, elapsed])


@dataclass(frozen=True)
class PacketBasis(Transform):
    basis: Array

    def action(self, actions: Array, inner: Array) -> Array:
        return (actions @ self.basis.T).astype(np.float32)


@dataclass(frozen=True)
class Residual(Transform):
    gain: Array
    offset: Array
    scale: Array

    def action(self, actions: Array, inner: Array) -> Array:
        base = (inner @ self.gain.T + self.offset).clip(-1, 1)
        return (base + self.scale * actions).clip(-1, 1).astype(np.float32)


class ShapedReward(Transform):
    """−log(1 + d / scale), with d = cost + V(next state without noise) − V(state), at least 0.

    V = dt·xᵀPx is the LQR value, so d is what the step costs beyond perfect control.
    """

    def __init__(self, task: Task, scale: float) -> None:
        self._task, self._scale = task, scale
        self._value = task.dt * lqr(task.plant.A, task.plant.B, task.Q, task.R)[1]

    def reward(self, rewards: Array, inner: Array, applied_inputs: Array, crashed: Array) -> Array:
        state = inner[:, : self._task.states].T.astype(np.float64)
        following = self._task.plant.step(np.vstack([state, applied_inputs.T]))
        change = following * (self._value @ following) - state * (self._value @ state)
        shaped = -np.log1p(np.maximum(change.sum(axis=0) - rewards, 0) / self._scale)
        return np.where(crashed, _CRASH_STEPS * shaped, shaped)
