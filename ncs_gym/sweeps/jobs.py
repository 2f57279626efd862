"""One score of a sweep, with all that a worker needs for it."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ncs_gym.checks import Array
from ncs_gym.evaluation.placing import opened, place_in_networked
from ncs_gym.evaluation.report import Report
from ncs_gym.evaluation.returns import score_returns
from ncs_gym.networked.wrapper import networked
from ncs_gym.policies.batches import first_array
from ncs_gym.reports.progress import Progress, no_progress
from ncs_gym.user_envs.containers import is_maker


@dataclass(frozen=True)
class Job:
    plant: Callable[[], Any] | Any
    link: dict[str, Any]
    """The keywords of `networked`."""
    controller: str
    options: dict[str, Any]
    episodes: int
    seed: int

    def env(self) -> Any:
        return networked(self.plant() if is_maker(self.plant) else self.plant, **self.link)


def run_job(job: Job, progress: Progress = no_progress) -> Report:
    env = job.env if is_maker(job.plant) else job.env()
    with (
        warnings.catch_warnings(),
        threadpool_limits(1),
        opened(env, None, job.episodes, None) as envs,
    ):
        warnings.simplefilter("ignore", UserWarning)  # each is among the report's notes
        placed, notes = place_in_networked({job.controller: job.controller}, envs, job.options)
        report = score_returns(
            placed,
            envs[0],
            job.episodes,
            job.seed,
            options=None,
            per_episode=True,
            progress=progress,
        )
    report.notes.extend(notes)
    return report


class RandomActions:
    """Uniform over the action space, or over ±1 where that has no bounds."""

    def __init__(self, low: Array, high: Array, seed: int) -> None:
        bounded = np.isfinite(low) & np.isfinite(high)
        self._low, self._high = np.where(bounded, low, -1), np.where(bounded, high, 1)
        self._seed = seed

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        generator = state or np.random.default_rng(self._seed)
        shape = len(first_array(observation)), *self._low.shape
        if self._low.dtype.kind == "f":
            return generator.uniform(self._low, self._high, shape), generator
        return generator.integers(self._low, self._high + 1, shape), generator
