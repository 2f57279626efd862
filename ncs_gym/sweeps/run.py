"""`sweep`: it sets up the conditions and the controllers, runs the jobs, and gathers the rows."""

import dataclasses
import functools
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import gymnasium as gym

from ncs_gym.agents.names import PolicyLike
from ncs_gym.checks import Array, FilePath, InputError, Settings, as_flag, as_integer
from ncs_gym.envs.seeds import MAX_SEED
from ncs_gym.evaluation.report import Report
from ncs_gym.evaluation.returns import RETURNS_NOTE
from ncs_gym.evaluation.rollouts import MAX_EPISODES
from ncs_gym.networks.settings import NetworkLike
from ncs_gym.prediction.models.load import load_model
from ncs_gym.prediction.models.neural import NeuralModel
from ncs_gym.prediction.models.neural_fit import NEURAL_STEPS
from ncs_gym.prediction.predicting import Model
from ncs_gym.reports.progress import Progress, part_of, shown_unless_given
from ncs_gym.reports.statistics import mean_interval, paired_share
from ncs_gym.sweeps.conditions import Condition, as_network_list, as_ways, check_link_keywords
from ncs_gym.sweeps.jobs import Job, run_jobs, workers_for
from ncs_gym.sweeps.lineup import Agent, Lineup
from ncs_gym.sweeps.result import ALONE, Sweep, SweepResult
from ncs_gym.user_envs.borrowing import frozen_statistics
from ncs_gym.user_envs.containers import has_network, layers
from ncs_gym.user_envs.resolve import EnvLike, ResolvedEnv, any_id, split_settings


def sweep(
    env: EnvLike,
    agent: PolicyLike,
    networks: Sequence[NetworkLike | FilePath] | None = None,
    episodes: int = 20,
    seed: int = 0,
    *,
    model: Model | FilePath | None = None,
    controllers: Sequence[str] | None = None,
    both_ways: bool = False,
    settings: Settings | None = None,
    ways: Mapping[str, Settings] | None = None,
    fit_steps: int = NEURAL_STEPS,
    jobs: int | None = None,
    cluster: str | None = None,
    progress: Progress | None = None,
    **keywords: Any,
) -> Sweep:
    """Measure what delay does to an agent, and how much of it prediction wins back.

    Args:
        env: A Gymnasium id, an env without a network, or a function that makes one.
        agent: Trained without a network. It may be anything that `make_policy` takes.
        networks: Each is a number of steps, a time such as "60ms", the path of a latency log, or
            any other form of `network`. The default is 1, 2, 3, 5, 8 and 12 steps.
        episodes: For each network and controller.
        seed: Chooses the episodes, and fixes the model's fit.
        model: Predicts the env: from `fit_model`, its file, or your own function. The default is to
            fit a neural one, which needs torch and takes some minutes.
        controllers: Their names. The default is "repeat", which is the agent alone, then "vci"
            ("ol" for Discrete actions) and "pc".
        both_ways: Whether observations are delayed too.
        settings: Keywords of the env or of `wrappers.networked`.
        ways: Ways to play action chunks: for each name, keywords of `wrappers.networked`.
        fit_steps: How many env steps the default model learns from.
        jobs: How many local processes. The default is to run in this one. Workers need the env
            as an id or a function.
        cluster: "dask:ADDRESS" or "ray:ADDRESS", in place of local processes.
        progress: Called as progress(done, total) while the work goes on.
        **keywords: Further keywords of `wrappers.networked`, such as `dt`, the seconds of a step.

    Returns:
        A report to print or save, with a return for each network and controller.

    Raises:
        InputError: If the env already has a network, or the agent does not fit it.

    Examples:
        >>> lean = lambda observation: int(observation @ [0.1, 0.3, 5, 1] > 0)
        >>> model = ncs_gym.fit_model(gym.make("CartPole-v1"))
        >>> report = ncs_gym.sweep("CartPole-v1", lean, [5], episodes=3, model=model)
        >>> [(row.controller, row.kept > 0.9) for row in report.results]
        [('repeat', False), ('ol', False), ('pc', True)]
    """
    episodes = as_integer("episodes", episodes, 1, MAX_EPISODES)
    seed = as_integer("seed", seed, 0, MAX_SEED)
    both_ways = as_flag("both_ways", both_ways)
    env_settings, link_settings = split_settings(settings or {})
    link_settings |= keywords
    check_link_keywords(link_settings)
    named_ways = as_ways(ways)

    with ResolvedEnv(env, env_settings, any_id) as resolved, frozen_statistics(resolved.env):
        inner_env = _env_without_network(resolved)
        tried_agent = Agent.of(agent, inner_env)
        chunk_length = tried_agent.chunk_length
        conditions = [
            Condition.of(
                inner_env,
                network,
                link_settings | way_settings,
                chunk_length=chunk_length,
                way=way,
                both_ways=both_ways,
            )
            for network in as_network_list(networks)
            for way, way_settings in named_ways.items()
        ]
        no_links = link_settings | {"sensor_network": None}
        undelayed = Condition.of(inner_env, 0, no_links, chunk_length=chunk_length)
        undelayed = dataclasses.replace(undelayed, label="none")
        env_for_jobs = resolved.make or inner_env
        workers = workers_for(cluster, jobs, env_for_jobs, to_be_sent=(tried_agent.policy, model))

        lineup = Lineup.of(tried_agent, conditions, controllers)
        lineup.model = load_model(model) if isinstance(model, str | os.PathLike) else model
        job_for = functools.partial(Job, inner_env=env_for_jobs, episodes=episodes, seed=seed)
        with shown_unless_given(progress, "sweep") as whole_progress:
            scoring_progress = whole_progress
            if lineup.model is None and any(map(lineup.predicts_in, conditions)):
                first_half = part_of(whole_progress, 0, 2)
                lineup.fit_model(tried_agent, conditions, fit_steps, seed, first_half)
                if lineup.model is not None:
                    scoring_progress = part_of(whole_progress, 1, 2)
            rows = [_Row(undelayed, ALONE), *_rows(conditions, lineup)]
            random_job = _random_job(job_for, undelayed)
            row_jobs = [_row_job(job_for, row, tried_agent, lineup) for row in rows]
            random_report, *reports = run_jobs([random_job, *row_jobs], workers, scoring_progress)

    undelayed_report = reports[0]
    scored = list(zip(rows, reports, strict=True))
    undelayed_result, *results = [
        _result(row.condition, report, undelayed_report, random_report) for row, report in scored
    ]
    all_settings = env_settings | link_settings
    if ways:
        all_settings["ways"] = named_ways
    return Sweep(
        env=undelayed_report.env,
        settings=all_settings,
        episodes=episodes,
        seed=seed,
        both_ways=both_ways,
        dt=undelayed.remote.dt,
        undelayed=undelayed_result,
        random_return=random_report.results[0].mean_return,
        results=results,
        notes=_notes(tried_agent, lineup, reports),
        trace_sha256={
            row.condition.label: report.trace_sha256["network"]
            for row, report in scored
            if "network" in report.trace_sha256
        },
        model=lineup.model,
    )


def _env_without_network(resolved: ResolvedEnv) -> gym.Env[Any, Any]:
    if resolved.unapplied_settings:
        name = min(resolved.unapplied_settings)
        raise InputError(f"{name!r} is no keyword of networked: give the env's own to gym.make")
    if not isinstance(resolved.env, gym.Env) or has_network(resolved.env):
        raise InputError(
            "sweep takes a single env without a network, and adds that itself. For ncs-gym's own "
            "envs, and one that is behind networked, use evaluate"
        )
    return resolved.env


class _Row(NamedTuple):
    """What one row of the table scores."""

    condition: Condition
    controller: str


def _rows(conditions: list[Condition], lineup: Lineup) -> list[_Row]:
    return [
        _Row(condition, controller)
        for condition in conditions
        for controller in lineup.controllers_by_way[condition.way]
    ]


def _row_job(job_for: Callable[..., Job], row: _Row, agent: Agent, lineup: Lineup) -> Job:
    options: dict[str, Any] = {"feedback": agent.policy}
    if row.controller != ALONE:
        options["model"] = lineup.model
    link = row.condition.keywords_for(row.controller)
    return job_for(link=link, controller=row.controller, options=options)


def _random_job(job_for: Callable[..., Job], undelayed: Condition) -> Job:
    """Random actions mark the bottom of the scale."""
    any_action = undelayed.remote.default
    link = {"network": 0, "sequence_length": 1}
    options = {"feedback": lambda observation: any_action}
    return job_for(link=link, controller=ALONE, options=options, acts_randomly=True)


def _returns(report: Report) -> Array:
    """Of each episode of a job."""
    costs = report.results[0].costs
    assert costs is not None
    return -costs


def _result(condition: Condition, report: Report, undelayed: Report, random: Report) -> SweepResult:
    score = report.results[0]
    _, interval = mean_interval(_returns(report))
    kept, kept_interval = paired_share(
        _returns(report) - _returns(random), _returns(undelayed) - _returns(random)
    )
    return SweepResult(
        network=condition.label,
        controller=score.policy,
        way=condition.way,
        delay=condition.constant_delay,
        sequence_length=condition.keywords_for(score.policy)["sequence_length"],
        mean_return=score.mean_return,
        std_error=score.std_error,
        interval=interval,
        kept=kept,
        kept_interval=kept_interval,
        mean_length=score.mean_length or 0.0,
        success_rate=score.success_rate,
        packets_per_step=score.packets_per_step,
        empty_share=score.empty_share,
        mean_jump=score.mean_jump,
    )


def _normaliser_notes(env: gym.Env[Any, Any]) -> list[str]:
    notes = []
    for layer in layers(env):
        if isinstance(layer, gym.wrappers.NormalizeReward):
            notes.append(
                "The returns are those of NormalizeReward, and not the env's own. To publish them, "
                "leave that wrapper out: the agent does not need it to act."
            )
        if isinstance(layer, gym.wrappers.NormalizeObservation) and layer.obs_rms.count < 2:
            notes.append(
                "NormalizeObservation has no statistics, so the agent may see other numbers than "
                "in training: set its obs_rms to the one that the agent was trained with."
            )
    return notes


def _notes(agent: Agent, lineup: Lineup, reports: list[Report]) -> list[str]:
    notes = agent.notes + lineup.notes + _normaliser_notes(agent.env)
    for report in reports:
        notes += [note for note in report.notes if note != RETURNS_NOTE]
    poor_fit = lineup.model.poor_fit_note() if isinstance(lineup.model, NeuralModel) else None
    if poor_fit:
        notes.append(poor_fit)
    return list(dict.fromkeys(notes))
