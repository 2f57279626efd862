"""The ways in which a neural model's data are gathered."""

import contextlib
import itertools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from ncs_gym.checks import InputError, Settings
from ncs_gym.envs.seeds import TRAINING_SEEDS
from ncs_gym.envs.spaces import axes_of
from ncs_gym.networked.wrapper import Networked, networked
from ncs_gym.networks.packets import MAX_SEQUENCE_LENGTH
from ncs_gym.networks.settings import make_network
from ncs_gym.policies.functions import FunctionPolicy
from ncs_gym.policies.protocol import Policy
from ncs_gym.prediction.by_name import around_feedback
from ncs_gym.prediction.models.exploring_env import ExploringEnv
from ncs_gym.prediction.models.neural import NeuralModel
from ncs_gym.theory.true_age import delay_to_cover

LONGEST_TRAJECTORY = 1000
HOLD_OUT_EVERY = 12
_NOISE_ALONE = (0.05, 0.5)  # the range of `ExploringEnv.noise`
_NOISE_WITH_PREDICTION = (0.0, 0.15)
_USUAL_PACKET = 24  # longer ones are slow, and are sent only if the median delay needs them
_SEND_EVERY = 3  # a third of the predictions, for nearly the same states


class Behaviour(NamedTuple):
    env: Networked
    controller: Policy
    noise_range: tuple[float, float]

    def play(self, seed: int) -> None:
        observation, _ = self.env.reset(seed=seed)
        state = None
        for step in itertools.count():
            action, state = self.controller.predict(observation, state, np.array([step == 0]))
            observation, _, terminated, truncated, _ = self.env.step(action)
            if terminated or truncated:
                return


def alone(explorer: ExploringEnv, agent: Policy | None, env: gym.Env[Any, Any]) -> Behaviour:
    """The agent or random actions, with no delay and much noise. `env` steps the `explorer`."""
    if agent is None:
        random = FunctionPolicy(lambda _: explorer.random_action())
        agent = random.in_spaces(axes_of(explorer.observation_space), double=False)
    undelayed = networked(env, network=0, sequence_length=1, pending=False)
    return Behaviour(undelayed, around_feedback("repeat", undelayed.remote, agent), _NOISE_ALONE)


def predicting(
    explorer: ExploringEnv,
    link: Settings,
    agent: Policy,
    model: NeuralModel,
    names: tuple[str, ...] = ("vci", "pc"),
) -> list[Behaviour]:
    """A behaviour for each of the named controllers that suits the agent."""
    env = _behind_link(explorer, link)
    behaviours = []
    for name in names:
        with contextlib.suppress(InputError):  # as `vci` raises for Discrete actions and chunks
            controller = around_feedback(name, env.remote, agent, model)
            controller.predict(explorer.first_observation, None, np.ones(1, bool))
            behaviours.append(Behaviour(env, controller, _NOISE_WITH_PREDICTION))
    return behaviours


def _behind_link(explorer: ExploringEnv, link: Settings) -> Networked:
    network = make_network(link["network"], link["dt"])
    length = min(delay_to_cover(network, 0.99, _SEND_EVERY) + _SEND_EVERY, _USUAL_PACKET)
    length = max(length, delay_to_cover(network, 0.5, _SEND_EVERY) + _SEND_EVERY)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about defaults that the user has no say in here
        return networked(
            explorer,
            sequence_length=min(length, MAX_SEQUENCE_LENGTH),
            send_every=_SEND_EVERY,
            pending=False,
            **link,
        )


def next_seed(explorer: ExploringEnv) -> int:
    return int(explorer.generator.integers(*TRAINING_SEEDS))


def collect(
    explorer: ExploringEnv,
    behaviours: list[Behaviour],
    steps: int,
    after_episode: Callable[[int], None],
) -> None:
    """Play so many steps, with the behaviours in turn. `after_episode` gets an episode's length."""
    longest = min(LONGEST_TRAJECTORY, steps // HOLD_OUT_EVERY)
    turns = itertools.cycle(behaviours)
    while steps > 0:
        behaviour = next(turns)
        explorer.noise = explorer.generator.uniform(*behaviour.noise_range)
        explorer.max_steps = min(longest, steps)
        behaviour.play(next_seed(explorer))
        played = len(explorer.rewards)
        steps -= played
        after_episode(played)
