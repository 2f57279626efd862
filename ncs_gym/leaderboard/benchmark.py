"""Trains and scores tasks × recipes × seeds."""

import dataclasses
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import as_completed
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ncs_gym import storage
from ncs_gym.agents.trained import TrainedPolicy
from ncs_gym.checks import as_integer
from ncs_gym.envs.seeds import MAX_SEED
from ncs_gym.evaluation.harness import score, score_references, with_mpc
from ncs_gym.evaluation.report import Report
from ncs_gym.evaluation.rollouts import MAX_EPISODES
from ncs_gym.leaderboard.board import limit_binds
from ncs_gym.leaderboard.oracle import with_oracle
from ncs_gym.leaderboard.page import leaderboard
from ncs_gym.leaderboard.results import (
    ResultsFolder,
    RunResult,
    long_episodes,
    long_scenario,
    selected_run,
)
from ncs_gym.learning.run import RunSpec, check_same_env, exclusive, mismatch
from ncs_gym.loop.cases import episodes_differ
from ncs_gym.parallel import Submit, one_thread, open_workers
from ncs_gym.reports.progress import Progress
from ncs_gym.reports.tables import printable
from ncs_gym.user_envs.scenario import Scenario

MAX_SEEDS = 1000
# Stable-Baselines3 draws from global generators, so the threads of a Dask worker take turns.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Job:
    """All that a worker needs for one run, so that it reads no file of ours."""

    plan: RunSpec
    episodes: int
    seed: int
    """The seed of the evaluation episodes. The training's is in the `plan`."""

    @property
    def key(self) -> tuple[str, str, int]:
        """The env, the recipe and the training seed, by which a `ResultsFolder` files the job."""
        return self.plan.scenario.env_id, self.plan.recipe.name, self.plan.seed

    def __str__(self) -> str:
        env, recipe, seed = self.key
        return f"{env} / {recipe} / seed {seed}"


@dataclass
class Summary:
    """What `benchmark` returns.

    Attributes:
        leaderboard: The path of LEADERBOARD.md.
        trained: The jobs that ran.
        skipped: The jobs whose results the folder already held.
        failed: The reason for each job that failed. A later benchmark tries these again.

    Examples:
        >>> print(Summary(Path("LEADERBOARD.md"), trained=["a job"]))  # doctest: +ELLIPSIS
        1 trained, 0 skipped, 0 failed...
    """

    leaderboard: Path
    trained: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    failed: dict[str, str] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        return storage.record("benchmark", **vars(self))

    def __str__(self) -> str:
        failures = [printable(f"failed: {job}: {reason}") for job, reason in self.failed.items()]
        counts = (
            f"{len(self.trained)} trained, {len(self.skipped)} skipped, {len(self.failed)} failed"
        )
        return "\n".join([*failures, f"{counts}. The leaderboard is {self.leaderboard}"])


def run_benchmark(
    plans: Sequence[RunSpec],
    out: Path,
    episodes: int,
    seed: int,
    cluster: str | None,
    jobs: int | None,
    progress: Progress,
    draw: Callable[[ResultsFolder], None],
) -> Summary:
    episodes = as_integer("episodes", episodes, 1, MAX_EPISODES)
    seed = as_integer("seed", seed, 0, MAX_SEED)
    workers = open_workers(cluster, jobs)  # which checks its arguments, but starts nothing yet
    folder = ResultsFolder(out)
    summary = Summary(folder.leaderboard)
    scenarios = {plan.scenario.env_id: plan.scenario for plan in plans}
    all_jobs = [Job(plan, episodes, seed) for plan in plans]
    distinct_jobs = {job.key: job for job in all_jobs}

    with exclusive(out):
        folder.remove_scratch()
        for scenario in scenarios.values():
            _check_comparable(scenario, folder, episodes=episodes, seed=seed)
        waiting = []
        for job in distinct_jobs.values():
            _check_same_plan(job, folder)
            if folder.result(*job.key).exists():
                summary.skipped.append(str(job))
            else:
                waiting.append(job)

        for scenario in scenarios.values():
            _store_references(scenario, folder, episodes=episodes, seed=seed)
            _add_long_scores(scenario, folder)
        try:
            with workers as submit:
                _run_jobs(waiting, submit, folder=folder, summary=summary, progress=progress)
        finally:
            for env in scenarios:
                _store_selected(env, folder)
            draw(folder)
            storage.write_atomically(folder.leaderboard, leaderboard(folder))
    return summary


def _run_jobs(
    jobs: list[Job], submit: Submit, folder: ResultsFolder, summary: Summary, progress: Progress
) -> None:
    """Store each job's policy and result as it ends, and enter the job in the `summary`."""
    futures = {submit(run_job, job): job for job in jobs}
    for done, future in enumerate(as_completed(futures), start=1):
        job = futures[future]
        error = future.exception()
        if error:
            summary.failed[str(job)] = f"{type(error).__name__}: {error}"
        else:
            policy, result = future.result()
            policy.save(folder.run(*job.key))
            result.save(folder.result(*job.key))
            summary.trained.append(str(job))
        progress(done, len(jobs))


def run_job(job: Job) -> tuple[TrainedPolicy, RunResult]:
    """Train and score on a worker, which sends the policy back with its result."""
    from ncs_gym.learning.training import run_training

    scenario = job.plan.scenario
    name = job.plan.recipe.name
    with _ONE_AT_A_TIME, one_thread():
        policy = run_training(job.plan, folder=None)
        report = score({name: policy}, scenario, episodes=job.episodes, seed=job.seed)
        run = RunResult(policy.training, episodes=job.episodes, seed=job.seed, result=report[name])
        return policy, _with_long_score(run, policy, scenario)


def _with_long_score(run: RunResult, policy: TrainedPolicy, scenario: Scenario) -> RunResult:
    name = run.result.policy
    report = score(
        {name: policy}, long_scenario(scenario), episodes=long_episodes(run.episodes), seed=run.seed
    )
    return dataclasses.replace(run, long=report[name])


def _check_comparable(scenario: Scenario, folder: ResultsFolder, episodes: int, seed: int) -> None:
    """Refuse a folder whose scores for this env are of other episodes or another network."""
    env = scenario.env_id
    stored: dict[Path, Report | RunResult] = {}
    for recipe, runs in folder.runs(env).items():
        for run in runs:
            stored[folder.result(env, recipe, run.training.seed)] = run
    references = folder.references(env)
    if references.exists():
        stored[references] = Report.load(references)

    for path, scored in stored.items():
        earlier = scored if isinstance(scored, Report) else scored.training
        check_same_env(scenario, earlier, path)
        if scored.episodes != episodes:
            raise mismatch(path, "number of episodes", stored=scored.episodes, requested=episodes)
        if scored.seed != seed:
            raise mismatch(path, "evaluation seed", stored=scored.seed, requested=seed)


def _check_same_plan(job: Job, folder: ResultsFolder) -> None:
    """Refuse to put a run beside others of its recipe that it cannot be compared with."""
    path = folder.result(*job.key)
    sibling = min(path.parent.glob("seed-*.json"), default=None)
    if sibling is not None:
        earlier = RunResult.load(sibling).training
        dataclasses.replace(job.plan, seed=earlier.seed).check_same(earlier, sibling)
    if path.exists():
        job.plan.check_same(RunResult.load(path).training, path)


def _store_references(scenario: Scenario, folder: ResultsFolder, episodes: int, seed: int) -> None:
    """Score the reference controllers where the folder lacks them, on long episodes too."""
    usual_path = folder.references(scenario.env_id)
    long_path = folder.long_references(scenario.env_id)
    if not usual_path.exists():  # only this file vouches for the long references
        long_path.unlink(missing_ok=True)

    def complete(path: Path, scenario: Scenario, episodes: int) -> None:
        if not path.exists():
            report = score_references(scenario, episodes, seed)
            if episodes_differ(scenario.task):
                report = with_oracle(report, scenario)
            path.parent.mkdir(parents=True, exist_ok=True)
            storage.write_record(path, report.to_dict())
        report = Report.load(path)
        lacks_mpc = all(result.policy != "mpc" for result in report.results)
        if lacks_mpc and limit_binds(Report.load(usual_path)):
            storage.write_record(path, with_mpc(report, scenario).to_dict())

    complete(usual_path, scenario, episodes)
    complete(long_path, long_scenario(scenario), long_episodes(episodes))


def _add_long_scores(scenario: Scenario, folder: ResultsFolder) -> None:
    """Score on long episodes each stored run that lacks that score, if its policy is at hand."""
    env = scenario.env_id
    for recipe, runs in folder.runs(env).items():
        for run in runs:
            if run.long is not None:
                continue
            seed = run.training.seed
            policy = _policy_of(run, [folder.run(env, recipe, seed), folder.selected(env, recipe)])
            if policy is not None:
                _with_long_score(run, policy, scenario).save(folder.result(env, recipe, seed))


def _policy_of(run: RunResult, trained_folders: list[Path]) -> TrainedPolicy | None:
    for trained_folder in trained_folders:
        if trained_folder.exists():
            policy = TrainedPolicy.load(trained_folder)
            if policy.training == run.training:
                return policy
    return None


def _store_selected(env: str, folder: ResultsFolder) -> None:
    for recipe, runs in folder.runs(env).items():
        source = folder.run(env, recipe, selected_run(runs).training.seed)
        if source.exists():  # a clone has the selected policies, but not every run's
            TrainedPolicy.load(source).save(folder.selected(env, recipe))
