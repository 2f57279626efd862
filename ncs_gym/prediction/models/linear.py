"""A linear model of any env, by least squares on its rollouts."""

import copy
import dataclasses
import os
from dataclasses import dataclass
from typing import Any, cast

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from ncs_gym.checks import Array, InputError, as_integer
from ncs_gym.envs.seeds import TRAINING_SEEDS
from ncs_gym.envs.spaces import action_bounds
from ncs_gym.networked.inner_env import reset_with_any_seed
from ncs_gym.policies.batches import checked_actions
from ncs_gym.policies.protocol import Policy
from ncs_gym.prediction.models.files import save_fields
from ncs_gym.prediction.models.trajectories import AHEAD, Trajectory, error_table, errors_after

MAX_NUMBERS = 20_000_000  # steps × the size of an observation
_LONGEST_ROLLOUT, _HELD_OUT = 100, 5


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
        errors_ahead: The same after 10 steps, or after a rollout's last.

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
        actions = np.reshape(actions, (*np.shape(observations)[:-1], -1))
        return observations @ self.A.T + actions @ self.B.T + self.offset

    @property
    def error(self) -> float:
        """The largest of `errors`."""
        return float(self.errors.max())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an .npz file, which `ncs_gym.load_model` opens."""
        save_fields(self, "linear", path)

    def __str__(self) -> str:
        return str(error_table("linear", self.errors, self.errors_ahead))


def fit_linear(
    env: gym.Env[Any, Any], agent: Policy | None, steps: int, seed: int, exploration: float
) -> LinearModel:
    """Without `exploration`, an action's effect could not be told from the state's."""
    own = env.observation_space
    if not isinstance(own, spaces.Box) or len(own.shape) != 1:
        raise InputError(
            "a linear model needs a flat Box observation: apply FlattenObservation, or use "
            'kind="neural"'
        )
    steps = as_integer("steps", steps, _HELD_OUT * _LONGEST_ROLLOUT, MAX_NUMBERS // own.shape[0])
    rollouts = _rollouts(env, agent, steps, seed, exploration)
    tests = rollouts[::_HELD_OUT]
    del rollouts[::_HELD_OUT]

    inputs = np.vstack([np.hstack([seen[:-1], actions]) for seen, actions in rollouts])
    changes = np.vstack([np.diff(seen, axis=0) for seen, _ in rollouts])
    centre, sizes = inputs.mean(axis=0), np.where(np.ptp(inputs, axis=0) > 0, inputs.std(axis=0), 1)
    gain = np.linalg.lstsq((inputs - centre) / sizes, changes - changes.mean(axis=0), rcond=1e-9)[0]
    gain, n = gain.T / sizes, own.shape[0]
    offset = changes.mean(axis=0) - gain @ centre
    model = LinearModel(np.eye(n) + gain[:, :n], gain[:, n:], offset, np.zeros(n), np.zeros(n))
    errors = (errors_after(ahead, model, tests) for ahead in (1, AHEAD))
    return dataclasses.replace(model, errors=next(errors), errors_ahead=next(errors))


def _rollouts(
    env: gym.Env[Any, Any], policy: Policy | None, steps: int, seed: int, exploration: float
) -> list[Trajectory]:
    space, generator = copy.deepcopy(env.action_space), np.random.default_rng(seed)
    space.seed(seed)
    rollouts, (low, high) = [], cast(Any, action_bounds(space))
    while steps > 0:
        seen = [np.array(reset_with_any_seed(env, int(generator.integers(*TRAINING_SEEDS)))[0])]
        actions: list[Array] = []
        state, over = None, False
        while not over and len(actions) < _LONGEST_ROLLOUT:
            action = space.sample()
            if policy is not None:
                own, state = policy.predict(seen[-1].copy(), state, np.array([not actions]), True)
                own = checked_actions(own, 1, low, high)[0].clip(low, high)
                if isinstance(space, spaces.Box):
                    action = (own + exploration * (action - own)).astype(space.dtype)
                elif generator.random() > exploration:
                    action = int(own)
            actions.append(np.array(action, float).ravel())
            observation, _, *endings, _ = env.step(action)
            seen.append(np.array(observation))
            over = any(endings)
        rollouts.append(Trajectory(np.array(seen, float), np.array(actions)))
        steps -= len(actions)
    return rollouts
