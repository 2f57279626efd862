"""Runs policies on the same episodes of a plain task, a batch at a time."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ncs_gym.checks import Array, InputError, as_integer
from ncs_gym.controllers.base import task_for
from ncs_gym.controllers.vci import RecursiveVci
from ncs_gym.envs.seeds import episode_keys
from ncs_gym.evaluation.endings import Ending, EndingWatch
from ncs_gym.loop.loop import Loop, as_actions
from ncs_gym.loop.tally import Tally
from ncs_gym.loop.task import Task
from ncs_gym.policies.memory import is_sequential
from ncs_gym.policies.protocol import Policy
from ncs_gym.reports.progress import Progress, no_progress
from ncs_gym.shortcuts import any_true

MAX_EPISODES = 10_000_000

_BATCH_NUMBERS = 2_000_000  # episodes × the size of an observation
_LARGEST_BATCH = 2048


@dataclass
class Outcome:
    """One policy's episodes: their costs, and how many of them met each fate."""

    costs: Array
    failures: int = 0
    saturations: int = 0
    """Episodes in which an applied input reached its limit."""
    crash_cost: float = math.inf
    overpaid: int = 0
    """Episodes whose steps cost more than a crash does."""
    runaways: int = 0
    """Episodes that have lost the plant by their end, without a crash."""
    unsettled: int = 0
    """Among the watched episodes."""
    unjudged: str | None = None
    """Why that number is not known."""
    steps: int = 0
    endings: list[Ending] = field(default_factory=list)
    """Of the first episodes, as many as were watched, batch by batch."""

    @property
    def ending(self) -> Ending:
        return Ending(
            *(np.concatenate(parts, axis=-1) for parts in zip(*self.endings, strict=True))
        )

    def enter(
        self,
        start: int,
        *,
        costs: Array,
        crashed: Array,
        saturated: Array,
        running_away: Array,
        steps: Array,
    ) -> None:
        """Take these episodes as those from `start` on."""
        self.costs[start : start + len(costs)] = costs
        self.failures += int(crashed.sum())
        self.saturations += int(saturated.sum())
        self.steps += int(steps.sum())
        self.runaways += int(running_away.sum())
        stage_costs = costs - np.where(crashed, self.crash_cost, 0)
        self.overpaid += int((stage_costs > self.crash_cost).sum())


@contextlib.contextmanager
def blamed_on(name: str) -> Iterator[None]:
    """Puts the policy's name in front of any refusal."""
    try:
        yield
    except InputError as error:
        raise InputError(f"policy {name!r}: {error}") from error


def run_paired(
    policies: Mapping[str, Policy],
    task: Task,
    horizon: int,
    episodes: int,
    first_seed: int,
    batch_size: int | None = None,
    progress: Progress = no_progress,
    watched: int = 0,
) -> dict[str, Outcome]:
    """Each policy's outcome on the episodes with the env seeds `first_seed`, `first_seed` + 1, …

    The first `watched` of them also give their `Ending`.
    """
    episodes = as_integer("episodes", episodes, 1, MAX_EPISODES)
    if batch_size is None:
        batch_size = min(_LARGEST_BATCH, max(1, _BATCH_NUMBERS // task.observation_size))
    batch_size = as_integer("batch_size", batch_size, 1, MAX_EPISODES)
    outcomes = {name: Outcome(np.empty(episodes), crash_cost=task.crash_cost) for name in policies}
    done = 0
    for start in range(0, episodes, batch_size):
        keys = episode_keys(first_seed + start, min(batch_size, episodes - start))
        for name, policy in policies.items():
            width = 1 if is_sequential(policy) else len(keys)
            for offset in range(0, len(keys), width):
                with blamed_on(name):
                    policy_task = task_for(policy, task)
                    to_watch = min(max(watched - start - offset, 0), width)
                    batch_keys = keys[offset : offset + width]
                    rollout = Rollout(policy, policy_task, horizon, batch_keys, watched=to_watch)
                    tally = rollout.advance(horizon)
                if to_watch:
                    outcomes[name].endings.append(rollout.ending())
                outcomes[name].enter(
                    start + offset,
                    costs=tally.costs,
                    crashed=tally.ended,
                    saturated=tally.saturated,
                    running_away=tally.running_away(),
                    steps=tally.steps,
                )
                done += width
                progress(done, episodes * len(policies))
    return outcomes


class Rollout:
    """A batch of episodes under one policy, counted in `tally`. The first few are watched."""

    def __init__(
        self, policy: Policy, task: Task, horizon: int, keys: Array, watched: int = 0
    ) -> None:
        batch = len(keys)
        self.tally = Tally(task, batch, horizon)
        self.policy = policy
        self.task = task
        self.horizon = horizon
        self._state = None
        self._starts = np.ones(batch, bool)
        self._loop = Loop(task, batch)
        self._loop.tally = self.tally
        self._loop.reset(np.arange(batch), keys)
        self._watch = EndingWatch(task.states, watched, horizon)

    @property
    def states(self) -> Array:
        return self._loop.state

    @property
    def deviations(self) -> Array:
        """Of the states, from the set-point's."""
        return self._loop.deviation

    def advance(self, steps: int) -> Tally:
        loop = self._loop
        for _ in range(steps):
            if not any_true(self.tally.counting):
                break
            actions, self._state = self._act()
            packets = as_actions(actions, (loop.batch, loop.task.packet_size))
            _, _, crashed = loop.step(packets.T)
            self._starts = np.zeros(loop.batch, bool)
            if crashed is not None:
                # A crashed episode idles on, uncounted. Putting it at rest keeps it finite.
                loop.state[:, crashed] = 0
            self._watch.add(loop.deviation)
        return self.tally

    def ending(self) -> Ending:
        """Of the watched episodes, once they are over."""
        return self._watch.ending(self.tally)

    def calm_ending(self) -> Ending:
        """Let all episodes go on for as long again without noise. `tally` then counts that part."""
        keys = self.tally.keys
        crashed_before = self.tally.ended
        self.tally = self._loop.tally = Tally(self.task, len(keys), self.horizon)
        self.tally.restart(np.arange(len(keys)), keys, scripted=False)
        self._watch = EndingWatch(self.task.states, len(keys), self.horizon)
        self._loop.stop_noise()
        self.advance(self.horizon)
        return self.ending()._replace(crashed=crashed_before | self.tally.ended)

    def _act(self) -> tuple[Array, Any]:
        # It needs no η, which is slow to gather.
        if isinstance(self.policy, RecursiveVci) and self.task.tracking is None:
            return self.policy.from_states(self._loop.state, self._state)
        observations = self._loop.observe().T
        return self.policy.predict(observations, self._state, self._starts, deterministic=True)
