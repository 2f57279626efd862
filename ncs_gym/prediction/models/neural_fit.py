"""Fits a neural model in rounds. Each adds the states that the last model's mistakes lead to."""

import contextlib
import dataclasses
import itertools
import warnings
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from ncs_gym.checks import InputError, Settings, as_integer
from ncs_gym.envs.seeds import TRAINING_SEEDS
from ncs_gym.envs.spaces import axes_of
from ncs_gym.networked.settings import step_seconds
from ncs_gym.networked.wrapper import Networked, networked
from ncs_gym.networks.settings import make_network
from ncs_gym.parallel import one_thread
from ncs_gym.policies.functions import FunctionPolicy
from ncs_gym.policies.protocol import Policy
from ncs_gym.prediction.by_name import around_feedback
from ncs_gym.prediction.models.exploring_env import ExploringEnv
from ncs_gym.prediction.models.neural import NeuralModel
from ncs_gym.prediction.models.trajectories import AHEAD, errors_after
from ncs_gym.reports.progress import Progress
from ncs_gym.theory.true_age import delay_to_cover

NEURAL_STEPS = 200_000
MAX_NUMBERS = 100_000_000  # steps × the size of an observation
_FEWEST_STEPS = 1000
_UPDATES_BY_ROUND = (0.01, 0.01, 0.015, 0.05)  # for each env step of the whole fit
_NOISE_ALONE = (0.05, 0.5)  # the range of `ExploringEnv.noise`
_NOISE_WITH_PREDICTION = (0.0, 0.15)
_LONGEST_TRAJECTORY = 1000
_HOLD_OUT_EVERY = 12
_LONGEST_PACKET = 24
_SEND_EVERY = 3  # a third of the predictions, for nearly the same states
_STEPS_AN_UPDATE = 12  # which take about as long, for the progress bar


class _Behaviour(NamedTuple):
    """One way to gather data."""

    env: Networked
    controller: Policy
    noise_range: tuple[float, float]


class _Work:
    """Counts env steps and updates towards one progress bar."""

    def __init__(self, progress: Progress, steps: int, updates: int) -> None:
        self._progress = progress
        self._total = steps + _STEPS_AN_UPDATE * updates
        self._done = 0

    def add_steps(self, steps: int) -> None:
        self._done += steps
        self._progress(min(self._done, self._total), self._total)

    def add_update(self) -> None:
        self.add_steps(_STEPS_AN_UPDATE)


def fit_neural(
    env: gym.Env[Any, Any],
    agent: Policy | None,
    link: Settings,
    *,
    steps: int,
    seed: int,
    progress: Progress,
) -> NeuralModel:
    """Warns if the model is poor.

    `link` holds keywords of `networked`, of which `network`, `dt` and `default_input` count.
    """
    from ncs_gym.prediction.models.neural_training import Trainer

    explorer = ExploringEnv(env, np.random.default_rng(seed))
    steps = as_integer("steps", steps, _FEWEST_STEPS, MAX_NUMBERS // len(explorer.low))
    explorer_behind_link = _behind_link(explorer, link)
    updates_by_round = [round(steps * share) for share in _UPDATES_BY_ROUND]
    round_steps = steps // len(updates_by_round)
    longest = min(_LONGEST_TRAJECTORY, round_steps // _HOLD_OUT_EVERY)
    work = _Work(progress, steps, sum(updates_by_round))

    model = None
    trainer = None
    with one_thread():
        for updates in updates_by_round:
            behaviours = _predicting(explorer, explorer_behind_link, agent, model)
            _collect(explorer, behaviours or [_alone(explorer, agent)], round_steps, longest, work)
            training_set = list(explorer.trajectories)
            del training_set[::_HOLD_OUT_EVERY]
            trainer = trainer or Trainer(training_set, seed)
            trainer.train(training_set, updates, work.add_update)
            fields: dict[str, Any] = explorer.model_fields() | trainer.arrays()
            model = NeuralModel(**fields, errors=np.empty(0), errors_ahead=np.empty(0))
    assert model is not None

    held_out = explorer.trajectories[::_HOLD_OUT_EVERY]
    model = dataclasses.replace(
        model,
        errors=errors_after(1, model.step, held_out),
        errors_ahead=errors_after(AHEAD, model.step, held_out),
    )
    note = model.poor_fit_note()
    if note:
        warnings.warn(note, stacklevel=3)
    return model


def _behind_link(explorer: ExploringEnv, link: Settings) -> Networked:
    dt = link.get("dt") or step_seconds(explorer)
    delay = delay_to_cover(make_network(link["network"], dt), 0.99, _SEND_EVERY)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about defaults that the user has no say in here
        return networked(
            explorer,
            link["network"],
            sequence_length=min(delay + _SEND_EVERY, _LONGEST_PACKET),
            send_every=_SEND_EVERY,
            pending=False,
            dt=dt,
            default_input=link.get("default_input"),
        )


def _alone(explorer: ExploringEnv, agent: Policy | None) -> _Behaviour:
    """The agent, or random actions, with no delay and much noise."""
    if agent is None:
        random = FunctionPolicy(lambda _: explorer.random_action())
        agent = random.in_spaces(axes_of(explorer.observation_space), double=False)
    env = networked(explorer, network=0, sequence_length=1, pending=False)
    return _Behaviour(env, around_feedback("repeat", env.remote, agent), _NOISE_ALONE)


def _predicting(
    explorer: ExploringEnv, env: Networked, agent: Policy | None, model: NeuralModel | None
) -> list[_Behaviour]:
    """The predicting controllers that suit the agent, once there is a model."""
    if agent is None or model is None:
        return []
    behaviours = []
    for name in ("vci", "pc"):
        with contextlib.suppress(InputError):  # as `vci` raises for Discrete actions and chunks
            controller = around_feedback(name, env.remote, agent, model)
            controller.predict(explorer.first_observation, None, np.ones(1, bool))
            behaviours.append(_Behaviour(env, controller, _NOISE_WITH_PREDICTION))
    return behaviours


def _collect(
    explorer: ExploringEnv, behaviours: list[_Behaviour], steps: int, longest: int, work: _Work
) -> None:
    """Play so many steps, with the behaviours in turn."""
    turns = itertools.cycle(behaviours)
    while steps > 0:
        env, controller, noise_range = next(turns)
        explorer.noise = explorer.generator.uniform(*noise_range)
        explorer.max_steps = min(longest, steps)
        _play_episode(env, controller, seed=int(explorer.generator.integers(*TRAINING_SEEDS)))
        played = len(explorer.trajectories[-1].actions)
        steps -= played
        work.add_steps(played)


def _play_episode(env: Networked, controller: Policy, seed: int) -> None:
    observation, _ = env.reset(seed=seed)
    state = None
    for step in itertools.count():
        action, state = controller.predict(observation, state, np.array([step == 0]))
        observation, _, terminated, truncated, _ = env.step(action)
        if terminated or truncated:
            return
