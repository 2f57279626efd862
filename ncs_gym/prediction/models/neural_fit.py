"""Fits a neural model in rounds. Each adds the states that the last model's mistakes lead to."""

import contextlib
import dataclasses
import itertools
import json
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from ncs_gym.checks import Array, InputError, as_integer
from ncs_gym.envs.seeds import TRAINING_SEEDS
from ncs_gym.envs.spaces import dimensions
from ncs_gym.networked.wrapper import networked
from ncs_gym.networks.settings import make_network
from ncs_gym.policies.functions import FunctionPolicy
from ncs_gym.policies.protocol import Policy
from ncs_gym.prediction.by_name import for_networked_env
from ncs_gym.prediction.models.neural import NeuralModel, encode, flatten
from ncs_gym.prediction.models.trajectories import AHEAD, Trajectory, errors_after
from ncs_gym.reports.progress import Progress
from ncs_gym.theory.true_age import delay_to_cover

NEURAL_STEPS, MAX_NUMBERS = 200_000, 100_000_000  # the latter is steps × an observation's size
_STEP_SHARES = (0.25, 0.25, 0.25, 0.25)
_UPDATES_A_STEP = (0.01, 0.01, 0.015, 0.05)  # in each round, over all the steps
_FIRST_NOISE, _LATER_NOISE = (0.05, 0.5), (0.0, 0.15)  # of half the action's range
_LONGEST_ROLLOUT, _HELD_OUT, _LONGEST_PACKET = 1000, 12, 24
_SEND_EVERY = 3  # a third of the predictions, for nearly the same states
_STEPS_AN_UPDATE = 12  # which take about as long, for the progress bar


class UnsuitedError(InputError):
    """The env's observations are of a kind that the neural model cannot take."""


def fit_neural(
    env: gym.Env[Any, Any],
    agent: Policy | None,
    steps: int,
    seed: int,
    link: dict[str, Any],
    progress: Progress,
) -> NeuralModel:
    """`link` has the `network`, `dt` and `default_input` of `networked`."""
    from ncs_gym.parallel import one_thread
    from ncs_gym.prediction.models.neural_training import Trainer

    recorder = _Recorder(env, np.random.default_rng(seed))
    steps = as_integer("steps", steps, 1000, MAX_NUMBERS // len(recorder.fields["low"]))
    own = make_network(link["network"], link["dt"])
    length = min(delay_to_cover(own, 0.99, _SEND_EVERY) + _SEND_EVERY, _LONGEST_PACKET)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about defaults that the user has no say in here
        late = networked(
            recorder, sequence_length=length, send_every=_SEND_EVERY, pending=False, **link
        )
    updates = [round(steps * share) for share in _UPDATES_A_STEP]
    done, total = 0, steps + _STEPS_AN_UPDATE * sum(updates)

    def tick(work: int = _STEPS_AN_UPDATE) -> None:
        nonlocal done
        done += work
        progress(min(done, total), total)

    model, trainer, longest = None, None, min(_LONGEST_ROLLOUT, steps // (4 * _HELD_OUT))
    with one_thread():
        for share, count in zip(_STEP_SHARES, updates, strict=True):
            ways = _ways_to_play(recorder, late, agent, model)
            _collect(recorder, ways, int(share * steps), longest, tick)
            fitted = [own for index, own in enumerate(recorder.rollouts) if index % _HELD_OUT]
            trainer = trainer or Trainer(fitted, seed)
            trainer.train(fitted, count, tick)
            unknown: Any = dict.fromkeys(["errors", "errors_ahead"])
            model = NeuralModel(**recorder.fields | trainer.arrays() | unknown)
    assert model is not None
    errors = (
        errors_after(ahead, model.step, recorder.rollouts[::_HELD_OUT]) for ahead in (1, AHEAD)
    )
    return dataclasses.replace(model, errors=next(errors), errors_ahead=next(errors))


Way = tuple[Any, Policy, tuple[float, float]]
"""An env, a controller for it, and the range of the noise on its actions."""


def _ways_to_play(recorder: "_Recorder", late: Any, agent: Policy | None, model: Any) -> list[Way]:
    """First the agent alone with much noise, and later the predicting controllers that it suits."""
    ways: list[Way] = []
    for name in ("vci", "pc") if agent and model else ():
        with contextlib.suppress(InputError):
            policy = for_networked_env(name, late.remote, agent, {"model": model})
            policy.predict(recorder.last_observation, None, np.ones(1, bool))
            ways.append((late, policy, _LATER_NOISE))
    direct = networked(recorder, 0, 1, pending=False)
    sample = FunctionPolicy(lambda _: recorder.random_action())
    feedback = agent or sample.in_spaces(dimensions(recorder.observation_space), double=False)
    return ways or [
        (direct, for_networked_env("repeat", direct.remote, feedback, {}), _FIRST_NOISE)
    ]


def _collect(
    recorder: "_Recorder", ways: list[Way], steps: int, longest: int, tick: Callable[[int], None]
) -> None:
    turns: Iterator[Way] = itertools.cycle(ways)
    while steps > 0:
        env, policy, noise = next(turns)
        recorder.noise, recorder.longest = recorder.generator.uniform(*noise), min(longest, steps)
        observation = env.reset(seed=int(recorder.generator.integers(*TRAINING_SEEDS)))[0]
        state, start, over = None, True, False
        while not over:
            action, state = policy.predict(observation, state, np.array([start]))
            observation, _, terminated, truncated, _ = env.step(action)
            start, over = False, terminated or truncated
        taken = len(recorder.rollouts[-1].actions)
        steps -= taken
        tick(taken)


class _Recorder(gym.Wrapper[Any, Any, Any, Any]):
    """Adds noise to each action, and keeps the rollouts."""

    def __init__(self, env: gym.Env[Any, Any], generator: np.random.Generator) -> None:
        super().__init__(env)
        own, actions = env.observation_space, env.action_space
        parts: Any = dict(own.spaces) if isinstance(own, spaces.Dict) else {None: own}
        if not all(isinstance(part, spaces.Box) and len(part.shape) < 3 for part in parts.values()):
            raise UnsuitedError(
                "the neural model needs a Box observation, or a Dict of them, and no images: fit "
                "it to the state, or write a model of your own"
            )
        shapes = {key: part.shape for key, part in parts.items()}
        self._shapes, self._discrete = (
            shapes.get(None, shapes),
            isinstance(actions, spaces.Discrete),
        )
        self._space: Any = actions
        choices = (
            actions.start + np.arange(actions.n) if isinstance(actions, spaces.Discrete) else []
        )
        self.fields: dict[str, Any] = {
            "env": env.spec.id if env.spec else type(env.unwrapped).__name__,
            "parts": json.dumps(self._shapes),
            "choices": np.array(choices),
            "low": np.concatenate([part.low.ravel() for part in parts.values()]),
            "high": np.concatenate([part.high.ravel() for part in parts.values()]),
        }
        if isinstance(actions, spaces.Box):
            half = actions.high / 2 - actions.low / 2
            self._half_range = np.where(np.isfinite(half), half, 1.0)
        self.generator, self.noise, self.longest = generator, 0.0, _LONGEST_ROLLOUT
        self.rollouts: list[Trajectory] = []

    def random_action(self) -> Any:
        if self._discrete:
            return self.generator.choice(self.fields["choices"])
        middle = np.where(self._space.is_bounded(), self._space.low + self._half_range, 0.0)
        return middle + self._half_range * self.generator.uniform(-1, 1, self._space.shape)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        observation, info = self.env.reset(seed=seed, options=options)
        self._seen, self._acted = [flatten(observation, self._shapes).copy()], list[Array]()
        self.last_observation = observation
        return observation, info

    def step(self, action: Any) -> Any:
        if not self._discrete:
            action = action + self.noise * self._half_range * self.generator.normal(
                size=action.shape
            )
            action = action.clip(self._space.low, self._space.high).astype(self._space.dtype)
        elif self.generator.random() < self.noise:
            action = self.random_action()
        self._acted.append(encode(np.array(action).ravel(), self.fields["choices"]))
        observation, reward, terminated, truncated, info = self.env.step(action)
        self._seen.append(flatten(observation, self._shapes).copy())
        truncated = truncated or len(self._acted) == self.longest
        if terminated or truncated:
            rollout = Trajectory(
                np.array(self._seen, np.float32), np.array(self._acted, np.float32)
            )
            if not np.isfinite(rollout.observations).all():
                raise InputError("the env gave NaN or infinity, which no model can be fitted to")
            self.rollouts.append(rollout)
        return observation, reward, terminated, truncated, info
