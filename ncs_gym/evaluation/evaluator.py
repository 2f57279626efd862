"""Plays a policy in a user's env, whatever its wrappers. The env beneath them counts the cost."""

import contextlib
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv
from gymnasium.wrappers.utils import RunningMeanStd

from ncs_gym.checks import Array, InputError
from ncs_gym.controllers import Controller
from ncs_gym.envs.seeds import episode_keys
from ncs_gym.envs.spaces import action_bounds, spaces_of
from ncs_gym.evaluation.driver import SingleEnvs, VectorEnvs
from ncs_gym.evaluation.rollouts import blamed_on
from ncs_gym.loop.tally import Record
from ncs_gym.policies.batches import checked_actions, each_array, first_array, is_tensor, take
from ncs_gym.policies.memory import Watched, is_sequential
from ncs_gym.policies.protocol import Policy
from ncs_gym.reports.progress import Progress, part_of
from ncs_gym.user_envs.containers import ask, descriptions, has, in_workers, layers, local_stacks

_PATIENCE = 1000  # steps between looks at the record, as a wrapper may hide an episode's end


@dataclass(frozen=True)
class InEnv:
    """A policy and what it acts in: single envs of one kind, or one vector env."""

    policy: Policy
    envs: list[Any]

    def play(
        self, horizon: int, episodes: int, first_seed: int, progress: Progress
    ) -> list[Record]:
        envs = self.envs[:1] if is_sequential(self.policy) else self.envs[:episodes]
        driver = SingleEnvs(envs) if isinstance(envs[0], gym.Env) else VectorEnvs(envs[0])
        width = 1 if is_sequential(self.policy) else driver.size
        act = _Actor(self.policy, envs[0], width, driver.size)
        records: dict[int, Record] = {}
        playing: dict[int, int] = {}  # the episode in each slot of the batch
        starts, steps = np.ones(driver.size, bool), 0
        with contextlib.ExitStack() as borrowed:
            for env in envs:
                borrowed.enter_context(_under_evaluation(env, horizon))
            while len(records) < episodes:
                if len(playing) < width and (driver.restarts_singly or not playing):
                    free = (slot for slot in range(width) if slot not in playing)
                    waiting = range(len(records) + len(playing), episodes)
                    if begun := dict(zip(free, waiting, strict=False)):
                        driver.reset({slot: first_seed + index for slot, index in begun.items()})
                        starts[list(begun)] = True
                        playing |= begun
                starts, steps = driver.step(act(driver.observations, starts), playing), steps + 1
                look = steps % min(horizon, _PATIENCE) == 0
                for slot in list(playing):
                    if starts[slot] or (look and driver.record(slot).over):
                        index = playing.pop(slot)
                        records[index] = _paired(driver.record(slot), first_seed + index)
                        progress(len(records), episodes)
        return [records[index] for index in range(episodes)]


def play_all(
    policies: Mapping[str, InEnv], horizon: int, episodes: int, first_seed: int, progress: Progress
) -> tuple[dict[str, list[Record]], list[str]]:
    """Each policy's episodes, and what a reader must know."""
    played, notes = {}, []
    for index, (name, inside) in enumerate(policies.items()):
        policy, part = watched(inside.policy), part_of(progress, index, len(policies))
        with blamed_on(name):
            played[name] = InEnv(policy, inside.envs).play(horizon, episodes, first_seed, part)
        notes += memory_notes({name: policy})
    return played, notes


def column(records: list[Record], field: str) -> Array:
    return np.array([getattr(record, field) for record in records])


def watched(policy: Policy) -> Policy:
    return policy if isinstance(policy, Controller) else Watched(policy)


def memory_notes(policies: Mapping[str, Policy]) -> list[str]:
    notes = []
    for name, policy in policies.items():
        if isinstance(policy, Watched):
            with blamed_on(name):
                notes += [f"{name} {doubt}" for doubt in policy.doubts()]
    return notes


class _Actor:
    """Checks the actions, as an env's own refusal would end the process that it lives in."""

    def __init__(self, policy: Policy, env: Any, width: int, size: int) -> None:
        self._policy, self._state, self._width, self._size = policy, None, width, size
        self._bounds = action_bounds(spaces_of(env)[1])
        self._packet_shapes = descriptions(env)[0].packet_shapes

    def __call__(self, observations: Any, starts: Any) -> Any:
        if self._width < self._size:
            observations, starts = take(observations, slice(1)), starts[:1]
        actions, self._state = self._policy.predict(
            observations, self._state, starts, deterministic=True
        )
        if self._bounds is not None:
            actions = checked_actions(actions, self._width, *self._bounds, self._packet_shapes)
        if self._width < self._size:  # the other envs idle on the same action
            actions = take(actions, [0] * self._size)
        if is_tensor(seen := first_array(observations)):
            return each_array(lambda a: sys.modules["torch"].as_tensor(a).to(seen.device), actions)
        return actions


def _paired(record: Record, seed: int) -> Record:
    if record.scripted or record.key != episode_keys(seed, 1)[0] or not record.steps:
        raise InputError(
            "a wrapper changes the seed, resets twice or passes reset options, so the agent would "
            "not meet the same episodes as the others: leave that wrapper out for the evaluation"
        )
    return record


@contextlib.contextmanager
def _under_evaluation(env: Any, horizon: int) -> Iterator[None]:
    """Normalisation statistics are frozen meanwhile."""
    with contextlib.ExitStack() as undo:
        for layer in {id(own): own for stack in local_stacks(env) for own in stack}.values():
            is_sb3 = hasattr(type(layer), "normalize_obs")
            switch = "training" if is_sb3 else "update_running_mean"
            if is_sb3 or hasattr(type(layer), switch):
                undo.callback(setattr, layer, switch, getattr(layer, switch))
                setattr(layer, switch, False)
        if in_workers(env):
            # A worker gives only the outermost switch, so statistics further in are swapped.
            for name in ("update_running_mean", "obs_rms", "return_rms"):
                if has(env, name):
                    values = ask(env, "get_wrapper_attr", name)
                    undo.callback(_set_in_workers, env, name, values)
                    _set_in_workers(env, name, list(map(_frozen, values)))
        ask(env, "ncs_begin_evaluation", horizon)
        try:
            yield
        finally:
            with contextlib.suppress(OSError, EOFError, AttributeError):  # a worker has died
                ask(env, "ncs_end_evaluation")


def _set_in_workers(env: Any, name: str, values: list[Any]) -> None:
    core = layers(env)[-1]
    with contextlib.suppress(OSError, EOFError, AttributeError):  # a worker has died
        if isinstance(core, AsyncVectorEnv):
            core.set_attr(name, values)
        else:
            for index, value in enumerate(values):
                core.env_method("set_wrapper_attr", name, value, indices=index)


class _FrozenStatistics(RunningMeanStd):
    def update(self, x: Any) -> None:
        pass


def _frozen(value: Any) -> Any:
    if not isinstance(value, RunningMeanStd):
        return False if isinstance(value, bool) else value
    frozen = _FrozenStatistics()
    frozen.mean, frozen.var, frozen.count = value.mean, value.var, value.count
    return frozen
