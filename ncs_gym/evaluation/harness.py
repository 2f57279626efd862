"""Scores policies on the same episodes, against VCI and the floor."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ncs_gym.agents.suitability import horizon_warning
from ncs_gym.checks import InputError
from ncs_gym.controllers import CONTROLLERS, Controller, make_controller
from ncs_gym.controllers.base import task_for
from ncs_gym.envs.seeds import first_episode_seed
from ncs_gym.evaluation.caveats import (
    POOR_GUIDE,
    floor_if_it_holds,
    giving_up_notes,
    late_notes,
    limit_notes,
    links_of,
    measured_notes,
    unsound_mean_notes,
    weight_notes,
)
from ncs_gym.evaluation.evaluator import InEnv, column, memory_notes, play_all, watched
from ncs_gym.evaluation.report import Report, Result
from ncs_gym.evaluation.rollouts import Outcome, run_paired
from ncs_gym.loop.task import Task
from ncs_gym.policies.protocol import Policy
from ncs_gym.reports.progress import Progress, no_progress
from ncs_gym.reports.statistics import paired_ratio, standard_error
from ncs_gym.user_envs.layers import names_in
from ncs_gym.user_envs.scenario import Scenario

_REFERENCE = "vci (reference)"


def score(
    policies: Mapping[str, Policy | InEnv],
    scenario: Scenario,
    episodes: int,
    seed: int,
    *,
    options: Mapping[str, Any] | None = None,
    per_episode: bool = False,
    batch_size: int | None = None,
    progress: Progress = no_progress,
) -> Report:
    """The ratios are always to plain VCI, with the LQR gain and the true model."""
    task, horizon = scenario.task, scenario.horizon
    twins = (name for name, policy in policies.items() if _is_reference(policy, task))
    reference = next(twins, None)
    running = dict(policies)
    if reference is None:
        reference = _REFERENCE
        while reference in policies:
            reference += "'"
        running[reference] = make_controller("vci", task, horizon)
    first_seed = first_episode_seed(seed)
    outcomes, doubts = _run(running, scenario, episodes, first_seed, batch_size, progress)
    floor, notes = floor_if_it_holds(task, horizon)
    results = []
    for name, policy in policies.items():
        outcome, transparent = outcomes[name], task_for(policy, task) is not task
        mean = float(outcome.costs.mean())
        results.append(
            Result(
                name,
                mean,
                standard_error(outcome.costs),
                outcome.failures / episodes,
                outcome.saturations / episodes,
                *paired_ratio(outcome.costs, outcomes[reference].costs),
                mean / floor if floor and not transparent else None,
                outcome.costs if per_episode else None,
                mean_length=outcome.steps / episodes,
            )
        )
        if transparent:
            notes.append(f"{name} runs without the network: it is a yardstick, not a rival.")
        if warning := horizon_warning(policy, horizon):
            notes.append(f"{name} {warning}")
        if isinstance(policy, InEnv) and (inside := ", ".join(names_in(policy.envs[0]))):
            notes.append(f"{name} runs inside {inside}; VCI plays the same episodes unwrapped.")
    unforeseen = "Of the reference controllers only mpc plans for the input limit."
    own = {name: outcomes[name] for name in policies}
    notes += limit_notes(own, task, unforeseen if floor is None else POOR_GUIDE) + weight_notes(
        task
    )
    notes += unsound_mean_notes(own) + late_notes(links_of(task))
    notes += measured_notes(task.measured, task.dt)
    notes += giving_up_notes(outcomes[reference])
    return Report(
        **scenario.describe(),
        options=dict(options or {}),
        episodes=int(episodes),
        seed=int(seed),
        floor=floor,
        notes=doubts + notes,
        results=results,
        reference_costs=outcomes[reference].costs if per_episode else None,
        trace_sha256=scenario.digests,
    )


def _run(
    policies: Mapping[str, Policy | InEnv],
    scenario: Scenario,
    episodes: int,
    first_seed: int,
    batch_size: int | None,
    progress: Progress,
) -> tuple[dict[str, Outcome], list[str]]:
    inside = {name: policy for name, policy in policies.items() if isinstance(policy, InEnv)}
    plain = {name: watched(own) for name, own in policies.items() if not isinstance(own, InEnv)}
    # Beside a wrapped env, the plain one takes no time to speak of.
    shown, horizon = no_progress if inside else progress, scenario.horizon
    outcomes = run_paired(plain, scenario.task, horizon, episodes, first_seed, batch_size, shown)
    played, notes = play_all(inside, horizon, episodes, first_seed, progress)
    for name, records in played.items():
        if cut := next((record for record in records if not record.over), None):
            raise InputError(
                f"policy {name!r}: a wrapper ended an episode after {cut.steps} of its {horizon} "
                "steps, so its cost cannot be compared: leave that wrapper out for the evaluation"
            )
        outcomes[name] = Outcome(np.empty(episodes))
        fields = ("cost", "terminated", "saturated", "running_away", "steps")
        outcomes[name].enter(0, *(column(records, field) for field in fields))
    return outcomes, notes + memory_notes(plain)


def score_references(scenario: Scenario, episodes: int, seed: int) -> Report:
    """Every linear reference controller that can be designed for the task."""
    controllers, notes = {}, []
    for name in CONTROLLERS:
        if name == "mpc":
            continue
        try:
            controllers[name] = make_controller(name, scenario.task, scenario.horizon)
        except InputError as error:
            notes.append(f"{name} is left out: {error}.")
    report = score(controllers, scenario, episodes, seed)
    return dataclasses.replace(report, notes=report.notes + notes)


def with_mpc(references: Report, scenario: Scenario) -> Report:
    """`score_references`' report with `mpc`, which takes longer than all the others together."""
    mpc = {"mpc": make_controller("mpc", scenario.task, scenario.horizon)}
    own = score(mpc, scenario, references.episodes, references.seed)
    return dataclasses.replace(references, results=references.results + own.results)


def _is_reference(policy: Any, task: Task) -> bool:
    return isinstance(policy, Controller) and policy.is_plain_vci and policy.task is task
