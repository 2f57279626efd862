"""`fit_model` and `load_model`."""

import os
import warnings
from typing import Any

import numpy as np
from gymnasium import spaces

from ncs_gym.agents.route import policy_in
from ncs_gym.checks import InputError, as_integer, as_number, check_names, require
from ncs_gym.evaluation.progress import Progress, shown_unless_given
from ncs_gym.evaluation.rollouts import MAX_SEED
from ncs_gym.models.files import read_fields
from ncs_gym.models.linear import LinearModel, fit_linear
from ncs_gym.models.neural import NeuralModel
from ncs_gym.models.neural_fit import NEURAL_STEPS, fit_neural
from ncs_gym.models.rollouts import without_network
from ncs_gym.wrappers.stack import descriptions, is_maker, names_in

_KINDS: dict[str, Any] = {"linear": LinearModel, "neural": NeuralModel}
_POOR_LINEAR, _POOR_NEURAL = 0.2, 0.4


class _Unset(int):
    """Tells the released default of `steps` from the same number given by the caller."""


_LINEAR_STEPS = _Unset(5000)


def fit_model(
    env: Any,
    policy: Any = None,
    *,
    steps: int = _LINEAR_STEPS,
    seed: int = 0,
    exploration: float = 0.1,
    kind: str = "linear",
    network: Any = "A",
    progress: Progress | None = None,
) -> LinearModel | NeuralModel:
    """Learn to predict an env's next observation, and warn if the model is poor.

    Args:
        env: A single Gymnasium env. If it is behind `networked`, the env beneath is used.
        policy: Acts while the data are gathered, so that the model is good where that policy goes.
            Without one, the actions are random.
        steps: How many env steps to learn from. The default is 5,000 for a linear model, and
            200,000 for a neural one.
        seed: Fixes the data and the fit.
        exploration: For a linear model, the share of a random action that is mixed into each.
        kind: "linear" or "neural". A neural fit needs torch, and takes some minutes.
        network: For a neural model, the network that it will be used on. Most of its data come from
            the predicting controllers over that network.
        progress: Called as progress(done, total) while the work goes on.

    Returns:
        A function from batches of observations and actions to the next observations. Print it for
        its errors, and pass it as the `model` of a controller or of `sweep`.

    Raises:
        InputError: If the env's observations do not suit the kind, as images suit neither.

    Examples:
        >>> model = ncs_gym.fit_model(gym.make("CartPole-v1"))
        >>> model(np.zeros((3, 4)), np.ones(3)).shape
        (3, 4)
    """
    check_names("kind", [kind], _KINDS)
    given = env() if is_maker(env) else env
    env, place = without_network(given)
    seed = as_integer("seed", seed, 0, MAX_SEED)
    exploration = as_number("exploration", exploration, positive=True, high=1)
    if not isinstance(env.action_space, spaces.Box | spaces.Discrete):
        raise InputError("fit_model needs Box or Discrete actions")
    agent = None if policy is None else policy_in(place, policy, env)[0]
    if kind == "linear":
        linear = fit_linear(env, agent, steps, seed, exploration)
        if linear.error > _POOR_LINEAR:
            warnings.warn(
                f"the linear model misses {linear.error:.0%} of a step's change in observation "
                f'{linear.errors.argmax()}. Unless that is noise, try kind="neural" with a policy',
                stacklevel=2,
            )
        return linear
    require("a neural model", "torch")
    steps = NEURAL_STEPS if isinstance(steps, _Unset) else steps
    keywords = descriptions(given)[0].keywords if "Networked" in names_in(given) else {}
    link = {"network": network, "dt": place.dt, "default_input": keywords.get("default_input")}
    with shown_unless_given(progress, "fit_model") as shown:
        neural = fit_neural(env, agent, steps, seed, link, shown)
    if doubt := poor_fit(neural):
        warnings.warn(doubt, stacklevel=2)
    return neural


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
