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
    """A recorded episode. Its arrays have a row a step, and `states` also has the last state."""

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
        """The episode of that seed or, without one, the paper's example if it fits, or seed 0."""
        env = env_title(scenario.env_id, scenario.settings)
        if seed is None and _suits_example_run(scenario):
            return cls(scenario, 0, paper_example_run(), f"{env}: the paper's example run")
        seed = as_env_seed(seed)
        return cls(scenario, seed, None, f"{env}: seed {seed}")


def as_env_seed(seed: int | None) -> int:
    return as_integer("seed", seed or 0, 0, 2**64 - 1)


def _suits_example_run(scenario: Scenario) -> bool:
    task = scenario.task
    paper = pendulum_task()
    return (
        task.pole_length is not None
        and scenario.horizon <= len(paper_example_run()["delays"])
        and np.array_equal(task.noise_cov, paper.noise_cov)
        and isinstance(task.network, IndependentNetwork)
        and np.array_equal(task.network.delay_law, paper.network.delay_law)
    )


class Moment(NamedTuple):
    """The start of an episode, or the end of a step."""

    loop: Loop
    cost: float
    """The cost of the step that has just ended, and 0 at the start."""
    crashed: bool
    estimate: Array | None


def play(policy: Policy, realisation: Realisation) -> Iterator[Moment]:
    scenario = realisation.scenario
    task = task_for(policy, scenario.task)
    script = read_script(task, realisation.options)
    if task is not scenario.task:  # the yardstick has no network
        script = script._replace(delays=None)
    loop = Loop(task, 1)
    loop.reset(np.arange(1), episode_keys(realisation.env_seed, 1), script)
    estimator = Estimator.of(task) if task.sensor else None
    memory = estimator.first_memory(1) if estimator else ()
    policy_state = None
    cost = 0.0
    crashed = False
    for step in range(scenario.horizon + 1):
        observation = loop.observe().T
        estimate = None
        if estimator:
            plain_observation, memory = estimator.estimate(observation, memory)
            estimate = plain_observation[0, : task.states]
        yield Moment(loop, cost, crashed, estimate)
        if crashed or step == scenario.horizon:
            return
        start = np.array([step == 0])
        action, policy_state = policy.predict(observation.copy(), policy_state, start, True)
        packets = as_actions(action, (1, task.packet_size))
        if estimator:
            memory = estimator.sent(packets, observation, memory)
        costs, _, crashes = loop.step(packets.T)
        cost = costs.item()
        crashed = crashes is not None


def record_episode(policy: Policy, realisation: Realisation) -> Episode:
    states = []
    estimates = []
    inputs = []
    delays = []
    ages = []
    total_cost = 0.0
    for step, moment in enumerate(play(policy, realisation)):
        loop = moment.loop
        states.append(loop.state[:, 0].copy())
        if moment.estimate is not None:
            estimates.append(moment.estimate)
        if step > 0:
            total_cost += moment.cost
            inputs.append(loop.applied_input[:, 0].copy())
            delays.append(loop.recent_delays()[0, 0])
            ages.append(loop.age[0])
    return Episode(
        states=np.array(states),
        inputs=np.array(inputs),
        delays=np.array(delays),
        ages=np.array(ages),
        cost=total_cost,
        crashed=moment.crashed,
        networked=loop.task is realisation.scenario.task,
        estimates=np.array(estimates) if estimates else None,
    )
