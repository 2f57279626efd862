"""The loop's speed tricks. On arrays this small, NumPy's calls cost more than their arithmetic."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ncs_gym.checks import Array


def any_true(flags: Array) -> bool:
    """`flags.any()`. Searching the bytes is several times faster."""
    return 1 in flags.tobytes()


def all_finite(values: Array) -> bool:
    """`np.isfinite(values).all()`, in the way of `any_true`."""
    return 0 not in np.isfinite(values).tobytes()


def for_each_episode(values: Array, batch: int) -> Array:
    """A column repeated to (size, batch). NumPy is faster on equal shapes than by broadcasting."""
    return np.repeat(values[:, None], batch, axis=1)


class HoldsViews(ABC):
    """Keeps views of its arrays, to save slicing. Pickling would turn them into copies."""

    @abstractmethod
    def _make_views(self) -> None:
        """Set the views. `__init__` must call it, and unpickling calls it again."""

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        self.__dict__.update(attributes)
        self._make_views()
