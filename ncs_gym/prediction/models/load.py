"""Opens a fitted model of either kind."""

import numpy as np

from ncs_gym.checks import FilePath, InputError
from ncs_gym.prediction.models.files import read_fields
from ncs_gym.prediction.models.linear import LinearModel
from ncs_gym.prediction.models.neural import NeuralModel

MODEL_KINDS: dict[str, type[LinearModel | NeuralModel]] = {
    "linear": LinearModel,
    "neural": NeuralModel,
}


def load_model(path: FilePath) -> LinearModel | NeuralModel:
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
    kind, fields = read_fields(path)
    try:
        model = MODEL_KINDS[kind](**fields)
        _try_a_step(model)
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise InputError(f"{path} is damaged ({error}): restore it, or fit anew") from None
    return model


def _try_a_step(model: LinearModel | NeuralModel) -> None:
    """Raises if the model's arrays do not fit each other."""
    if model.errors.ndim != 1 or model.errors_ahead.shape != model.errors.shape:
        raise ValueError("its errors do not fit each other")
    observations = np.zeros((2, len(model.errors)))
    if isinstance(model, LinearModel):
        predicted = model(observations, np.zeros((2, model.B.shape[1])))
    else:
        action_size = len(model.mean) - len(model.errors)
        predicted = model.step(observations, np.zeros((2, action_size)))
    if not np.isfinite(predicted).all():
        raise ValueError("it predicts NaN")
