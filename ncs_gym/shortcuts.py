"""The loop's speed tricks. On arrays this small, NumPy's calls cost more than their arithmetic."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ncs_gym.checks import Array


def any_true(flags: Array) -> bool:
    """`flags.any()`, by a search of the bytes, which is several times faster."""
    return 1 in flags.tobytes()


def all_finite(values: Array) -> bool:
    """`np.isfinite(values).all()`, by a search of the bytes, which is faster."""
    return 0 not in np.isfinite(values).tobytes()


def for_each_episode(values: Array, batch: int) -> Array:
    """A column repeated to (size, batch). NumPy is faster on equal shapes than by broadcasting."""
    return np.repeat(values[:, None], batch, axis=1)


class HoldsViews(ABC):
    """An object that keeps views of its arrays to save slicing, and remakes them when unpickled."""

    @abstractmethod
    def _make_views(self) -> None:
        """Set the views, which pickling would turn into copies. `__init__` must call this too."""

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        self.__dict__.update(attributes)
        self._make_views()
