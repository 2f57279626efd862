"""Torch modules, as functions of a batch. Torch is imported only if the user has done so."""

import contextlib
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, TypeGuard

from ncs_gym.checks import Array, InputError
from ncs_gym.policies.batches import Nested, actions_in, as_numpy, each_array

if TYPE_CHECKING:
    from torch import Tensor
    from torch.nn import Module


def is_torch_module(agent: object) -> TypeGuard["Module"]:
    return "torch" in sys.modules and isinstance(agent, sys.modules["torch"].nn.Module)


def forward(module: "Module", observations: Nested) -> Array:
    """The module's actions for a batch, computed in eval mode and without gradients."""
    torch = sys.modules["torch"]
    try:
        with _in_eval_mode(module), torch.no_grad():
            actions = actions_in(_call(module, observations))
    except NotImplementedError as error:
        raise InputError(
            f"the torch module cannot be called ({error}): wrap it in a function from an "
            "observation to an action, such as lambda observation: module.act(observation)"
        ) from error
    except (RuntimeError, TypeError) as error:
        raise InputError(f"the torch module fails on a batch of observations: {error}") from error
    if not isinstance(actions, torch.Tensor):
        raise InputError(
            f"a torch module must return a tensor of actions, not a {type(actions).__name__}: "
            "wrap it in one that picks the deterministic action"
        )
    return as_numpy(actions.float() if actions.is_floating_point() else actions)


def _call(module: "Module", observations: Nested) -> object:
    """Calls the module. Discrete observations go in as indices for an embedding, or else floats."""
    torch = sys.modules["torch"]
    weights = next(module.parameters(), torch.empty(0))  # for their device and type

    def as_input(part: Nested) -> "Tensor":
        array = as_numpy(part)
        is_index = array.dtype.kind == "i"
        return torch.from_numpy(array).to(weights.device, torch.long if is_index else weights.dtype)

    inputs = each_array(as_input, observations)
    try:
        return module(inputs)
    except RuntimeError:
        return module(each_array(lambda part: part.to(weights), inputs))


@contextlib.contextmanager
def _in_eval_mode(module: "Module") -> Iterator[None]:
    """Puts the module in eval mode, and afterwards each of its parts back as it was."""
    # A frozen TorchScript module has no mode.
    modes = [(part, part.training) for part in module.modules() if hasattr(part, "training")]
    if any(was_training for _, was_training in modes):
        module.eval()
    try:
        yield
    finally:
        for part, was_training in modes:  # parents come first, and `train` also sets children
            if part.training != was_training:
                part.train(was_training)
