"""One episode, step by step, for figures."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ncs_gym.checks import Array, as_integer
from ncs_gym.controllers.base import task_for
from ncs_gym.controllers.estimator import Estimator
from ncs_gym.envs.seeds import episode_keys
from ncs_gym.evaluation.paper import paper_example_run
from ncs_gym.loop.disturbances import read_script
from ncs_gym.loop.loop import Loop, as_actions
from ncs_gym.loop.pendulum_task import pendulum_task
from ncs_gym.networks.models import IndependentNetwork
from ncs_gym.policies.protocol import Policy
from ncs_gym.reports.tables import env_title
from ncs_gym.user_envs.scenario import Scenario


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
    estimates: Array | None
    """The reference estimator's x̂ at each state, if there is a sensor link."""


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


class Moment(NamedTuple):
    loop: Loop
    outcome: Any
    """What the last step returned; None at the start."""
    estimate: Array | None


def play(policy: Policy, realisation: Realisation) -> Iterator[Moment]:
    """The start, and each step's end."""
    scenario = realisation.scenario
    task = task_for(policy, scenario.task)
    script = read_script(task, realisation.options)
    if task is not scenario.task:
        script = script._replace(delays=None)
    loop, state, outcome = Loop(task, 1), None, None
    loop.reset(np.arange(1), episode_keys(realisation.env_seed, 1), script)
    estimator = Estimator.of(task) if task.sensor else None
    memory, estimate = estimator and estimator.first_memory(1), None
    for step in range(scenario.horizon + 1):
        observation = loop.observe().T
        if estimator:
            plain, memory = estimator.estimate(observation, memory)
            estimate = plain[0, : task.states]
        yield Moment(loop, outcome, estimate)
        if step == scenario.horizon or (outcome and outcome[2] is not None):
            return
        action, state = policy.predict(observation.copy(), state, np.array([step == 0]), True)
        packets = as_actions(action, (1, task.packet_size))
        memory = estimator and estimator.sent(packets, observation, memory)
        outcome = loop.step(packets.T)


def record_episode(policy: Policy, realisation: Realisation) -> Episode:
    states, estimates, steps, total, crashed = [], [], [], 0.0, None
    for loop, outcome, estimate in play(policy, realisation):
        states.append(loop.state[:, 0].copy())
        estimates.append(estimate)
        if outcome is not None:
            cost, applied, crashed = outcome
            total += cost.item()
            steps.append((applied[:, 0].copy(), loop.recent_delays()[0, 0], loop.age[0]))
    inputs, delays, ages = map(np.array, zip(*steps, strict=True))
    return Episode(
        np.array(states),
        inputs,
        delays,
        ages,
        total,
        crashed is not None,
        networked=loop.task is realisation.scenario.task,
        estimates=None if estimates[0] is None else np.array(estimates),
    )
