"""`sweep`: it sets up the conditions and the controllers, runs the jobs, and gathers the rows."""

import contextlib
import functools
import os
from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium as gym

from ncs_gym import wording
from ncs_gym.agents.names import PolicyLike
from ncs_gym.agents.saved_models import SavedWrappers, Statistics
from ncs_gym.checks import FilePath, InputError, Settings, as_flag, as_integer
from ncs_gym.envs.seeds import MAX_SEED
from ncs_gym.evaluation.rollouts import MAX_EPISODES
from ncs_gym.networks.settings import NetworkLike
from ncs_gym.notes import Note, worded
from ncs_gym.prediction.models.load import load_model
from ncs_gym.prediction.models.neural import NeuralModel
from ncs_gym.prediction.models.neural_fit import Steps, check_steps
from ncs_gym.prediction.predicting import Model
from ncs_gym.reports.progress import Progress, part_of, shown_unless_given
from ncs_gym.sweeps.causes import likely_causes
from ncs_gym.sweeps.conditions import (
    Condition,
    as_network_list,
    as_ways,
    check_link_keywords,
    conditions_for,
)
from ncs_gym.sweeps.jobs import Job, Workers, run_jobs, workers_for
from ncs_gym.sweeps.lineup import Agent, Lineup
from ncs_gym.sweeps.model_error import model_errors
from ncs_gym.sweeps.result import Sweep
from ncs_gym.sweeps.scores import Scores
from ncs_gym.user_envs.borrowing import frozen_statistics
from ncs_gym.user_envs.containers import has_network, layers
from ncs_gym.user_envs.resolve import EnvLike, ResolvedEnv, any_id, split_settings


class SweepInterrupted(KeyboardInterrupt):
    """Ctrl-C during a sweep. Its `report` has the finished rows, and its message their table."""

    def __init__(self, report: Sweep) -> None:
        super().__init__(f"these rows were finished.\n\n{report}")
        self.report = report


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
    fit_steps: Steps = "auto",
    vecnormalize: Statistics = None,
    frame_stack: int | None = None,
    jobs: int | None = None,
    cluster: str | None = None,
    progress: Progress | None = None,
    **keywords: Any,
) -> Sweep:
    """Measure what delay does to an agent, and how much of it prediction wins back.

    Args:
        env: A Gymnasium id, an env without a network, or a function that makes one.
        agent: A policy trained without a network, in any form that `make_policy` takes.
        networks: Each is a number of steps, a time such as "60ms", the path of a latency log, or
            any other form of `network`. The default is 1, 2, 3, 5, 8 and 12 steps.
        episodes: How many to play for each network and controller.
        seed: Chooses the episodes, and fixes the model's fit.
        model: Predicts the env: from `fit_model`, its file, or your own function. The default is to
            fit a neural one, which needs torch.
        controllers: The names of those to run. The default is "repeat", which is the agent alone,
            then "vci" ("ol" for Discrete actions) and "pc".
        both_ways: Whether observations are delayed too.
        settings: Keywords of the env or of `wrappers.networked`.
        ways: Ways to play action chunks: for each name, keywords of `wrappers.networked`.
        fit_steps: How many env steps the default model learns from. With "auto" the fit goes on
            until the agent bears the longest delay, or more data stop helping.
        vecnormalize: For a saved Stable-Baselines3 model, as in `make_policy`.
        frame_stack: For such a model, how many frames its `VecFrameStack` had.
        jobs: How many local processes. The default is to run in this one. Workers need the env
            as an id or a function.
        cluster: "dask:ADDRESS" or "ray:ADDRESS", in place of local processes.
        progress: Called as progress(done, total) while the work goes on.
        **keywords: Further keywords of `wrappers.networked`, such as `dt`, the seconds of a step.

    Returns:
        A report to print or save, with a return for each network and controller.

    Raises:
        InputError: If the env already has a network, or the agent does not fit it.
        KeyboardInterrupt: On Ctrl-C. Once rows are finished, its attribute `report` holds them.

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
    check_steps("fit_steps", fit_steps)
    saved_agent = SavedWrappers(vecnormalize, frame_stack).around_one(agent)

    with ResolvedEnv(env, env_settings, any_id) as resolved, frozen_statistics(resolved.env):
        inner_env = _env_without_network(resolved)
        tried_agent = Agent.of(saved_agent, inner_env)
        undelayed, *conditions = conditions_for(
            inner_env,
            as_network_list(networks),
            named_ways,
            link_settings,
            chunk_length=tried_agent.chunk_length,
            both_ways=both_ways,
        )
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
            scores = Scores(job_for, tried_agent, lineup, undelayed, conditions)
            errors = {}
            horizons = [one.horizon for one in conditions if lineup.predicts_in(one)]
            if lineup.model is not None and horizons:
                errors = model_errors(lineup.model, inner_env, scores.undelayed.job, horizons)
            _run_until_interrupted(scores, workers, scoring_progress)

    rows = scores.finished_rows
    results = [scores.result(row, errors) for row in rows]
    causes = likely_causes(results, _default_in_words(conditions), model is not None)
    all_settings = env_settings | link_settings
    if ways:
        all_settings["ways"] = named_ways
    digests = {row.condition.label: scores.reports[row.job].trace_sha256 for row in rows}
    report = Sweep(
        env=scores.reports[scores.undelayed.job].env,
        settings=all_settings,
        episodes=episodes,
        seed=seed,
        both_ways=both_ways,
        dt=undelayed.remote.dt,
        undelayed=scores.result(scores.undelayed, errors),
        random_return=scores.reports[scores.random_job].results[0].mean_return,
        results=results,
        notes=_notes(tried_agent, lineup, scores) + worded(causes),
        trace_sha256={label: one["network"] for label, one in digests.items() if "network" in one},
        model=lineup.model,
    )
    if len(rows) < len(scores.rows):
        raise SweepInterrupted(report)
    return report


def _run_until_interrupted(scores: Scores, workers: Workers | None, progress: Progress) -> None:
    try:
        with contextlib.closing(run_jobs(scores.jobs, workers, progress)) as finished:
            for job, report in finished:
                scores.reports[job] = report
    except KeyboardInterrupt:
        if not scores.finished_rows:  # so there is nothing to keep
            raise


def _default_in_words(conditions: list[Condition]) -> str:
    remotes = [condition.remote for condition in conditions]
    actions = {str(remote.default.tolist()) for remote in remotes}
    is_short = remotes[0].default.size <= 3
    if len(actions) == 1 and is_short and not any(remote.default_rule for remote in remotes):
        return f"the action {actions.pop()}"
    return "the default action"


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


def _normaliser_notes(env: gym.Env[Any, Any]) -> list[Note]:
    notes = []
    for layer in layers(env):
        if isinstance(layer, gym.wrappers.NormalizeReward):
            notes.append(wording.NORMALISED_REWARD())
        if isinstance(layer, gym.wrappers.NormalizeObservation) and layer.obs_rms.count < 2:
            notes.append(wording.EMPTY_NORMALISER())
    return notes


def _notes(agent: Agent, lineup: Lineup, scores: Scores) -> list[str]:
    rows = scores.finished_rows
    notes = worded(agent.notes + lineup.notes + _normaliser_notes(agent.env))
    if len(rows) < len(scores.rows):
        notes.append(str(wording.INTERRUPTED(done=len(rows), rows=len(scores.rows))))
    for row in [scores.undelayed, *rows]:
        notes += [note for note in scores.reports[row.job].notes if note != str(wording.RETURNS())]
    poor_fit = lineup.model.poor_fit_note() if isinstance(lineup.model, NeuralModel) else None
    if poor_fit:
        notes.append(poor_fit)
    return list(dict.fromkeys(notes))
