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
from ncs_gym.leaderboard.page import write_leaderboard
from ncs_gym.leaderboard.results import ResultsFolder, RunResult, long_scenario, selected_run
from ncs_gym.learning.run import RunSpec, check_same_env, exclusive, mismatch
from ncs_gym.parallel import open_workers
from ncs_gym.reports.progress import Progress
from ncs_gym.reports.tables import printable
from ncs_gym.user_envs.scenario import Scenario

MAX_SEEDS = 1000
# Stable-Baselines3 draws from global generators, so the threads of a Dask worker take turns.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Job:
    """All that a worker needs. It reads no file of ours, and sends its policy back."""

    plan: RunSpec
    episodes: int
    seed: int

    @property
    def place(self) -> tuple[str, str, int]:
        return self.plan.scenario.env_id, self.plan.recipe.name, self.plan.seed

    def __str__(self) -> str:
        return "{} / {} / seed {}".format(*self.place)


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


def run_job(job: Job) -> tuple[TrainedPolicy, RunResult]:
    from ncs_gym.learning.training import run_training
    from ncs_gym.parallel import one_thread

    with _ONE_AT_A_TIME, one_thread():
        policy, name = run_training(job.plan, None), job.plan.recipe.name
        result = score({name: policy}, job.plan.scenario, job.episodes, job.seed)[name]
        run = RunResult(policy.training, job.episodes, job.seed, result)
        return policy, _with_long_score(run, policy, job.plan.scenario)


def _with_long_score(run: RunResult, policy: TrainedPolicy, scenario: Scenario) -> RunResult:
    name = run.result.policy
    long = score({name: policy}, *long_scenario(scenario, run.episodes), run.seed)[name]
    return dataclasses.replace(run, long=long)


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
    folder, workers = ResultsFolder(out), open_workers(cluster, jobs)
    summary = Summary(folder.leaderboard)
    scenarios = {plan.scenario.env_id: plan.scenario for plan in plans}
    with exclusive(out):
        folder.remove_scratch()
        for scenario in scenarios.values():
            _check_comparable(scenario, folder, episodes, seed)
        waiting = []
        for job in {job.place: job for job in (Job(p, episodes, seed) for p in plans)}.values():
            if _finished(job, folder):
                summary.skipped.append(str(job))
            else:
                waiting.append(job)
        for scenario in scenarios.values():
            _store_references(scenario, folder, episodes, seed)
            _add_long_scores(scenario, folder)
        try:
            with workers as submit:
                futures = {submit(run_job, job): job for job in waiting}
                for done, future in enumerate(as_completed(futures), 1):
                    job = futures[future]
                    if error := future.exception():
                        summary.failed[str(job)] = f"{type(error).__name__}: {error}"
                    else:
                        policy, result = future.result()
                        policy.save(folder.run(*job.place))
                        result.save(folder.result(*job.place))
                        summary.trained.append(str(job))
                    progress(done, len(waiting))
        finally:
            for env in scenarios:
                _store_selected(env, folder)
            draw(folder)
            write_leaderboard(folder)
    return summary


def _finished(job: Job, folder: ResultsFolder) -> bool:
    """Refuses to put a run beside others that it cannot be compared with."""
    path = folder.result(*job.place)
    if other := min(path.parent.glob("seed-*.json"), default=None):
        earlier = RunResult.load(other).training
        job.plan.with_seed(earlier.seed).check_same(earlier, other)
    if path.exists():
        job.plan.check_same(RunResult.load(path).training, path)
    return path.exists()


def _check_comparable(scenario: Scenario, folder: ResultsFolder, episodes: int, seed: int) -> None:
    """All that a board shows for one env was scored on the same episodes of the same network."""
    env = scenario.env_id
    stored: dict[Path, Report | RunResult] = {
        folder.result(env, recipe, run.training.seed): run
        for recipe, runs in folder.runs(env).items()
        for run in runs
    }
    if folder.references(env).exists():
        stored[folder.references(env)] = Report.load(folder.references(env))
    for path, scored in stored.items():
        check_same_env(scenario, scored if isinstance(scored, Report) else scored.training, path)
        if scored.episodes != episodes:
            raise mismatch(path, "number of episodes", scored.episodes, episodes)
        if scored.seed != seed:
            raise mismatch(path, "evaluation seed", scored.seed, seed)


def _store_references(scenario: Scenario, folder: ResultsFolder, episodes: int, seed: int) -> None:
    if not folder.references(scenario.env_id).exists():  # which alone vouches for the long ones
        folder.long_references(scenario.env_id).unlink(missing_ok=True)
    for path, scored in (
        (folder.references(scenario.env_id), (scenario, episodes)),
        (folder.long_references(scenario.env_id), long_scenario(scenario, episodes)),
    ):
        if not path.exists():
            report = score_references(*scored, seed)
            path.parent.mkdir(parents=True, exist_ok=True)
            storage.write_record(path, report.to_dict())
        report = Report.load(path)
        lacks_mpc = all(result.policy != "mpc" for result in report.results)
        if lacks_mpc and limit_binds(Report.load(folder.references(scenario.env_id))):
            storage.write_record(path, with_mpc(report, scored[0]).to_dict())


def _add_long_scores(scenario: Scenario, folder: ResultsFolder) -> None:
    env = scenario.env_id
    for recipe, runs in folder.runs(env).items():
        for run in (run for run in runs if run.long is None):
            places = folder.run(env, recipe, run.training.seed), folder.selected(env, recipe)
            policies = (TrainedPolicy.load(place) for place in places if place.exists())
            if policy := next((own for own in policies if own.training == run.training), None):
                scored = _with_long_score(run, policy, scenario)
                scored.save(folder.result(env, recipe, run.training.seed))


def _store_selected(env: str, folder: ResultsFolder) -> None:
    for recipe, runs in folder.runs(env).items():
        source = folder.run(env, recipe, selected_run(runs).training.seed)
        if source.exists():  # a clone has the selected policies, but not every run's
            TrainedPolicy.load(source).save(folder.selected(env, recipe))
