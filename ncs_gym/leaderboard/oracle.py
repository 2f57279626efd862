"""The oracle: `optimal`, designed anew for each episode's draws, which no policy is told."""

import dataclasses

import numpy as np

from ncs_gym import wording
from ncs_gym.checks import InputError
from ncs_gym.controllers import make_controller
from ncs_gym.envs.seeds import episode_keys, first_episode_seed
from ncs_gym.evaluation.report import Report
from ncs_gym.evaluation.rollouts import Outcome, run_paired
from ncs_gym.loop.cases import with_draw
from ncs_gym.loop.loop import Loop
from ncs_gym.rollout import Rollout
from ncs_gym.user_envs.scenario import Scenario

ORACLE = "optimal (oracle)"
_MOST_STEPS = 300_000  # as each episode takes a design, and runs alone


def with_oracle(references: Report, scenario: Scenario) -> Report:
    try:
        return _with_oracle(references, scenario)
    except InputError as error:
        note = wording.LEFT_OUT(name=ORACLE, cause=str(error))
        return dataclasses.replace(references, notes=[*references.notes, str(note)])


def _with_oracle(references: Report, scenario: Scenario) -> Report:
    task = scenario.task
    horizon = scenario.horizon
    episodes = min(references.episodes, max(_MOST_STEPS // horizon, 1))
    first_seed = first_episode_seed(references.seed)
    keys = episode_keys(first_seed, episodes)
    loop = Loop(task, episodes)
    loop.reset(np.arange(episodes), keys)
    draws = loop.drawn()

    vci = make_controller("vci", task, horizon)
    vci_costs = run_paired({"vci": vci}, task, horizon, episodes, first_seed)["vci"].costs
    outcome = Outcome(vci, task, episodes)  # its policy matters only to a judgement of losses
    for episode in range(episodes):
        told = with_draw(task, {name: values[episode] for name, values in draws.items()})
        controller = make_controller("optimal", told, horizon)
        outcome.enter(episode, Rollout(controller, task, horizon, keys[[episode]]).advance(horizon))
    figures = outcome.figures(vci_costs)
    result = type(references["vci"])(policy=ORACLE, ratio_to_floor=None, **figures)
    note = wording.ORACLE(name=ORACLE, episodes=episodes)
    return dataclasses.replace(
        references, results=[*references.results, result], notes=[*references.notes, str(note)]
    )
