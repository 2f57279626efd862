"""What both kinds of model are fitted to, and judged on."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from ncs_gym.agents.home import Place
from ncs_gym.checks import Array, InputError
from ncs_gym.envs.single import NetworkedEnv
from ncs_gym.evaluation.tables import Table
from ncs_gym.wrappers.foreign import own_dt
from ncs_gym.wrappers.networked import Networked
from ncs_gym.wrappers.stack import layers, wrappers_in

AHEAD = 10


class Rollout(NamedTuple):
    observations: Array
    actions: Array
    """Between the observations, so one fewer. Both have a flat row for each step."""


def without_network(env: Any) -> tuple[gym.Env[Any, Any], Place]:
    """The env beneath its network, and the place that a policy has in it."""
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


def errors_after(
    steps: int, model: Callable[[Array, Array], Array], rollouts: Sequence[Rollout]
) -> Array:
    """For each entry: the size of the error after so many steps, over that of the true change."""
    misses, changes = [], []
    for seen, actions in rollouts:
        span = min(steps, len(actions))
        predicted = seen[:-span]
        for step in range(span):
            predicted = model(predicted, actions[step : step + len(predicted)])
        misses.append(seen[span:] - predicted)
        changes.append(seen[span:] - seen[:-span])
    missed, changed = (np.linalg.norm(np.vstack(rows), axis=0) for rows in (misses, changes))
    return np.divide(missed, changed, out=np.zeros(len(missed)), where=changed > 0)


def error_table(kind: str, errors: Array, errors_ahead: Array) -> Table:
    pairs = enumerate(zip(errors, errors_ahead, strict=True))
    rows = [[str(entry), f"{now:.1%}", f"{ahead:.1%}"] for entry, (now, ahead) in pairs]
    title = f"A {kind} model's error over the true change, on rollouts that it was not fitted to"
    return Table(title, ["observation", "1 step", f"{AHEAD} steps"], rows)
