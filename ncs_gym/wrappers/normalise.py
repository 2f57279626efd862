"""The normalisation that a policy was trained under."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.wrappers.transform import Transform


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
