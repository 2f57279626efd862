"""Runs policies on the same episodes of a plain task, a batch at a time."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ncs_gym.checks import Array, InputError, as_integer
from ncs_gym.controllers.base import task_for
from ncs_gym.envs.seeds import episode_keys
from ncs_gym.loop.task import Task
from ncs_gym.policies.memory import is_sequential
from ncs_gym.policies.protocol import Policy
from ncs_gym.reports.progress import Progress, no_progress
from ncs_gym.survival.judge import EpisodeJudge, Losses
from ncs_gym.survival.runs import Runs

MAX_EPISODES = 10_000_000

_BATCH_NUMBERS = 2_000_000  # episodes × the size of an observation
_LARGEST_BATCH = 2048


@dataclass
class Outcome:
    """One policy's episodes: their costs, and how many of them met each fate."""

    costs: Array
    judge: EpisodeJudge
    failures: int = 0
    saturations: int = 0
    """Episodes in which an applied input reached its limit."""
    crash_cost: float = math.inf
    overpaid: int = 0
    """Episodes whose steps cost more than a crash does."""
    steps: int = 0

    def enter(
        self, start: int, *, costs: Array, crashed: Array, saturated: Array, steps: Array
    ) -> None:
        """Take these episodes as those from `start` on."""
        self.costs[start : start + len(costs)] = costs
        self.failures += int(crashed.sum())
        self.saturations += int(saturated.sum())
        self.steps += int(steps.sum())
        stage_costs = costs - np.where(crashed, self.crash_cost, 0)
        self.overpaid += int((stage_costs > self.crash_cost).sum())

    def losses(self, horizon: int, first_seed: int) -> Losses:
        return self.judge.losses(horizon, first_seed, saturated=self.saturations > 0)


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

    The first `watched` of them are judged for settling too.
    """
    episodes = as_integer("episodes", episodes, 1, MAX_EPISODES)
    if batch_size is None:
        batch_size = min(_LARGEST_BATCH, max(1, _BATCH_NUMBERS // task.observation_size))
    batch_size = as_integer("batch_size", batch_size, 1, MAX_EPISODES)
    outcomes = {
        name: Outcome(np.empty(episodes), EpisodeJudge(policy, task), crash_cost=task.crash_cost)
        for name, policy in policies.items()
    }
    done = 0
    for start in range(0, episodes, batch_size):
        keys = episode_keys(first_seed + start, min(batch_size, episodes - start))
        for name, policy in policies.items():
            outcome = outcomes[name]
            width = 1 if is_sequential(policy) else len(keys)
            for offset in range(0, len(keys), width):
                with blamed_on(name):
                    policy_task = task_for(policy, task)
                    to_watch = min(max(watched - start - offset, 0), width)
                    batch_keys = keys[offset : offset + width]
                    runs = Runs(policy, policy_task, horizon, batch_keys, watched=to_watch)
                    tally = runs.advance(horizon)
                if to_watch:
                    outcome.judge.endings.append(runs.noisy)
                outcome.judge.add(tally.last_states, tally.late_saturation, tally.ended)
                outcome.enter(
                    start + offset,
                    costs=tally.costs,
                    crashed=tally.ended,
                    saturated=tally.saturated,
                    steps=tally.steps,
                )
                done += width
                progress(done, episodes * len(policies))
    return outcomes
