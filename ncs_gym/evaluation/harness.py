"""`evaluate`: scores policies on the same episodes, against VCI and the floor."""

import dataclasses
from collections.abc import Mapping

from ncs_gym import wording
from ncs_gym.agents.names import PoliciesLike, name_policies
from ncs_gym.agents.saved_models import SavedWrappers, Statistics
from ncs_gym.agents.suitability import horizon_warning
from ncs_gym.checks import InputError, Settings, as_integer
from ncs_gym.controllers import CONTROLLERS, Controller, make_controller
from ncs_gym.controllers.base import is_yardstick
from ncs_gym.controllers.linear import sign_notes
from ncs_gym.envs.seeds import first_episode_seed
from ncs_gym.evaluation import caveats
from ncs_gym.evaluation.evaluator import InEnv, memory_notes, play_all, probed
from ncs_gym.evaluation.placing import SIDE_BY_SIDE, open_venue, place_policies
from ncs_gym.evaluation.report import Report, Result, TrackingResult
from ncs_gym.evaluation.returns import score_returns
from ncs_gym.evaluation.rollouts import MAX_EPISODES, Outcome, blamed_on, run_paired
from ncs_gym.evaluation.step_response import StepFigures, method_note, signal_notes, step_figures
from ncs_gym.loop.tally import Record, Tally
from ncs_gym.networks.settings import rounding_notes
from ncs_gym.notes import Note, about, worded
from ncs_gym.policies.protocol import Policy
from ncs_gym.reports.progress import Progress, no_progress, shown_unless_given
from ncs_gym.survival.thresholds import THRESHOLDS
from ncs_gym.user_envs.resolve import EnvLike
from ncs_gym.user_envs.scenario import Scenario
from ncs_gym.user_envs.wrapper_list import wrapper_names


def evaluate(
    policies: PoliciesLike,
    env: EnvLike | None = None,
    episodes: int = 1000,
    seed: int = 0,
    *,
    settings: Settings | None = None,
    options: Settings | None = None,
    per_episode: bool = False,
    batch_size: int | None = None,
    vecnormalize: Statistics = None,
    frame_stack: int | None = None,
    progress: Progress | None = None,
) -> Report:
    """Score policies on the same starts, delays and noise, and compare them with VCI.

    Args:
        policies: One policy, a list, or a dict by name. A policy is anything that `make_policy`
            takes: a controller's name, a function, a Stable-Baselines3 model, and so on.
        env: An id, or the env that the agent was trained in, with any wrappers: single, vector or
            in subprocesses. The agent runs inside the wrappers, and named controllers on the plain
            env. Any env behind `wrappers.networked` will do too. A function that makes an env is
            faster, as the agent then acts for many episodes at once. The default is a trained
            folder's or a wrapped model's own env, or else `NetworkedPendulum-v0`.
        episodes: How many each policy plays.
        seed: Chooses the episodes. Episode i is that of `env.reset(seed=seed * 2**32 + i)`.
        settings: Keywords of the env, such as {"network": "B"}.
        options: Options for the reference controllers, as in `make_policy`. Each gets those that it
            takes.
        per_episode: Whether to keep each episode's cost in the report.
        batch_size: How many episodes run side by side. If `env` is a function, it is called up to
            so many times, 32 by default.
        vecnormalize: For a saved Stable-Baselines3 model, as in `make_policy`.
        frame_stack: For such a model, how many frames its `VecFrameStack` had.
        progress: Called as progress(done, total) while the work goes on. Without it, a long run in
            wrappers shows a bar.

    Returns:
        A report to print or save. `report[name]` holds one policy's figures. A cost is minus a
        return, so lower is better.

    Raises:
        InputError: If a policy does not fit the env or gives NaN, or if a wrapper would keep the
            policies from meeting the same episodes.

    Examples:
        >>> report = ncs_gym.evaluate(["vci", "ol"], episodes=200)
        >>> round(report["ol"].ratio_to_vci, 2)
        1.03
    """
    options = dict(options or {})
    saved_wrappers = SavedWrappers(vecnormalize, frame_stack)
    agents, options_to_use = saved_wrappers.around(name_policies(policies), options)
    episodes = as_integer("episodes", episodes, 1, MAX_EPISODES)
    if batch_size is not None:
        batch_size = as_integer("batch_size", batch_size, 1, MAX_EPISODES)
    side_by_side = min(episodes, batch_size or SIDE_BY_SIDE)
    with open_venue(env, settings, agents.values(), side_by_side=side_by_side) as venue:
        placement = place_policies(agents, venue, options_to_use)
        if progress is None and not venue.envs:  # the plain task is quick, and needs no bar
            progress = no_progress
        with shown_unless_given(progress, "evaluate") as progress:
            if venue.scenario is None:
                report = score_returns(
                    placement.in_env,
                    venue.envs[0],
                    episodes,
                    seed,
                    options=options,
                    per_episode=per_episode,
                    progress=progress,
                )
            else:
                report = score(
                    placement.policies,
                    venue.scenario,
                    episodes,
                    seed,
                    options=options,
                    per_episode=per_episode,
                    batch_size=batch_size,
                    progress=progress,
                )
    return dataclasses.replace(report, notes=report.notes + worded(placement.notes))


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
    """The report on a plain task. Its ratios are to VCI with the LQR gain and the true model."""
    task = scenario.task
    reference, playing = _with_reference(policies, scenario)
    first_seed = first_episode_seed(seed)
    outcomes, notes = _play(playing, scenario, episodes, first_seed, batch_size, progress)
    losses = {name: outcomes[name].judge.losses(scenario.horizon, first_seed) for name in policies}
    reference_costs = None if reference is None else outcomes[reference].costs
    floor, floor_notes = caveats.floor_if_it_holds(task, scenario.horizon)
    notes += floor_notes
    if task.tracking:
        notes.append(method_note(task, scenario.horizon))
    notes += signal_notes(task, scenario.horizon)

    results = []
    for name, policy in policies.items():
        outcome = outcomes[name]
        figures = outcome.figures(reference_costs)
        step = StepFigures()
        if task.tracking and not isinstance(policy, InEnv):
            with blamed_on(name):
                step, step_notes = step_figures(
                    policy, task, horizon=scenario.horizon, episodes=episodes, first_seed=first_seed
                )
            notes += about(name, step_notes)
        has_floor = floor and not is_yardstick(policy, task)
        result = (TrackingResult if task.tracking else Result)(
            policy=name,
            ratio_to_floor=figures["mean_cost"] / floor if has_floor else None,
            costs=outcome.costs if per_episode else None,
            **figures,
            **step._asdict(),
        )
        results.append(result)
        notes += about(name, _policy_notes(policy, scenario))

    reported = {name: outcomes[name] for name in policies}
    failed_agents = {
        name: outcome
        for name, outcome in reported.items()
        if outcome.failures > episodes / 2 and not isinstance(policies[name], Controller)
    }
    others = {name: outcome for name, outcome in reported.items() if name not in failed_agents}
    notes += caveats.limit_notes(failed_agents, task, wording.HOW_TO_TRAIN)
    consequence = wording.ONLY_MPC_PLANS if floor is None else wording.POOR_GUIDE
    notes += caveats.limit_notes(others, task, consequence)
    notes += caveats.weight_notes(task)
    notes += caveats.runaway_notes(losses, episodes)
    for name, outcome in reported.items():
        notes += caveats.unsound_mean_notes(name, outcome.costs)
    notes += caveats.settling_notes(losses, task)
    notes += caveats.late_notes(caveats.links_of(task))
    notes += caveats.measured_notes(task.measured, task.dt)
    notes += rounding_notes(task.settings, task.dt)
    notes += (
        [wording.NO_VCI()] if reference is None else caveats.giving_up_notes(outcomes[reference])
    )
    return Report(
        **scenario.describe(),
        options=dict(options or {}),
        episodes=int(episodes),
        seed=int(seed),
        floor=floor,
        notes=worded(notes),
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


def _policy_notes(policy: Policy | InEnv, scenario: Scenario) -> list[Note]:
    notes = sign_notes(policy)
    if is_yardstick(policy, scenario.task):
        notes.append(wording.YARDSTICK())
    warning = horizon_warning(policy, scenario.horizon)
    if warning:
        notes.append(warning)
    wrappers = wrapper_names(policy.envs[0]) if isinstance(policy, InEnv) else []
    if wrappers:
        notes.append(wording.IN_WRAPPERS(wrappers=", ".join(wrappers)))
    if scenario.task.tracking and isinstance(policy, InEnv):
        notes.append(wording.NO_STEP_FIGURES())
    return notes


def _play(
    policies: Mapping[str, Policy | InEnv],
    scenario: Scenario,
    episodes: int,
    first_seed: int,
    batch_size: int | None,
    progress: Progress,
) -> tuple[dict[str, Outcome], list[Note]]:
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
        watched=THRESHOLDS.judged_episodes,
    )
    played, notes = play_all(in_env, scenario.horizon, episodes, first_seed, progress)
    for name, records in played.items():
        with blamed_on(name):
            outcomes[name] = _outcome_of(records, in_env[name].policy, scenario)
    return outcomes, notes + memory_notes(on_task)


def _outcome_of(records: list[Record], policy: Policy, scenario: Scenario) -> Outcome:
    horizon = scenario.horizon
    for record in records:
        if not record.over:
            raise InputError(
                f"a wrapper ended an episode after {record.steps} of its {horizon} steps, so its "
                "cost cannot be compared: leave that wrapper out for the evaluation"
            )
    outcome = Outcome(policy, scenario.task, len(records))
    outcome.enter(0, Tally.of(records, scenario.task, horizon))
    return outcome


def score_references(scenario: Scenario, episodes: int, seed: int) -> Report:
    """The report on every linear reference controller that can be designed for the task."""
    controllers = {}
    notes = []
    for name in CONTROLLERS:
        if name == "mpc":
            continue
        try:
            controllers[name] = make_controller(name, scenario.task, scenario.horizon)
        except InputError as error:
            notes.append(wording.LEFT_OUT(name=name, cause=str(error)))
    report = score(controllers, scenario, episodes, seed)
    return dataclasses.replace(report, notes=report.notes + worded(notes))


def with_mpc(references: Report, scenario: Scenario) -> Report:
    """Adds `mpc`, which takes longer than all others together, to a `score_references` report."""
    mpc = {"mpc": make_controller("mpc", scenario.task, scenario.horizon)}
    report = score(mpc, scenario, references.episodes, references.seed)
    return dataclasses.replace(references, results=references.results + report.results)
