"""Users' functions and torch modules, as policies."""

import functools
import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ncs_gym.checks import Array, InputError
from ncs_gym.controllers.base import Policy

_LARGEST = np.finfo(np.float32).max


@functools.singledispatch
def as_policy(agent: Any, env: Any) -> Policy:
    """`ncs_gym.policies` adds the agents that go by a name or a path."""
    if isinstance(agent, Policy) and not isinstance(agent, type):
        return agent
    if is_torch_module(agent):
        return FunctionPolicy(functools.partial(_forward, agent), batched=True)
    if callable(agent) and not isinstance(agent, type):
        return FunctionPolicy(agent)
    raise InputError(f"a policy must have a predict method or be a function, got {agent!r}")


def each_array(function: Callable[[Any], Any], value: Any) -> Any:
    """Apply a function to an array, or to each in the value of a `Dict` or `Tuple` space."""
    if isinstance(value, Mapping):
        return {key: each_array(function, part) for key, part in value.items()}
    if isinstance(value, tuple):
        return tuple(each_array(function, part) for part in value)
    return function(value)


class FunctionPolicy:
    """A plain function from one observation to one action or, if `batched`, batch to batch."""

    def __init__(self, function: Callable[[Array], Any], *, batched: bool = False) -> None:
        self.function, self.batched = function, batched

    def predict(
        self,
        observation: Array,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, None]:
        nested = isinstance(observation, Mapping | tuple)
        single = not nested and np.ndim(observation) == 1
        batch = observation if nested else np.atleast_2d(observation)
        actions = self.on_batch(batch)
        return actions[0] if single else actions, None

    def on_batch(self, batch: Any) -> Array:
        if self.batched:
            return np.asarray(self.function(batch))
        # Each is copied at once, as a function may reuse its output array.
        return _stacked([np.array(self.function(row)) for row in _rows(batch)])


def act_on_batch(
    policy: Policy, batch: Any, state: Any, starts: Array, deterministic: bool = True
) -> tuple[Array, Any]:
    """`predict`, where a function cannot take a batch of scalar observations for one vector."""
    if type(policy) is FunctionPolicy:
        return policy.on_batch(batch), None
    return policy.predict(batch, state, starts, deterministic=deterministic)


def _rows(batch: Any) -> Any:
    if isinstance(batch, Mapping):
        return [dict(zip(batch, row, strict=True)) for row in _rows(tuple(batch.values()))]
    return list(zip(*map(_rows, batch), strict=True)) if isinstance(batch, tuple) else batch


def _stacked(actions: list[Array]) -> Array:
    if len({action.shape for action in actions}) > 1:
        raise InputError("the function's actions must all have the same shape")
    stacked = np.array(actions)
    if stacked.dtype == np.float64 and np.isfinite(stacked).all():
        return stacked.clip(-_LARGEST, _LARGEST).astype(np.float32)
    return stacked


def is_torch_module(agent: Any) -> bool:
    return "torch" in sys.modules and isinstance(agent, sys.modules["torch"].nn.Module)


def _forward(module: Any, observations: Any) -> Array:
    """In eval mode and without gradients. The module is left in the mode that it was in."""
    torch = sys.modules["torch"]
    like = next(module.parameters(), torch.empty(0))
    training = [part for part in module.modules() if part.training]
    inputs = each_array(lambda array: torch.from_numpy(np.array(array)).to(like), observations)
    try:
        for part in training:
            part.training = False
        with torch.no_grad():
            actions = module(inputs)
    except (RuntimeError, TypeError) as error:
        raise InputError(f"the torch module fails on a batch of observations: {error}") from error
    finally:
        for part in training:
            part.training = True
    if not isinstance(actions, torch.Tensor):
        raise InputError(
            f"a torch module must return a tensor of actions, not a {type(actions).__name__}: "
            "wrap it in one that picks the deterministic action"
        )
    return (actions.float() if actions.is_floating_point() else actions).cpu().numpy()
