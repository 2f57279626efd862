"""A sweep's jobs, each with all that a worker needs for one score; and the way to run them."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Generator
from concurrent.futures import as_completed
from dataclasses import dataclass
from typing import Any, TypeAlias

import cloudpickle
import gymnasium as gym
import numpy as np
from threadpoolctl import threadpool_limits

from ncs_gym.checks import Array, InputError, require
from ncs_gym.envs.spaces import action_bounds
from ncs_gym.evaluation.harness import evaluate
from ncs_gym.evaluation.report import Report
from ncs_gym.networked.wrapper import Networked, networked
from ncs_gym.parallel import Submit, open_workers
from ncs_gym.policies.batches import Nested
from ncs_gym.reports.progress import Progress, no_progress, part_of

InnerEnv: TypeAlias = gym.Env[Any, Any] | Callable[[], Any]
"""The env without a network, or a function that makes it."""
Workers: TypeAlias = contextlib.AbstractContextManager[Submit]


@dataclass(frozen=True, eq=False)
class Job:
    inner_env: InnerEnv
    link: dict[str, Any]
    """The keywords of `networked`."""
    controller: str
    options: dict[str, Any]
    episodes: int
    seed: int
    wrapper: Callable[[gym.Env[Any, Any]], gym.Env[Any, Any]] | None = None
    """A wrapper to go between the env and the network."""

    def env(self) -> Networked | Callable[[], Networked]:
        inner_env = self.inner_env
        if isinstance(inner_env, gym.Env):
            return self._behind_network(inner_env)
        return lambda: self._behind_network(inner_env())

    def _behind_network(self, env: gym.Env[Any, Any]) -> Networked:
        return networked(self.wrapper(env) if self.wrapper else env, **self.link)


def run_job(job: Job, progress: Progress = no_progress) -> Report:
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore", UserWarning)  # each is among the report's notes
        report = evaluate(
            job.controller,
            job.env(),
            job.episodes,
            job.seed,
            options=job.options,
            per_episode=True,
            progress=progress,
        )
    return dataclasses.replace(report, options={})  # so a worker sends no agent or model back


def workers_for(
    cluster: str | None, jobs: int | None, env: InnerEnv, to_be_sent: object
) -> Workers | None:
    """The workers or, by default, None for this process, as workers need a copy of the agent."""
    if cluster is None and jobs in (None, 1):
        return None
    if isinstance(env, gym.Env):
        raise InputError(
            "with jobs or cluster, give the env as an id or as a function that makes it. A copy "
            "of an env may lack what was changed in it, such as a MuJoCo model's masses"
        )
    if cluster is None:
        require("several jobs", "loky")
    try:
        cloudpickle.dumps((env, to_be_sent))
    except Exception as error:  # a user's object may hold anything
        raise InputError(
            f"the env, agent or model cannot be sent to a worker ({error}): "
            "leave jobs and cluster out"
        ) from None
    return open_workers(cluster, jobs)


def run_jobs(
    jobs: list[Job], workers: Workers | None, progress: Progress
) -> Generator[tuple[Job, Report], None, None]:
    """Runs the jobs, and yields each with its report as it finishes."""
    if workers is None:
        for index, job in enumerate(jobs):
            yield job, run_job(job, part_of(progress, index, len(jobs)))
        return
    with workers as submit:
        submitted = {submit(run_job, job): job for job in jobs}
        for done, future in enumerate(as_completed(submitted), 1):
            yield submitted[future], future.result()
            progress(done, len(jobs))


class RandomActions(gym.ActionWrapper[Any, Any, Any]):
    """Replaces each action by one that is uniform over the space, or over ±1 where it is unbounded.

    The episode's seed fixes them, so they do not depend on how many episodes run side by side.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        super().__init__(env)
        bounds = action_bounds(env.action_space)
        assert bounds is not None
        low, high = bounds
        bounded = np.isfinite(low) & np.isfinite(high)
        self._low = np.where(bounded, low, -1)
        self._high = np.where(bounded, high, 1)
        self._generator = np.random.default_rng()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Nested, dict[str, Any]]:
        if seed is not None:  # spawned, as the env's own generator has this seed
            (self._generator,) = np.random.default_rng(seed).spawn(1)
        return super().reset(seed=seed, options=options)

    def action(self, action: Nested) -> Nested:
        drawn: Array
        if self._low.dtype.kind == "f":
            drawn = self._generator.uniform(self._low, self._high)
        else:
            drawn = self._generator.integers(self._low, self._high, endpoint=True)
        return np.asarray(drawn, self.action_space.dtype)[()]  # a scalar for a Discrete space
