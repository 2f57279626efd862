"""A linear model of any env, by least squares on its rollouts."""

import copy
import dataclasses
import warnings
from dataclasses import dataclass
from typing import Any, cast

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from ncs_gym.agents.home import Place
from ncs_gym.agents.route import policy_in
from ncs_gym.checks import Array, InputError, as_integer, as_number
from ncs_gym.controllers import Policy
from ncs_gym.controllers.batches import checked_actions
from ncs_gym.envs.single import NetworkedEnv
from ncs_gym.evaluation.rollouts import MAX_SEED
from ncs_gym.evaluation.tables import Table
from ncs_gym.learning.plan import TRAINING_SEEDS
from ncs_gym.wrappers.networked import Networked, own_dt, reset_with_any_seed
from ncs_gym.wrappers.spaces import action_bounds
from ncs_gym.wrappers.stack import is_maker, layers, wrappers_in

MAX_NUMBERS = 20_000_000  # steps × the size of an observation
_LONGEST_ROLLOUT, _HELD_OUT, _AHEAD = 100, 5, 10
_POOR = 0.2


@dataclass(frozen=True)
class LinearModel:
    """next observation = A·observation + B·action + offset. Call it with batches of both."""

    A: Array
    B: Array
    offset: Array
    errors: Array
    """For each entry, on rollouts that it was not fitted to: the size of a step's error over that
    of the step's change. 0 is perfect, and 1 is no better than predicting no change."""
    errors_ahead: Array
    """The same after 10 steps, or after a rollout's last."""

    def __call__(self, observations: Array, actions: Array) -> Array:
        actions = np.reshape(actions, (*np.shape(observations)[:-1], -1))
        return observations @ self.A.T + actions @ self.B.T + self.offset

    @property
    def error(self) -> float:
        """The largest of `errors`."""
        return float(self.errors.max())

    def __str__(self) -> str:
        pairs = enumerate(zip(self.errors, self.errors_ahead, strict=True))
        rows = [[str(entry), f"{now:.1%}", f"{ahead:.1%}"] for entry, (now, ahead) in pairs]
        title = "A linear model's error over the true change, on rollouts that it was not fitted to"
        return str(Table(title, ["observation", "1 step", f"{_AHEAD} steps"], rows))


def fit_model(
    env: Any, policy: Any = None, *, steps: int = 5000, seed: int = 0, exploration: float = 0.1
) -> LinearModel:
    """Fit to `steps` steps of the env without its network, and warn if the model is poor.

    The actions are random or, for the region where it works, a `policy`'s. Then each is mixed with
    a share `exploration` of a random one, as otherwise its effect could not be told from the
    state's.
    """
    env, place = _bare(env() if is_maker(env) else env)
    exploration = as_number("exploration", exploration, positive=True, high=1)
    own = env.observation_space
    if not isinstance(own, spaces.Box) or len(own.shape) != 1:
        raise InputError("fit_model needs a flat Box observation: apply FlattenObservation first")
    if not isinstance(env.action_space, spaces.Box | spaces.Discrete):
        raise InputError("fit_model needs Box or Discrete actions")
    steps = as_integer("steps", steps, _HELD_OUT * _LONGEST_ROLLOUT, MAX_NUMBERS // own.shape[0])
    agent = None if policy is None else policy_in(place, policy, env)[0]
    rollouts = _rollouts(env, agent, steps, as_integer("seed", seed, 0, MAX_SEED), exploration)
    tests = rollouts[::_HELD_OUT]
    del rollouts[::_HELD_OUT]

    inputs = np.vstack([np.hstack([seen[:-1], actions]) for seen, actions in rollouts])
    changes = np.vstack([np.diff(seen, axis=0) for seen, _ in rollouts])
    centre, sizes = inputs.mean(axis=0), np.where(np.ptp(inputs, axis=0) > 0, inputs.std(axis=0), 1)
    gain = np.linalg.lstsq((inputs - centre) / sizes, changes - changes.mean(axis=0), rcond=1e-9)[0]
    gain, n = gain.T / sizes, own.shape[0]
    offset = changes.mean(axis=0) - gain @ centre
    model = LinearModel(np.eye(n) + gain[:, :n], gain[:, n:], offset, np.zeros(n), np.zeros(n))
    errors = {"errors": _errors(model, tests, 1), "errors_ahead": _errors(model, tests, _AHEAD)}
    model = dataclasses.replace(model, **errors)
    if model.error > _POOR:
        warnings.warn(
            f"the linear model misses {model.error:.0%} of a step's change in observation "
            f"{model.errors.argmax()}. Unless that is noise, fit it near a policy, or write a "
            "model",
            stacklevel=2,
        )
    return model


def _bare(env: Any) -> tuple[gym.Env[Any, Any], Place]:
    """The env without its network, and the place that a policy has in it."""
    if not isinstance(env, gym.Env):
        raise InputError("fit_model takes a single env, as from gym.make")
    dt = own_dt(env)
    for layer in layers(env):
        if isinstance(layer, NetworkedEnv):
            return NetworkedEnv(task=layer.task.without_network), Place.on_states(layer.task)
        if isinstance(layer, Networked):
            env, dt = layer.env, layer.remote.dt
            break
    return env, Place(env.observation_space, env.action_space, wrappers_in(env)[0], dt)


def _rollouts(
    env: gym.Env[Any, Any], policy: Policy | None, steps: int, seed: int, exploration: float
) -> list[tuple[Array, Array]]:
    """Each with its observations, and the actions between them."""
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
        rollouts.append((np.array(seen, float), np.array(actions)))
        steps -= len(actions)
    return rollouts


def _errors(model: LinearModel, rollouts: list[tuple[Array, Array]], ahead: int) -> Array:
    misses, changes = [], []
    for seen, actions in rollouts:
        span = min(ahead, len(actions))
        predicted = seen[:-span]
        for step in range(span):
            predicted = model(predicted, actions[step : step + len(predicted)])
        misses.append(seen[span:] - predicted)
        changes.append(seen[span:] - seen[:-span])
    missed, changed = (np.linalg.norm(np.vstack(rows), axis=0) for rows in (misses, changes))
    return np.divide(missed, changed, out=np.zeros(len(missed)), where=changed > 0)
