"""Users' functions, as policies."""

import sys
from collections.abc import Callable, Mapping

import numpy as np

from ncs_gym.checks import Array, InputError
from ncs_gym.policies.batches import (
    Axes,
    Nested,
    actions_in,
    as_numpy,
    batch_of_one,
    batch_size,
    each_array,
    is_single,
    take,
)

_LARGEST_FLOAT32 = np.finfo(np.float32).max


class FunctionPolicy:
    """A plain function as a policy.

    Args:
        function: A function from one observation to one action.
        batched: Whether the function maps a whole batch to a batch instead, which is much faster.

    Raises:
        InputError: From `predict`, if the function returns something other than actions.

    Examples:
        >>> idle = ncs_gym.FunctionPolicy(lambda batch: np.zeros((len(batch), 11)), batched=True)
        >>> ncs_gym.evaluate({"idle": idle}, episodes=10)["idle"].failure_rate
        1.0
    """

    _dimensions: Axes | None = None
    _double = False
    _takes_tensors: bool | None = None  # not known before the first call

    def __init__(self, function: Callable[[Nested], Nested], *, batched: bool = False) -> None:
        self.function = function
        self.batched = batched

    def in_spaces(self, dimensions: Axes, double: bool) -> "FunctionPolicy":
        """A copy that knows how many axes one observation has, and if actions are float64."""
        policy = FunctionPolicy(self.function, batched=self.batched)
        policy._dimensions = dimensions
        policy._double = double
        return policy

    def predict(
        self,
        observation: Nested,
        state: object = None,
        episode_start: Array | None = None,
        deterministic: bool = True,
    ) -> tuple[Array, None]:
        if is_single(observation, self._dimensions):
            return self.on_batch(batch_of_one(observation))[0], None
        return self.on_batch(observation), None

    def on_batch(self, batch: Nested) -> Array:
        if self.batched:
            return as_numpy(actions_in(self._call(batch)))
        if isinstance(batch, Mapping | tuple):
            batch = [take(batch, row) for row in range(batch_size(batch))]
        actions = [as_numpy(actions_in(self._call(observation))) for observation in batch]
        if len({action.shape for action in actions}) > 1:
            raise InputError("the function's actions must all have the same shape")
        stacked = np.array(actions)
        if stacked.dtype == np.float64 and not self._double and np.isfinite(stacked).all():
            return stacked.clip(-_LARGEST_FLOAT32, _LARGEST_FLOAT32).astype(np.float32)
        return stacked

    def _call(self, observation: Nested) -> Nested:
        if self._takes_tensors is None:
            return self._first_call(observation)
        if self._takes_tensors:
            return self._call_with_tensors(observation)
        return self.function(observation)

    def _first_call(self, observation: Nested) -> Nested:
        """Call the function, and find out whether it takes arrays or torch tensors."""
        try:
            actions = self.function(observation)
            self._takes_tensors = False
        except (TypeError, AttributeError) as error:
            try:
                actions = self._call_with_tensors(observation)
            except Exception:  # so tensors were not what it lacked
                raise error from None
            self._takes_tensors = True
        return actions

    def _call_with_tensors(self, observation: Nested) -> Nested:
        torch = sys.modules["torch"]  # a function that needs it has imported it

        def as_tensor(part: Array) -> object:
            tensor = torch.from_numpy(as_numpy(part))
            return tensor.float() if tensor.is_floating_point() else tensor

        with torch.no_grad():
            return self.function(each_array(as_tensor, observation))
