"""One episode, step by step, for figures."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.controllers import Policy
from ncs_gym.controllers.cs import TransparentLink
from ncs_gym.evaluation.rollouts import episode_keys, task_for
from ncs_gym.evaluation.scenario import Scenario
from ncs_gym.system.disturbances import read_script
from ncs_gym.system.loop import Loop, as_actions


@dataclass(frozen=True)
class Episode:
    """One row a step; `states` also has the last state."""

    states: Array
    inputs: Array
    delays: Array
    ages: Array
    cost: float
    crashed: bool
    networked: bool


def play(
    policy: Policy, scenario: Scenario, env_seed: int, options: Mapping[str, Any] | None
) -> Iterator[tuple[Loop, Any]]:
    """The loop at the start and after each step, with what that step returned."""
    task = task_for(policy, scenario.task)
    script = read_script(task, options)
    if isinstance(policy, TransparentLink):
        script = script._replace(delays=None)
    loop, state = Loop(task, 1), None
    loop.reset(np.arange(1), episode_keys(env_seed, 1), script)
    yield loop, None
    for step in range(scenario.horizon):
        action, state = policy.predict(loop.observe().T, state, np.array([step == 0]), True)
        outcome = loop.step(as_actions(action, (1, task.packet_size)).T)
        yield loop, outcome
        if outcome[2] is not None:
            return


def record_episode(
    policy: Policy, scenario: Scenario, env_seed: int = 0, options: Mapping[str, Any] | None = None
) -> Episode:
    states, steps, total, crashed = [], [], 0.0, None
    for loop, outcome in play(policy, scenario, env_seed, options):
        states.append(loop.state[:, 0].copy())
        if outcome is not None:
            cost, applied, crashed = outcome
            total += cost.item()
            steps.append((applied[:, 0].copy(), loop.recent_delays()[0, 0], loop.age[0]))
    inputs, delays, ages = map(np.array, zip(*steps, strict=True))
    networked = not isinstance(policy, TransparentLink)
    return Episode(np.array(states), inputs, delays, ages, total, crashed is not None, networked)
