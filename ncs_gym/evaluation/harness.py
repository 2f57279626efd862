"""Scores policies on the same episodes, against VCI and the floor."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from ncs_gym.agents.suitability import horizon_warning
from ncs_gym.checks import InputError, Settings
from ncs_gym.controllers import CONTROLLERS, Controller, make_controller
from ncs_gym.controllers.base import is_yardstick
from ncs_gym.controllers.linear import sign_notes
from ncs_gym.envs.seeds import first_episode_seed
from ncs_gym.evaluation.caveats import (
    POOR_GUIDE,
    agent_crash_notes,
    floor_if_it_holds,
    giving_up_notes,
    late_notes,
    limit_notes,
    links_of,
    measured_notes,
    mostly_crashes,
    unsound_mean_notes,
    weight_notes,
)
from ncs_gym.evaluation.evaluator import InEnv, column, memory_notes, play_all, probed
from ncs_gym.evaluation.report import Report, Result, TrackingResult
from ncs_gym.evaluation.rollouts import Outcome, blamed_on, run_paired
from ncs_gym.evaluation.settling import JUDGED_EPISODES, judge_first_episodes, settling_notes
from ncs_gym.evaluation.step_response import StepFigures, method_note, signal_notes, step_figures
from ncs_gym.loop.tally import Record
from ncs_gym.networks.settings import rounding_notes
from ncs_gym.policies.protocol import Policy
from ncs_gym.reports.progress import Progress, no_progress
from ncs_gym.reports.statistics import paired_ratio, standard_error
from ncs_gym.user_envs.scenario import Scenario
from ncs_gym.user_envs.wrapper_list import wrapper_names

_NO_VCI = "There is no ratio to VCI, as LQR cannot stabilise the linear model of this plant."
_NO_PLAN_FOR_LIMIT = "Of the reference controllers only mpc plans for the input limit."


def score(
    policies: Mapping[str, Policy | InEnv],
    scenario: Scenario,
    episodes: int,
    seed: int,
    *,
    options: Settings | None = None,
    per_episode: bool = False,
    batch_size: int | None = None,
    progress: Progress = no_progress,
) -> Report:
    """The ratios are always to plain VCI, with the LQR gain and the true model."""
    task = scenario.task
    reference, playing = _with_reference(policies, scenario)
    first_seed = first_episode_seed(seed)
    outcomes, notes = _play(playing, scenario, episodes, first_seed, batch_size, progress)
    for name, policy in policies.items():
        if not isinstance(policy, InEnv):
            judge_first_episodes(
                policy, outcomes[name], task, horizon=scenario.horizon, first_seed=first_seed
            )
    reference_costs = None if reference is None else outcomes[reference].costs
    floor, floor_notes = floor_if_it_holds(task, scenario.horizon)
    notes += floor_notes
    if task.tracking:
        notes.append(method_note(task, scenario.horizon))
    notes += signal_notes(task, scenario.horizon)

    results = []
    for name, policy in policies.items():
        outcome = outcomes[name]
        mean_cost = float(outcome.costs.mean())
        ratio, ratio_interval = None, None
        if reference_costs is not None:
            ratio, ratio_interval = paired_ratio(outcome.costs, reference_costs)
        step = StepFigures()
        if task.tracking and not isinstance(policy, InEnv):
            with blamed_on(name):
                step, step_notes = step_figures(
                    policy, task, horizon=scenario.horizon, episodes=episodes, first_seed=first_seed
                )
            notes += [f"{name} {note}" for note in step_notes]
        results.append(
            (TrackingResult if task.tracking else Result)(
                policy=name,
                mean_cost=mean_cost,
                std_error=standard_error(outcome.costs),
                failure_rate=outcome.failures / episodes,
                saturation_rate=outcome.saturations / episodes,
                ratio_to_vci=ratio,
                ratio_interval=ratio_interval,
                ratio_to_floor=mean_cost / floor
                if floor and not is_yardstick(policy, task)
                else None,
                costs=outcome.costs if per_episode else None,
                mean_length=outcome.steps / episodes,
                **step._asdict(),
            )
        )
        notes += [f"{name} {note}" for note in _policy_notes(policy, scenario)]

    reported = {name: outcomes[name] for name in policies}
    failed_agents = {
        name: outcome
        for name, outcome in reported.items()
        if mostly_crashes(outcome) and not isinstance(policies[name], Controller)
    }
    others = {name: outcome for name, outcome in reported.items() if name not in failed_agents}
    notes += agent_crash_notes(failed_agents, task)
    notes += limit_notes(others, task, _NO_PLAN_FOR_LIMIT if floor is None else POOR_GUIDE)
    notes += weight_notes(task)
    notes += unsound_mean_notes(reported)
    notes += settling_notes(reported, task)
    notes += late_notes(links_of(task))
    notes += measured_notes(task.measured, task.dt)
    notes += rounding_notes(task.settings, task.dt)
    notes += [_NO_VCI] if reference is None else giving_up_notes(outcomes[reference])
    return Report(
        **scenario.describe(),
        options=dict(options or {}),
        episodes=int(episodes),
        seed=int(seed),
        floor=floor,
        notes=notes,
        results=results,
        reference_costs=reference_costs if per_episode else None,
        trace_sha256=scenario.digests,
    )


def _with_reference(
    policies: Mapping[str, Policy | InEnv], scenario: Scenario
) -> tuple[str | None, Mapping[str, Policy | InEnv]]:
    """The name of plain VCI if it can be designed, and the policies with it among them."""
    if not scenario.task.has_lqr:
        return None, policies
    for name, policy in policies.items():
        if isinstance(policy, Controller) and policy.is_plain_vci and policy.task is scenario.task:
            return name, policies
    name = "vci (reference)"
    while name in policies:
        name += "'"
    return name, {**policies, name: make_controller("vci", scenario.task, scenario.horizon)}


def _policy_notes(policy: Policy | InEnv, scenario: Scenario) -> list[str]:
    notes = sign_notes(policy)
    if is_yardstick(policy, scenario.task):
        notes.append("runs without the network: it is a yardstick, not a rival.")
    warning = horizon_warning(policy, scenario.horizon)
    if warning:
        notes.append(warning)
    wrappers = wrapper_names(policy.envs[0]) if isinstance(policy, InEnv) else []
    if wrappers:
        notes.append(f"runs inside {', '.join(wrappers)}; VCI plays the same episodes unwrapped.")
    if scenario.task.tracking and isinstance(policy, InEnv):
        notes.append("has no step figures, as those are taken on the plain env.")
    return notes


def _play(
    policies: Mapping[str, Policy | InEnv],
    scenario: Scenario,
    episodes: int,
    first_seed: int,
    batch_size: int | None,
    progress: Progress,
) -> tuple[dict[str, Outcome], list[str]]:
    """Each policy's outcome, and notes on those that may keep hidden memory."""
    in_env = {name: one for name, one in policies.items() if isinstance(one, InEnv)}
    on_task = {name: probed(one) for name, one in policies.items() if not isinstance(one, InEnv)}
    outcomes = run_paired(
        on_task,
        scenario.task,
        scenario.horizon,
        episodes,
        first_seed,
        batch_size=batch_size,
        # Beside a wrapped env, the plain one takes no time to speak of.
        progress=no_progress if in_env else progress,
        watched=JUDGED_EPISODES,
    )
    played, notes = play_all(in_env, scenario.horizon, episodes, first_seed, progress)
    for name, records in played.items():
        with blamed_on(name):
            outcomes[name] = _outcome_of(records, scenario.horizon)
    return outcomes, notes + memory_notes(on_task)


def _outcome_of(records: list[Record], horizon: int) -> Outcome:
    for record in records:
        if not record.over:
            raise InputError(
                f"a wrapper ended an episode after {record.steps} of its {horizon} steps, so its "
                "cost cannot be compared: leave that wrapper out for the evaluation"
            )
    outcome = Outcome(np.empty(len(records)))
    outcome.enter(
        start=0,
        costs=column(records, "cost"),
        crashed=column(records, "terminated"),
        saturated=column(records, "saturated"),
        running_away=column(records, "running_away"),
        steps=column(records, "steps"),
    )
    return outcome


def score_references(scenario: Scenario, episodes: int, seed: int) -> Report:
    """Every linear reference controller that can be designed for the task."""
    controllers = {}
    notes = []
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
    report = score(mpc, scenario, references.episodes, references.seed)
    return dataclasses.replace(references, results=references.results + report.results)
