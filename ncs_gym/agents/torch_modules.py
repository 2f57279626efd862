"""Torch modules, as functions of a batch. Torch is imported only if the user has done so."""

import sys
from typing import Any

from ncs_gym.checks import Array, InputError
from ncs_gym.policies.batches import as_numpy, each_array


def is_torch_module(agent: Any) -> bool:
    return "torch" in sys.modules and isinstance(agent, sys.modules["torch"].nn.Module)


def forward(module: Any, observations: Any) -> Array:
    """In eval mode and without gradients. The module is left in the mode that it was in."""
    torch = sys.modules["torch"]
    like = next(module.parameters(), torch.empty(0))
    # A frozen TorchScript module has no mode.
    modes = [(part, part.training) for part in module.modules() if hasattr(part, "training")]
    training = any(mode for _, mode in modes)
    inputs = each_array(lambda array: torch.from_numpy(as_numpy(array)).to(like), observations)
    try:
        if training:
            module.eval()
        with torch.no_grad():
            actions = module(inputs)
    except (RuntimeError, TypeError) as error:
        raise InputError(f"the torch module fails on a batch of observations: {error}") from error
    finally:
        for part, mode in modes if training else []:  # parents come first
            if part.training != mode:
                part.train(mode)
    if not isinstance(actions, torch.Tensor):
        raise InputError(
            f"a torch module must return a tensor of actions, not a {type(actions).__name__}: "
            "wrap it in one that picks the deterministic action"
        )
    return as_numpy(actions.float() if actions.is_floating_point() else actions)
