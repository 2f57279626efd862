"""`fit_model` and `load_model`."""

import os
from typing import Any

import numpy as np

from ncs_gym.checks import InputError
from ncs_gym.prediction.models.files import read_fields
from ncs_gym.prediction.models.linear import LinearModel
from ncs_gym.prediction.models.neural import NeuralModel

_KINDS: dict[str, Any] = {"linear": LinearModel, "neural": NeuralModel}
_POOR_LINEAR, _POOR_NEURAL = 0.2, 0.4


def poor_fit(model: NeuralModel) -> str | None:
    """Impacts spoil a few entries of a useful model, so the mean over the entries decides."""
    moving = model.errors > 0
    now, ahead = (
        own[moving].sum() / max(moving.sum(), 1) for own in (model.errors, model.errors_ahead)
    )
    if max(now, ahead) <= _POOR_NEURAL:
        return None
    return (
        f"The neural model is poor: it misses {now:.0%} of a step's change, and {ahead:.0%} after "
        "10 steps. The env may be noisy or hide part of its state, or the fit needs more steps."
    )


def load_model(path: str | os.PathLike[str]) -> LinearModel | NeuralModel:
    """Open a model that `fit_model` made. That needs NumPy alone, and runs no code from the file.

    Args:
        path: The .npz file that the model's `save` wrote.

    Returns:
        The model.

    Raises:
        InputError: If the file is damaged, holds no model, or comes from a later release.

    Examples:
        >>> ncs_gym.fit_model(gym.make("CartPole-v1")).save("model.npz")
        >>> ncs_gym.load_model("model.npz").A.shape
        (4, 4)
    """
    kind, arrays = read_fields(path)
    try:
        fields = {key: own.item() if own.dtype.kind == "U" else own for key, own in arrays.items()}
        model = _KINDS[kind](**fields)
        states = len(model.errors)
        actions = model.B.shape[1] if kind == "linear" else len(model.mean) - states
        step = model if kind == "linear" else model.step
        if not np.isfinite(step(np.zeros((2, states)), np.zeros((2, actions)))).all():
            raise ValueError("it predicts NaN")
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise InputError(f"{path} is damaged ({error}): restore it, or fit anew") from None
    return model
