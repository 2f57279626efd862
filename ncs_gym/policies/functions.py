"""Users' functions, as policies."""

import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ncs_gym.checks import Array, InputError
from ncs_gym.policies.batches import as_numpy, each_array, first_array, is_tensor, take

_LARGEST = np.finfo(np.float32).max


class FunctionPolicy:
    """A plain function as a policy.

    Args:
        function: From one observation to one action.
        batched: Whether it maps a whole batch to a batch instead, which is much faster.

    Raises:
        InputError: From `predict`, if the function returns something other than actions.

    Examples:
        >>> idle = ncs_gym.FunctionPolicy(lambda batch: np.zeros((len(batch), 11)), batched=True)
        >>> ncs_gym.evaluate({"idle": idle}, episodes=10)["idle"].failure_rate
        1.0
    """

    _dimensions: int | None = None
    _double = False
    _takes_tensors: bool | None = None  # not known before the first call

    def __init__(self, function: Callable[[Array], Any], *, batched: bool = False) -> None:
        self.function, self.batched = function, batched

    def in_spaces(self, dimensions: int, double: bool) -> "FunctionPolicy":
        """A copy that knows how many axes one observation has, and if actions are float64."""
        told = FunctionPolicy(self.function, batched=self.batched)
        told._dimensions, told._double = dimensions, double
        return told

    def predict(
        self,
        observation: Array,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, None]:
        if self._is_one(observation):
            return self.on_batch(each_array(_as_batch, observation))[0], None
        return self.on_batch(observation), None

    def _is_one(self, observation: Any) -> bool:
        if self._dimensions is not None:
            return np.ndim(first_array(observation)) == self._dimensions
        parts: list[Any] = []
        each_array(parts.append, observation)
        if len({np.shape(part)[:1] for part in parts}) > 1:  # no common batch axis
            return True
        # Without the env, the usual spaces decide: numbers, vectors and images.
        return all(np.ndim(part) < 2 or _is_image(part) for part in parts)

    def _call(self, observation: Any) -> Any:
        if self._takes_tensors is None:
            try:
                actions, self._takes_tensors = self.function(observation), False
            except (TypeError, AttributeError) as error:
                try:
                    actions, self._takes_tensors = self._call_with_tensors(observation), True
                except Exception:  # so tensors were not what it lacked
                    raise error from None
            return actions
        return (self._call_with_tensors if self._takes_tensors else self.function)(observation)

    def _call_with_tensors(self, observation: Any) -> Any:
        torch = sys.modules["torch"]

        def tensor(part: Any) -> Any:
            own = torch.from_numpy(as_numpy(part))
            return own.float() if own.is_floating_point() else own

        with torch.no_grad():
            return self.function(each_array(tensor, observation))

    def on_batch(self, batch: Any) -> Array:
        if self.batched:
            return as_numpy(self._call(batch))
        if isinstance(batch, Mapping | tuple):
            batch = [take(batch, row) for row in range(len(first_array(batch)))]
        actions = [as_numpy(self._call(row)) for row in batch]
        if len({action.shape for action in actions}) > 1:
            raise InputError("the function's actions must all have the same shape")
        stacked = np.array(actions)
        if stacked.dtype == np.float64 and not self._double and np.isfinite(stacked).all():
            return stacked.clip(-_LARGEST, _LARGEST).astype(np.float32)
        return stacked


def _as_batch(part: Any) -> Any:
    return (part if is_tensor(part) else np.asarray(part))[None]


def _is_image(part: Any) -> bool:
    return np.ndim(part) == 3 and as_numpy(part).dtype == np.uint8
