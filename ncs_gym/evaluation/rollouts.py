"""Runs policies on the same episodes of a plain task, a batch at a time."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ncs_gym.checks import Array, InputError, as_integer
from ncs_gym.controllers.base import task_for
from ncs_gym.envs.seeds import episode_keys
from ncs_gym.loop.tally import Tally
from ncs_gym.loop.task import Task
from ncs_gym.policies.memory import is_sequential
from ncs_gym.policies.protocol import Policy
from ncs_gym.reports.progress import Progress, no_progress
from ncs_gym.reports.statistics import paired_ratio, standard_error
from ncs_gym.survival.judge import EpisodeJudge
from ncs_gym.survival.runs import Runs

MAX_EPISODES = 10_000_000

_BATCH_NUMBERS = 2_000_000  # episodes × the size of an observation
_LARGEST_BATCH = 2048


class Outcome:
    """One policy's episodes of a task: their costs, and how many of them met each fate."""

    def __init__(self, policy: Policy, task: Task, episodes: int) -> None:
        self.costs = np.empty(episodes)
        self.judge = EpisodeJudge(policy, task)
        self.crash_cost = task.crash_cost
        self.failures = 0
        self.saturations = 0
        """The number of episodes in which an applied input reached its limit."""
        self.overpaid = 0
        """The number of episodes whose steps cost more than a crash does."""
        self.steps = 0

    def enter(self, start: int, tally: Tally) -> None:
        """Record the tally's episodes, the first of which has the index `start`."""
        self.costs[start : start + len(tally.costs)] = tally.costs
        self.judge.add(tally)
        self.failures += int(tally.ended.sum())
        self.saturations += int(tally.saturated.sum())
        self.steps += int(tally.steps.sum())
        stage_costs = tally.costs - np.where(tally.ended, self.crash_cost, 0)
        self.overpaid += int((stage_costs > self.crash_cost).sum())

    def figures(self, reference_costs: Array | None) -> dict[str, Any]:
        """The fields of a `Result` that follow from these episodes, and VCI's costs in them."""
        episodes = len(self.costs)
        ratio, ratio_interval = None, None
        if reference_costs is not None:
            ratio, ratio_interval = paired_ratio(self.costs, reference_costs)
        return {
            "mean_cost": float(self.costs.mean()),
            "std_error": standard_error(self.costs),
            "failure_rate": self.failures / episodes,
            "saturation_rate": self.saturations / episodes,
            "ratio_to_vci": ratio,
            "ratio_interval": ratio_interval,
            "mean_length": self.steps / episodes,
        }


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
    outcomes = {name: Outcome(policy, task, episodes) for name, policy in policies.items()}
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
                outcome.enter(start + offset, tally)
                done += width
                progress(done, episodes * len(policies))
    return outcomes
