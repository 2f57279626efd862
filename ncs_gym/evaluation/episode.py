"""One episode, step by step, for figures."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ncs_gym.checks import Array, as_integer
from ncs_gym.controllers import Policy
from ncs_gym.controllers.cs import TransparentLink
from ncs_gym.evaluation.paper import paper_example_run
from ncs_gym.evaluation.rollouts import episode_keys, task_for
from ncs_gym.evaluation.scenario import Scenario, env_title
from ncs_gym.system.disturbances import read_script
from ncs_gym.system.loop import Loop, as_actions
from ncs_gym.system.network import IndependentNetwork
from ncs_gym.system.pendulum_task import pendulum_task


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


@dataclass(frozen=True)
class Realisation:
    """One episode's start, delays and noise."""

    scenario: Scenario
    env_seed: int
    options: Mapping[str, Any] | None
    title: str

    @classmethod
    def of(cls, scenario: Scenario, seed: int | None) -> "Realisation":
        """Without a seed: the paper's example run where it fits, or else seed 0."""
        env, task = env_title(scenario.env_id, scenario.settings), scenario.task
        paper, run = pendulum_task(), paper_example_run()
        if (
            seed is None
            and task.pole_length is not None
            and scenario.horizon <= len(run["delays"])
            and np.array_equal(task.noise_cov, paper.noise_cov)
            and isinstance(task.network, IndependentNetwork)
            and np.array_equal(task.network.delay_law, paper.network.delay_law)
        ):
            return cls(scenario, 0, run, f"{env}: the paper's example run")
        seed = as_integer("seed", seed or 0, 0, 2**64 - 1)
        return cls(scenario, seed, None, f"{env}: seed {seed}")


def play(policy: Policy, realisation: Realisation) -> Iterator[tuple[Loop, Any]]:
    """The loop at the start and after each step, with what that step returned."""
    scenario = realisation.scenario
    task = task_for(policy, scenario.task)
    script = read_script(task, realisation.options)
    if isinstance(policy, TransparentLink):
        script = script._replace(delays=None)
    loop, state = Loop(task, 1), None
    loop.reset(np.arange(1), episode_keys(realisation.env_seed, 1), script)
    yield loop, None
    for step in range(scenario.horizon):
        action, state = policy.predict(loop.observe().T, state, np.array([step == 0]), True)
        outcome = loop.step(as_actions(action, (1, task.packet_size)).T)
        yield loop, outcome
        if outcome[2] is not None:
            return


def record_episode(policy: Policy, realisation: Realisation) -> Episode:
    states, steps, total, crashed = [], [], 0.0, None
    for loop, outcome in play(policy, realisation):
        states.append(loop.state[:, 0].copy())
        if outcome is not None:
            cost, applied, crashed = outcome
            total += cost.item()
            steps.append((applied[:, 0].copy(), loop.recent_delays()[0, 0], loop.age[0]))
    inputs, delays, ages = map(np.array, zip(*steps, strict=True))
    networked = not isinstance(policy, TransparentLink)
    return Episode(np.array(states), inputs, delays, ages, total, crashed is not None, networked)
