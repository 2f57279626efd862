"""Runs policies on the same episodes."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from gymnasium.utils import seeding

from ncs_gym.checks import Array, InputError, as_integer
from ncs_gym.controllers import Policy
from ncs_gym.controllers.cs import TransparentLink
from ncs_gym.system.loop import Loop, as_actions, episode_key
from ncs_gym.system.network import transparent_network
from ncs_gym.system.task import Task

MAX_EPISODES = 10_000_000
MAX_SEED = 2**28 - 1
SEED_STRIDE = 2**32
"""Episode i of evaluation seed s is the one that `env.reset(seed=s * SEED_STRIDE + i)` begins."""

_BATCH_NUMBERS = 2_000_000

Progress = Callable[[int, int], None]
"""Called with the work done so far, and the work in all."""


def no_progress(done: int, total: int) -> None:
    """The `Progress` that shows nothing."""


def part_of(progress: Progress, index: int, parts: int) -> Progress:
    """The progress of one of several equal parts."""
    return lambda done, total: progress(index * total + done, parts * total)


@dataclass
class Outcome:
    costs: Array
    failures: int = 0
    saturations: int = 0
    """Episodes in which an applied input reached its limit."""


def task_for(policy: object, task: Task) -> Task:
    """The yardstick `cs` runs without the network; every other policy runs on the task as it is."""
    if isinstance(policy, TransparentLink):
        return dataclasses.replace(task, network=transparent_network())
    return task


@functools.lru_cache(maxsize=8)
def episode_keys(first_seed: int, count: int) -> Array:
    seeds = range(first_seed, first_seed + count)
    return np.array([episode_key(seeding.np_random(seed)[0]) for seed in seeds], np.uint64)


def first_episode_seed(seed: int) -> int:
    return as_integer("seed", seed, 0, MAX_SEED) * SEED_STRIDE


def run_paired(
    policies: Mapping[str, Policy],
    task: Task,
    horizon: int,
    episodes: int,
    first_seed: int,
    batch_size: int | None = None,
    progress: Progress = no_progress,
) -> dict[str, Outcome]:
    """Each policy's outcome on the episodes with the env seeds `first_seed`, `first_seed` + 1, …"""
    episodes = as_integer("episodes", episodes, 1, MAX_EPISODES)
    if batch_size is None:
        batch_size = min(2048, max(1, _BATCH_NUMBERS // task.observation_size))
    batch_size = as_integer("batch_size", batch_size, 1, MAX_EPISODES)
    outcomes = {name: Outcome(np.empty(episodes)) for name in policies}
    done = 0
    for start in range(0, episodes, batch_size):
        keys = episode_keys(first_seed + start, min(batch_size, episodes - start))
        for name, policy in policies.items():
            try:
                batch = run_batch(policy, task_for(policy, task), horizon, keys)
            except InputError as error:
                raise InputError(f"policy {name!r}: {error}") from error
            outcomes[name].costs[start : start + len(keys)] = batch.costs
            outcomes[name].failures += batch.failures
            outcomes[name].saturations += batch.saturations
            done += len(keys)
            progress(done, episodes * len(policies))
    return outcomes


def run_batch(policy: Policy, task: Task, horizon: int, keys: Array) -> Outcome:
    batch = len(keys)
    loop = Loop(task, batch)
    loop.reset(np.arange(batch), keys)
    costs, alive = np.zeros(batch), np.ones(batch, bool)
    peaks, state = np.zeros((task.inputs, batch)), None
    for step in range(horizon):
        starts = np.full(batch, step == 0)
        actions, state = policy.predict(loop.observe().T, state, starts, deterministic=True)
        cost, applied, crashed = loop.step(as_actions(actions, (batch, task.packet_size)).T)
        costs += cost * alive
        np.maximum(peaks, np.abs(applied) * alive, out=peaks)
        if crashed is not None:
            alive &= ~crashed
            if not alive.any():
                break
            # A crashed episode idles on, uncounted. Putting it at rest keeps its numbers finite.
            loop.state[:, crashed] = 0
    saturated = (peaks >= task.max_input[:, None]).any(axis=0)
    return Outcome(costs, batch - int(alive.sum()), int(saturated.sum()))
