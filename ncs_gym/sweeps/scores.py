"""The jobs that a sweep's rows rest on, and the rows that their reports give."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from ncs_gym.agents.route import Checked
from ncs_gym.checks import Array
from ncs_gym.evaluation.report import Report
from ncs_gym.networked.late_start import LateStart
from ncs_gym.reports.statistics import Interval, mean_interval, paired_share
from ncs_gym.sweeps.conditions import Condition
from ncs_gym.sweeps.jobs import Job, RandomActions
from ncs_gym.sweeps.lineup import Agent, Lineup
from ncs_gym.sweeps.rows import ALONE, SweepResult


class Row(NamedTuple):
    condition: Condition
    job: Job
    ceiling_job: Job


class Scores:
    """A sweep's jobs and their reports. `job_for` is `Job` with env, episodes and seed set."""

    def __init__(
        self,
        job_for: Callable[..., Job],
        agent: Agent,
        lineup: Lineup,
        undelayed: Condition,
        conditions: list[Condition],
    ) -> None:
        alone: dict[str, Any] = {"feedback": Checked(agent.policy)}
        helped = alone | {"model": lineup.model}
        undelayed_job_for = functools.partial(
            job_for, link=undelayed.keywords_for(ALONE), controller=ALONE, options=alone
        )
        self.random_job = _random_job(job_for, undelayed)
        undelayed_job = undelayed_job_for()
        self.undelayed = Row(undelayed, undelayed_job, ceiling_job=undelayed_job)
        self.rows: list[Row] = []
        for condition in conditions:
            late_start = functools.partial(LateStart, link=condition.keywords_for(ALONE))
            ceiling_job = undelayed_job_for(wrapper=late_start)
            for controller in lineup.controllers_by_way[condition.way]:
                job = job_for(
                    link=condition.keywords_for(controller),
                    controller=controller,
                    options=alone if controller == ALONE else helped,
                )
                self.rows.append(Row(condition, job, ceiling_job))
        self.reports: dict[Job, Report] = {}

    @property
    def jobs(self) -> list[Job]:
        """All jobs, in an order that finishes one row after the other."""
        jobs = [self.random_job, self.undelayed.job]
        for row in self.rows:
            jobs += [row.ceiling_job, row.job]
        return list(dict.fromkeys(jobs))

    @property
    def finished_rows(self) -> list[Row]:
        if self.random_job not in self.reports or self.undelayed.job not in self.reports:
            return []
        return [row for row in self.rows if {row.job, row.ceiling_job} <= self.reports.keys()]

    def result(self, row: Row, errors_by_horizon: Mapping[int, float | None]) -> SweepResult:
        condition, job, ceiling_job = row
        score = self.reports[job].results[0]
        _, interval = mean_interval(self._returns(job))
        kept, kept_interval = self._share_kept(job)
        ceiling, ceiling_interval = self._share_kept(ceiling_job)
        predicts = job.controller != ALONE
        return SweepResult(
            network=condition.label,
            controller=job.controller,
            way=condition.way,
            delay=condition.constant_delay,
            sequence_length=job.link["sequence_length"],
            mean_return=score.mean_return,
            std_error=score.std_error,
            interval=interval,
            kept=kept,
            kept_interval=kept_interval,
            ceiling=ceiling,
            ceiling_interval=ceiling_interval,
            model_error=errors_by_horizon.get(condition.horizon) if predicts else None,
            mean_length=score.mean_length or 0.0,
            success_rate=score.success_rate,
            packets_per_step=score.packets_per_step,
            empty_share=score.empty_share,
            mean_jump=score.mean_jump,
        )

    def _returns(self, job: Job) -> Array:
        costs = self.reports[job].results[0].costs
        assert costs is not None
        return -costs

    def _share_kept(self, job: Job) -> tuple[float | None, Interval | None]:
        random = self._returns(self.random_job)
        return paired_share(self._returns(job) - random, self._returns(self.undelayed.job) - random)


def _random_job(job_for: Callable[..., Job], undelayed: Condition) -> Job:
    """The job that plays random actions, whose return is the bottom of the scale."""
    any_action = undelayed.remote.default
    link = {"network": 0, "sequence_length": 1}
    options = {"feedback": lambda observation: any_action}
    return job_for(link=link, controller=ALONE, options=options, wrapper=RandomActions)
