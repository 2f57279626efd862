"""Scores policies on any env behind `networked`.

A return may have either sign, so there are paired differences in place of ratios.
"""

from collections.abc import Mapping

from ncs_gym import wording
from ncs_gym.checks import InputError, Settings
from ncs_gym.envs.seeds import first_episode_seed
from ncs_gym.evaluation.caveats import measured_notes
from ncs_gym.evaluation.evaluator import InEnv, play_all
from ncs_gym.evaluation.report import Report, Result, ReturnResult
from ncs_gym.loop.tally import Record, column
from ncs_gym.loop.task import MAX_EPISODE_STEPS
from ncs_gym.networked.wrapper import NetworkedDescription
from ncs_gym.networks.settings import rounding_notes, trace_digests
from ncs_gym.notes import worded
from ncs_gym.reports.progress import Progress
from ncs_gym.reports.statistics import mean_interval, standard_error
from ncs_gym.user_envs.containers import AnyEnv, descriptions, horizon_of
from ncs_gym.user_envs.scenario import identity


def score_returns(
    policies: Mapping[str, InEnv],
    env: AnyEnv,
    episodes: int,
    seed: int,
    *,
    options: Settings | None,
    per_episode: bool,
    progress: Progress,
) -> Report:
    """A report of returns, and their differences to the policy "vci" or else to the first."""
    description = _one_description(env)
    remote = description.remote
    horizon = horizon_of(env) or MAX_EPISODE_STEPS
    played, notes = play_all(policies, horizon, episodes, first_episode_seed(seed), progress)
    reference = "vci" if "vci" in played else next(iter(played))
    reference_costs = column(played[reference], "cost")
    tells_success = any(
        record.success is not None for records in played.values() for record in records
    )

    results: list[Result] = []
    for name, records in played.items():
        costs = column(records, "cost")
        difference, difference_interval = mean_interval(costs - reference_costs)
        success_rate = float(column(records, "success").astype(bool).mean())
        results.append(
            ReturnResult(
                policy=name,
                mean_cost=float(costs.mean()),
                std_error=standard_error(costs),
                failure_rate=None,
                saturation_rate=None,
                ratio_to_vci=None,
                ratio_interval=None,
                ratio_to_floor=None,
                costs=costs if per_episode else None,
                termination_rate=float(column(records, "terminated").mean()),
                difference=difference,
                difference_interval=difference_interval,
                mean_length=float(column(records, "steps").mean()),
                success_rate=success_rate if tells_success else None,
                packets_per_step=_ratio(records, "packets", "steps"),
                empty_share=_ratio(records, "empty_steps", "steps"),
                mean_jump=None if remote.discrete else _ratio(records, "jumps", "takeovers"),
            )
        )
    notes += description.notes
    notes += measured_notes(remote.measured, remote.dt)
    notes += rounding_notes(description.keywords, remote.dt)
    notes.append(wording.RETURNS())
    return Report(
        env=str(description.name),
        settings=description.keywords,
        max_episode_steps=horizon,
        options=dict(options or {}),
        episodes=episodes,
        seed=int(seed),
        floor=None,
        notes=worded(notes),
        results=results,
        reference_costs=reference_costs if per_episode else None,
        trace_sha256=trace_digests(remote.measured),
        reference=reference,
    )


def _one_description(env: AnyEnv) -> NetworkedDescription:
    members = descriptions(env)
    if len(members) > 1:
        kinds = {identity([member.name, member.keywords]) for member in members}
        if len(kinds) > 1:
            raise InputError(
                "the envs of this batch differ: make a batch of one kind for each score"
            )
    assert isinstance(members[0], NetworkedDescription)
    return members[0]


def _ratio(records: list[Record], part: str, whole: str) -> float | None:
    total = column(records, whole).sum()
    return float(column(records, part).sum() / total) if total else None
