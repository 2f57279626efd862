"""Fits a neural model in rounds. Each adds the states that the last model's mistakes lead to."""

import warnings
from typing import Any, Literal, TypeAlias

import gymnasium as gym
import numpy as np

from ncs_gym.checks import InputError, Settings, as_integer
from ncs_gym.parallel import one_thread
from ncs_gym.policies.batches import batch_of_one
from ncs_gym.policies.protocol import Policy
from ncs_gym.prediction.history import OnNewestFrame
from ncs_gym.prediction.models.designs import DEEP, ON_STACKS, WIDE
from ncs_gym.prediction.models.neural import NeuralModel
from ncs_gym.prediction.models.rounds import Fit
from ncs_gym.prediction.models.trajectories import mean_error
from ncs_gym.prediction.models.trial import Trial
from ncs_gym.reports.progress import Progress, no_progress

Steps: TypeAlias = int | Literal["auto"]

NEURAL_STEPS = 200_000
_FEWEST_STEPS = 1000
_UPDATES_BY_ROUND = (0.01, 0.01, 0.015, 0.05)  # for each env step of the whole fit

# Each round of "auto": the env steps that it adds, and its updates.
_AUTO_ROUNDS = (
    (4000, 600),
    (6000, 1200),
    (12_000, 2400),
    (25_000, 4800),
    (50_000, 9600),
    (100_000, 20_000),
    (200_000, 60_000),
)
_LONGEST_TRIAL_DELAY = 30  # steps
_SMALL_GAIN = 0.05  # of the error
_PATIENCE = 2  # rounds, as a few crashes in the held-out data can hide a gain
_SMALL_ERROR = 0.01

_FRAMES = 4
_PROBING_STEPS = 4000
_HIDDEN_STATE_ERROR = 0.1


def fit_neural(
    env: gym.Env[Any, Any],
    agent: Policy | None,
    link: Settings,
    *,
    steps: Steps,
    seed: int,
    progress: Progress,
) -> NeuralModel:
    """Fits a model to new episodes of the env, and warns if it is poor.

    `link` holds keywords of `networked`, of which the networks, `dt` and `default_input` count.
    """
    with one_thread():
        if steps != "auto":
            model = _fit_to_steps(Fit(env, agent, link, WIDE, seed, progress), steps)
        elif agent is not None and _needs_history(env, agent, link, seed):
            model = _fit_until_enough(_fit_on_stacks(env, agent, link, seed, progress))
        else:
            model = _fit_until_enough(Fit(env, agent, link, DEEP, seed, progress))
    note = model.poor_fit_note()
    if note:
        warnings.warn(note, stacklevel=3)
    return model


def check_steps(name: str, steps: object) -> None:
    if isinstance(steps, str) and steps != "auto":
        raise InputError(f'{name} must be a whole number or "auto", got {steps!r}')


def _fit_to_steps(fit: Fit, steps: Steps) -> NeuralModel:
    total = as_integer("steps", steps, _FEWEST_STEPS, fit.max_steps)
    round_steps = total // len(_UPDATES_BY_ROUND)
    rounds = [(round_steps, round(total * share)) for share in _UPDATES_BY_ROUND]
    fit.expect(rounds)
    model = None
    for _, updates in rounds:
        fit.gather(round_steps, model, [fit.link])
        model = fit.train(updates)
    assert model is not None
    return model


def _fit_until_enough(fit: Fit) -> NeuralModel:
    """Adds rounds until `pc` keeps nearly all of the ceiling, or more data stop helping."""
    totals = np.cumsum([steps for steps, _ in _AUTO_ROUNDS])
    rounds = list(_AUTO_ROUNDS[: max(1, (totals <= fit.max_steps).sum())])
    fit.expect(rounds)
    delay = min(fit.delay, _LONGEST_TRIAL_DELAY)
    trial = Trial.of(fit.explorer, fit.agent, fit.link, delay) if fit.agent else None
    if trial:  # a robot on its back would fill the data with useless states
        fit.explorer.reward_floor = trial.reward_floor
        delay = trial.link["network"]
    # A poor model fails early on the network itself, and gets further on a shorter delay.
    longest = fit.link if delay == fit.delay else fit.link | {"network": delay}
    links: list[Settings] = [longest, fit.link | {"network": (delay + 1) // 2}]

    model = None
    rounds_without_gain = 0
    for steps, updates in rounds:
        fit.gather(steps, model, links)
        last_model = model
        model = fit.train(updates)
        if trial and trial.is_passed_by(model):
            break
        if last_model is None:
            continue
        error = _overall_error(model)
        has_gained = error < (1 - _SMALL_GAIN) * _overall_error(fit.judged(last_model))
        rounds_without_gain = 0 if has_gained else rounds_without_gain + 1
        if rounds_without_gain == _PATIENCE or error < _SMALL_ERROR:
            break
    fit.finish()
    assert model is not None
    return model


def _overall_error(model: NeuralModel) -> float:
    return (mean_error(model.errors) + mean_error(model.errors_ahead)) / 2


def _needs_history(env: gym.Env[Any, Any], agent: Policy, link: Settings, seed: int) -> bool:
    """Whether the model needs stacks, as it may if the agent has memory. Two short fits tell."""
    if len(env.observation_space.shape or ()) != 1:
        return False
    observation, _ = env.reset(seed=seed)
    _, memory = agent.predict(batch_of_one(observation), None, np.ones(1, bool))
    if memory is None:
        return False
    plain = _fit_to_steps(Fit(env, agent, link, DEEP, seed, no_progress), _PROBING_STEPS)
    if mean_error(plain.errors) < _HIDDEN_STATE_ERROR:
        return False
    on_stacks = _fit_on_stacks(env, agent, link, seed, no_progress)
    errors_of_newest = _fit_to_steps(on_stacks, _PROBING_STEPS).errors[-len(plain.errors) :]
    # Stacks are used only if they more than halve the error.
    return mean_error(errors_of_newest) < mean_error(plain.errors) / 2


def _fit_on_stacks(
    env: gym.Env[Any, Any], agent: Policy, link: Settings, seed: int, progress: Progress
) -> Fit:
    default = link.get("default_input")
    if callable(default):
        link = {**link, "default_input": lambda stack: default(stack[-1])}
    stacked_env = gym.wrappers.FrameStackObservation(env, _FRAMES)
    return Fit(stacked_env, OnNewestFrame(agent), link, ON_STACKS, seed, progress)
