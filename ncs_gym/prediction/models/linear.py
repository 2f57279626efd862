"""A linear model of any env, by least squares on its trajectories."""

import copy
import dataclasses
import warnings
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from ncs_gym.checks import Array, FilePath, InputError, as_integer
from ncs_gym.envs.seeds import TRAINING_SEEDS, reset_with_any_seed
from ncs_gym.envs.spaces import Space, action_bounds, is_flat
from ncs_gym.policies.batches import Nested, checked_actions
from ncs_gym.policies.protocol import Policy
from ncs_gym.prediction.models.files import save_fields
from ncs_gym.prediction.models.trajectories import (
    AHEAD,
    Trajectory,
    column_scales,
    error_table,
    errors_after,
    inputs_and_changes,
)

MAX_NUMBERS = 20_000_000  # steps × the size of an observation
_LONGEST_TRAJECTORY = 100
_HOLD_OUT_EVERY = 5
_POOR_ERROR = 0.2


@dataclass(frozen=True)
class LinearModel:
    """A fitted model: next observation = A·observation + B·action + offset.

    Call it with batches of observations and actions.

    Attributes:
        A: The matrix on the observation.
        B: The matrix on the action.
        offset: The constant.
        errors: For each entry of the observation, the error of a one-step prediction over the size
            of the true change, on rollouts that the model was not fitted to. 0 is perfect, and 1 is
            no better than predicting no change.
        errors_ahead: As `errors`, but for a prediction over 10 steps, or to a rollout's end.

    Examples:
        >>> ncs_gym.fit_model(gym.make("CartPole-v1")).error < 0.2
        True
    """

    A: Array
    B: Array
    offset: Array
    errors: Array
    errors_ahead: Array

    def __call__(self, observations: Array, actions: Array) -> Array:
        try:
            actions = np.reshape(actions, (*np.shape(observations)[:-1], -1))
            return observations @ self.A.T + actions @ self.B.T + self.offset
        except (ValueError, TypeError):
            observation_size, action_size = self.B.shape
            raise InputError(
                f"this model is for flat observations of size {observation_size} and actions of "
                f"size {action_size}, and these differ: fit one for this env"
            ) from None

    @property
    def error(self) -> float:
        """The largest of `errors`."""
        return float(self.errors.max())

    def save(self, path: FilePath) -> None:
        """Write an .npz file, which `ncs_gym.load_model` opens."""
        save_fields(self, "linear", path)

    def __str__(self) -> str:
        return str(error_table("linear", self.errors, self.errors_ahead))


def fit_linear(
    env: gym.Env[Any, Any], agent: Policy | None, *, steps: int, seed: int, exploration: float
) -> LinearModel:
    """Fits a model to new episodes of the env, and warns if it is poor."""
    space = env.observation_space
    if not is_flat(space):
        raise InputError(
            "a linear model needs a flat Box observation: apply FlattenObservation, or use "
            'kind="neural"'
        )
    fewest_steps = _HOLD_OUT_EVERY * _LONGEST_TRAJECTORY
    steps = as_integer("steps", steps, fewest_steps, MAX_NUMBERS // space.shape[0])
    trajectories = _collect(env, agent, steps, seed, exploration)
    held_out = trajectories[::_HOLD_OUT_EVERY]
    del trajectories[::_HOLD_OUT_EVERY]

    model = _least_squares(trajectories)
    model = dataclasses.replace(
        model,
        errors=errors_after(1, model, held_out),
        errors_ahead=errors_after(AHEAD, model, held_out),
    )
    if model.error > _POOR_ERROR:
        warnings.warn(
            f"the linear model misses {model.error:.0%} of a step's change in observation "
            f'{model.errors.argmax()}. Unless that is noise, try kind="neural" with a policy',
            stacklevel=3,
        )
    return model


def _least_squares(trajectories: list[Trajectory]) -> LinearModel:
    """The model, its errors still 0. Inputs are standardised, so units do not decide the rank."""
    inputs, changes = inputs_and_changes(trajectories)
    centre = inputs.mean(axis=0)
    scales = column_scales(inputs)
    mean_change = changes.mean(axis=0)
    solution, *_ = np.linalg.lstsq((inputs - centre) / scales, changes - mean_change, rcond=1e-9)
    gain = solution.T / scales
    n = len(gain)
    return LinearModel(
        A=np.eye(n) + gain[:, :n],
        B=gain[:, n:],
        offset=mean_change - gain @ centre,
        errors=np.zeros(n),
        errors_ahead=np.zeros(n),
    )


def _collect(
    env: gym.Env[Any, Any], agent: Policy | None, steps: int, seed: int, exploration: float
) -> list[Trajectory]:
    space = copy.deepcopy(env.action_space)  # the user's own keeps its random numbers
    space.seed(seed)
    generator = np.random.default_rng(seed)
    trajectories = []
    while steps > 0:
        observation, _ = reset_with_any_seed(env, int(generator.integers(*TRAINING_SEEDS)))
        observations = [np.array(observation)]
        actions: list[Array] = []
        state = None
        ended = False
        while not ended and len(actions) < _LONGEST_TRAJECTORY:
            if agent is None:
                action = space.sample()
            else:
                start = np.array([not actions])
                chosen, state = agent.predict(observations[-1].copy(), state, start, True)
                action = _explored(chosen, space, exploration, generator)
            actions.append(np.array(action, float).ravel())
            observation, _, terminated, truncated, _ = env.step(action)
            observations.append(np.array(observation))
            ended = terminated or truncated
        trajectories.append(Trajectory(np.array(observations, float), np.array(actions)))
        steps -= len(actions)
    return trajectories


def _explored(
    chosen: Nested, space: Space, exploration: float, generator: np.random.Generator
) -> Nested:
    """Mixes chance into the action. Otherwise its effect could not be told from the state's."""
    bounds = action_bounds(space)
    assert bounds is not None
    chosen = checked_actions(chosen, 1, *bounds)[0].clip(*bounds)
    random = space.sample()
    if isinstance(space, spaces.Box):
        return (chosen + exploration * (random - chosen)).astype(space.dtype)
    return chosen if generator.random() > exploration else random
