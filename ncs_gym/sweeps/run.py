"""Runs a sweep."""

import dataclasses
import functools
import importlib.util
import os
from collections.abc import Mapping, Sequence
from concurrent.futures import as_completed
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np

from ncs_gym.agents.route import make_policy, policy_in
from ncs_gym.agents.training_env import without_network
from ncs_gym.api import fit_model
from ncs_gym.checks import InputError, as_flag, as_integer, check_names, require
from ncs_gym.envs.seeds import MAX_SEED
from ncs_gym.evaluation.report import Report
from ncs_gym.evaluation.returns import RETURNS_NOTE
from ncs_gym.evaluation.rollouts import MAX_EPISODES
from ncs_gym.networked.wrapper import DEFAULTS, networked
from ncs_gym.parallel import open_workers
from ncs_gym.policies.batches import as_numpy, each_array
from ncs_gym.prediction.models.fit import load_model, poor_fit
from ncs_gym.prediction.models.neural import NeuralModel
from ncs_gym.prediction.models.neural_fit import NEURAL_STEPS, UnsuitedError
from ncs_gym.reports.progress import Progress, part_of, shown_unless_given
from ncs_gym.reports.statistics import mean_interval
from ncs_gym.sweeps.jobs import Job, RandomActions, run_job
from ncs_gym.sweeps.links import LADDER, Link
from ncs_gym.sweeps.result import ALONE, Sweep, SweepResult
from ncs_gym.user_envs.containers import has, is_maker
from ncs_gym.user_envs.resolve import make_plant, spec_of, split_settings

MAX_NETWORKS = 1000
_LONGEST_FITTED_DELAY = 10


def sweep(
    env: Any,
    agent: Any,
    networks: Sequence[Any] | None = None,
    episodes: int = 20,
    seed: int = 0,
    *,
    model: Any = None,
    controllers: Sequence[str] | None = None,
    both_ways: bool = False,
    settings: Mapping[str, Any] | None = None,
    ways: Mapping[str, Mapping[str, Any]] | None = None,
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
        jobs: How many local processes. The default is to run in this one.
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
        >>> [(own.controller, own.kept > 0.9) for own in report.results]
        [('repeat', False), ('ol', False), ('pc', True)]
    """
    episodes, seed = (
        as_integer("episodes", episodes, 1, MAX_EPISODES),
        as_integer("seed", seed, 0, MAX_SEED),
    )
    own, shared = split_settings(settings or {})
    shared, both_ways = shared | keywords, as_flag("both_ways", both_ways)
    check_names("keyword of networked", shared, sorted(DEFAULTS.keys() - {"network"}))
    if isinstance(env, str):
        env = functools.partial(make_plant, spec_of(env), own)
    elif own:
        raise InputError(f"{min(own)!r} is no keyword of networked: give the env's own to gym.make")
    plant = env() if is_maker(env) else env
    if not isinstance(plant, gym.Env) or has(plant, "ncs_description"):
        raise InputError(
            "sweep takes a single env without a network, and adds that itself. For ncs-gym's own "
            "envs, and one that is behind networked, use evaluate"
        )
    networks = LADDER if networks is None else networks
    networks = networks if isinstance(networks, list | tuple | range) else [networks]
    as_integer("the number of networks", len(networks), 1, MAX_NETWORKS)
    feedback, notes = policy_in(without_network(plant)[1], agent, plant)
    notes, chunk = [f"The agent {note}" for note in notes], _chunk_length(plant, feedback)
    ways = _checked_ways(ways)
    links = [
        Link.of(network, way, shared | ways[way], both_ways, plant, chunk)
        for network in networks
        for way in ways
    ]
    bare = Link.of(0, "", shared | {"sensor_network": None}, False, plant, chunk)
    workers = _workers(cluster, jobs, (env, feedback, model))

    with shown_unless_given(progress, "sweep") as shown:
        names, left_out = {}, []
        for link in links[: len(ways)]:
            names[link.way], reasons = _usable(controllers, link, plant, feedback, chunk)
            left_out += reasons
        if isinstance(model, str | os.PathLike):
            model = load_model(model)
        if model is None and (helped := [link for link in links if len(names[link.way]) > 1]):
            model, reason = _fitted(plant, feedback, helped, fit_steps, seed, part_of(shown, 0, 2))
            if model is None:
                names, left_out = {way: [ALONE] for way in ways}, [reason]
            else:
                shown = part_of(shown, 1, 2)
        at_once: dict[str, Any] = {"network": 0, "sequence_length": 1}
        remote = networked(plant, **at_once, dt=shared.get("dt")).remote
        random = {"feedback": RandomActions(remote.low, remote.high, seed)}
        cases = [(bare, ALONE), *((link, name) for link in links for name in names[link.way])]
        waiting = [Job(env, at_once, ALONE, random, episodes, seed)]
        for link, name in cases:
            options = {"feedback": feedback} | ({} if name == ALONE else {"model": model})
            waiting.append(Job(env, link.keywords_for(name), name, options, episodes, seed))
        chance, *reports = _run(waiting, workers, shown)
    if is_maker(env):
        plant.close()
    undelayed, *results = (
        _result(link, report, reports[0], chance)
        for (link, _), report in zip(cases, reports, strict=True)
    )
    notes += left_out + [
        note for report in reports for note in report.notes if note != RETURNS_NOTE
    ]
    if isinstance(model, NeuralModel) and (doubt := poor_fit(model)):
        notes.append(doubt)
    checksums = {
        link.label: report.trace_sha256["network"]
        for (link, _), report in zip(cases, reports, strict=True)
        if "network" in report.trace_sha256
    }
    return Sweep(
        reports[0].env,
        own | shared | ({"ways": ways} if any(ways) else {}),
        episodes,
        seed,
        both_ways,
        remote.dt,
        dataclasses.replace(undelayed, network="none"),
        chance.results[0].mean_return,
        results,
        list(dict.fromkeys(notes)),
        checksums,
        model=model,
    )


def _workers(cluster: str | None, jobs: int | None, sent: Any) -> Any:
    """None for this process, which is the default: workers need a copy of the agent."""
    if cluster is None and jobs in (None, 1):
        return None
    if cluster is None:
        require("several jobs", "loky")
    try:
        cloudpickle.dumps(sent)
    except Exception as error:  # a user's object may hold anything
        raise InputError(
            f"the env, agent or model cannot be sent to a worker ({error}): "
            "leave jobs and cluster out"
        ) from None
    return open_workers(cluster, jobs)


def _checked_ways(ways: Any) -> dict[str, dict[str, Any]]:
    if not ways:
        return {"": {}}
    if not isinstance(ways, Mapping) or not all(isinstance(own, Mapping) for own in ways.values()):
        raise InputError('ways must give each name its keywords, as in {"blended": {"blend": 0.7}}')
    for keywords in ways.values():
        check_names("keyword of networked", keywords, sorted(DEFAULTS.keys() - {"network"}))
    return {str(name): dict(keywords) for name, keywords in ways.items()}


def _first_observation(env: Any) -> Any:
    return each_array(lambda part: np.array([part]), env.reset(seed=0)[0])


def _chunk_length(plant: Any, feedback: Any) -> int:
    observation = _first_observation(plant)
    try:
        shape = as_numpy(feedback.predict(observation, None, np.ones(1, bool))[0]).shape
    except InputError:
        raise
    except Exception as error:  # the agent is the user's code
        raise InputError(f"the agent fails on this env's first observation: {error!r}") from error
    return shape[1] if len(shape) > 1 and shape[2:] == plant.action_space.shape else 1


def _usable(
    wanted: Sequence[str] | None, link: Link, plant: Any, feedback: Any, chunk: int
) -> tuple[list[str], list[str]]:
    """The controllers that work here, each tried on one observation; and why others do not."""
    expecting = "ol" if isinstance(plant.action_space, gym.spaces.Discrete) else "vci"
    usual = ["pc"] if chunk > 1 else [expecting, "pc"]
    chosen = usual if wanted is None else [wanted] if isinstance(wanted, str) else wanted
    names, reasons = [], []
    for name in dict.fromkeys([ALONE, *chosen]):
        env = networked(plant, **link.keywords_for(name))
        try:
            policy = make_policy(name, env, feedback=feedback, model=lambda seen, _: seen)
            policy.predict(_first_observation(env), None, np.ones(1, bool))
            names.append(name)
        except InputError as error:
            if name == ALONE or (wanted and not link.way):
                raise
            reasons.append(f"{name} is left out{link.way and f' of {link.way}'}: {error}.")
    return names, reasons


def _fitted(
    plant: Any, feedback: Any, links: list[Link], steps: int, seed: int, progress: Progress
) -> tuple[Any, str]:
    """A model, or None and the reason."""
    if importlib.util.find_spec("torch") is None:
        return None, (
            "Only repeat ran. With torch, a model is fitted and the predicting controllers run "
            "too, which often bear several times the delay: pip install '.[sb3]' in your clone."
        )
    hardest = min(links, key=lambda link: abs(link.usual_delay - _LONGEST_FITTED_DELAY))
    behind = networked(plant, **hardest.keywords_for(ALONE))  # for its dt and default action
    network = hardest.keywords["network"]
    try:
        fit = functools.partial(fit_model, steps=steps, seed=seed, progress=progress)
        return fit(behind, feedback, kind="neural", network=network), ""
    except UnsuitedError as error:
        return None, f"Only repeat ran, as {error}."


def _run(waiting: list[Job], workers: Any, progress: Progress) -> list[Report]:
    if workers is None:
        parts = (part_of(progress, index, len(waiting)) for index in range(len(waiting)))
        return list(map(run_job, waiting, parts))
    with workers as submit:
        futures = [submit(run_job, job) for job in waiting]
        for done, future in enumerate(as_completed(futures), 1):
            future.result()
            progress(done, len(futures))
        return [future.result() for future in futures]


def _result(link: Link, report: Report, undelayed: Report, chance: Report) -> SweepResult:
    own, best, worst = (each.results[0] for each in (report, undelayed, chance))
    assert own.costs is not None and best.costs is not None and worst.costs is not None
    lead, interval = mean_interval(worst.costs - best.costs)
    is_clear = interval is not None and interval[0] > 0
    return SweepResult(
        link.label,
        own.policy,
        link.way,
        link.delay,
        link.keywords_for(own.policy)["sequence_length"],
        own.mean_return,
        own.std_error,
        mean_interval(-own.costs)[1],
        (worst.mean_cost - own.mean_cost) / lead if is_clear else None,
        own.mean_length or 0.0,
        own.success_rate,
        own.packets_per_step,
        own.empty_share,
        own.mean_jump,
    )
