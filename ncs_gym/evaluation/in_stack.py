"""Runs an agent inside the user's own wrappers, while the env beneath them counts the cost."""

import contextlib
import copy
import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ncs_gym.checks import InputError
from ncs_gym.controllers import Policy
from ncs_gym.controllers.agents import act_on_batch
from ncs_gym.envs.face import LoopFace
from ncs_gym.envs.stack import visit
from ncs_gym.evaluation.driver import Driver
from ncs_gym.evaluation.progress import Progress
from ncs_gym.evaluation.rollouts import Outcome, episode_keys
from ncs_gym.system.tally import Tally
from ncs_gym.wrappers.networked import Networked

_WIDE_BATCH = 50
_SAVED = "_ncs_gym_saved"
_GENERATORS = ("_np_random", "_np_random_seed", "_generators", "_delay_generator")


@dataclass(frozen=True)
class InStack:
    """A policy, and the wrapped env that it acts in."""

    policy: Policy
    env: Any
    copies_of: Callable[[Any, int], list[Any]]
    """Gives so many copies of the env, or none."""

    def run(self, horizon: int, episodes: int, first_seed: int, progress: Progress) -> Outcome:
        driver, outcome = Driver([self.env]), Outcome(np.empty(episodes))
        with _borrowed(self.env, driver):
            done = self._play(driver, horizon, first_seed, outcome, 0)
            progress(done, episodes)
            driver = self._widened(driver, horizon, first_seed, outcome)
            while done < episodes:
                done = self._play(driver, horizon, first_seed, outcome, done)
                progress(done, episodes)
        return outcome

    def _widened(self, driver: Driver, horizon: int, first_seed: int, first: Outcome) -> Driver:
        """Copies of the env, if they repeat its first episodes; or else the env itself."""
        count = min(_WIDE_BATCH, len(first.costs) // 4) // driver.size
        if count < 2 or not (copies := self.copies_of(self.env, count)):
            return driver
        again = Outcome(np.empty(driver.size))
        self._play(Driver(copies[:1]), horizon, first_seed, again, 0)
        same = np.allclose(again.costs, first.costs[: driver.size], rtol=1e-9, atol=0)
        return Driver(copies) if same else driver

    def _play(self, driver: Driver, horizon: int, first_seed: int, into: Outcome, done: int) -> int:
        """One more episode in each env. Returns how many are then done."""
        for env in driver.envs:
            visit(env, functools.partial(_open_tally, horizon))
        observations, state = driver.reset(first_seed + done), None
        starts, over = np.ones(driver.size, bool), np.zeros(driver.size, bool)
        for step in itertools.count(1):
            actions, state = act_on_batch(self.policy, observations, state, starts)
            observations, starts = driver.step(actions)
            over |= starts
            if over.all() or step % horizon == 0:  # a wrapper may hide the end
                tallies = [own[0] for env in driver.envs for own in visit(env, _tally)]
                if over.all() or not any(tally.counting.any() for tally in tallies):
                    break
        for tally in tallies:
            if done < len(into.costs):
                _check_episodes(tally, first_seed + done, horizon)
                done += into.enter(done, tally)
        return done


def _check_episodes(tally: Tally, first_seed: int, horizon: int) -> None:
    if tally.scripted.any() or (tally.keys != episode_keys(first_seed, len(tally.keys))).any():
        raise InputError(
            "a wrapper changes the seed or passes reset options, so the agent would not meet "
            "the same episodes as the others: leave that wrapper out for the evaluation"
        )
    if not tally.whole.all():
        raise InputError(
            f"a wrapper ended an episode after {tally.steps[~tally.whole][0]} of its {horizon} "
            "steps, so its cost cannot be compared: leave that wrapper out for the evaluation"
        )


def _counter(layer: Any) -> Any:
    """What keeps a `tally`. In a stack with several, the outermost one counts."""
    if isinstance(layer, Networked):
        return layer
    return layer.loop if isinstance(layer, LoopFace) else None


def _open_tally(horizon: int, layer: Any) -> None:
    if counter := _counter(layer):
        counter.tally = Tally(getattr(counter, "batch", 1), horizon)


def _tally(layer: Any) -> Tally | None:
    return getattr(_counter(layer), "tally", None)


@contextlib.contextmanager
def _borrowed(env: Any, driver: Driver) -> Iterator[None]:
    """Normalisers rest meanwhile. Afterwards the env is at the start of its own next episode."""
    visit(env, _freeze)
    try:
        yield
        visit(env, _restore_generators)
        driver.reset(None)
    finally:
        with contextlib.suppress(OSError, EOFError, AttributeError):  # a worker has died
            visit(env, _thaw)


def _freeze(layer: Any) -> None:
    own = vars(layer)
    switches = [
        name
        for name, present in (
            ("update_running_mean", hasattr(type(layer), "update_running_mean")),
            ("training", "training" in own and "ret_rms" in own),
        )
        if present
    ]
    generators = {name: own[name] for name in _GENERATORS if name in own}
    own[_SAVED] = {name: getattr(layer, name) for name in switches}, copy.deepcopy(generators)
    for name in switches:
        setattr(layer, name, False)


def _restore_generators(layer: Any) -> None:
    """Or else training would go on with the same episodes after every evaluation."""
    vars(layer).update(vars(layer)[_SAVED][1])


def _thaw(layer: Any) -> None:
    for name, value in vars(layer).pop(_SAVED, [{}])[0].items():
        setattr(layer, name, value)
    if counter := _counter(layer):
        counter.tally = None
