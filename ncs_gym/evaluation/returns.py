"""Scores policies on any env behind `networked`. A return may have either sign, so there are paired
differences in place of ratios."""

from collections.abc import Mapping
from typing import Any

from ncs_gym.checks import InputError
from ncs_gym.envs.seeds import first_episode_seed
from ncs_gym.evaluation.caveats import measured_notes
from ncs_gym.evaluation.evaluator import InEnv, column, play_all
from ncs_gym.evaluation.report import Report, Result
from ncs_gym.loop.tally import Record
from ncs_gym.loop.task import MAX_EPISODE_STEPS
from ncs_gym.networked.wrapper import NetworkedDescription
from ncs_gym.networks.settings import trace_digests
from ncs_gym.reports.progress import Progress
from ncs_gym.reports.statistics import mean_interval, standard_error
from ncs_gym.user_envs.containers import descriptions, horizon_of
from ncs_gym.user_envs.scenario import identity

RETURNS_NOTE = "Higher returns are better. A termination may be a success or a failure."


def score_returns(
    policies: Mapping[str, InEnv],
    env: Any,
    episodes: int,
    seed: int,
    *,
    options: Mapping[str, Any] | None,
    per_episode: bool,
    progress: Progress,
) -> Report:
    """The differences are to the policy called "vci" or, without one, to the first."""
    described, *others = descriptions(env)
    if others and len({identity([own.name, own.keywords]) for own in [described, *others]}) > 1:
        raise InputError("the envs of this batch differ: make a batch of one kind for each score")
    assert isinstance(described, NetworkedDescription)
    remote = described.remote
    horizon = horizon_of(env) or MAX_EPISODE_STEPS
    played, notes = play_all(policies, horizon, episodes, first_episode_seed(seed), progress)
    costs = {name: column(records, "cost") for name, records in played.items()}
    reference = "vci" if "vci" in costs else next(iter(costs))
    has_success = any(own.success is not None for records in played.values() for own in records)
    results = []
    for name, records in played.items():
        difference, interval = mean_interval(costs[name] - costs[reference])
        results.append(
            Result(
                name,
                float(costs[name].mean()),
                standard_error(costs[name]),
                **dict.fromkeys(["failure_rate", "saturation_rate", "ratio_to_floor"]),
                **dict.fromkeys(["ratio_to_vci", "ratio_interval"]),
                costs=costs[name] if per_episode else None,
                termination_rate=float(column(records, "terminated").mean()),
                difference=difference,
                difference_interval=interval,
                packets_per_step=_ratio(records, "packets", "steps"),
                empty_share=_ratio(records, "empty_steps", "steps"),
                mean_jump=_ratio(records, "jumps", "takeovers")
                if remote.default.dtype.kind == "f"
                else None,
                mean_length=float(column(records, "steps").mean()),
                success_rate=float(column(records, "success").astype(bool).mean())
                if has_success
                else None,
            )
        )
    notes += described.notes + measured_notes(remote.measured, remote.dt) + [RETURNS_NOTE]
    return Report(
        str(described.name),
        described.keywords,
        horizon,
        dict(options or {}),
        episodes,
        int(seed),
        floor=None,
        notes=notes,
        results=results,
        reference_costs=costs[reference].copy() if per_episode else None,
        trace_sha256=trace_digests(remote.measured),
        reference=reference,
    )


def _ratio(records: list[Record], part: str, whole: str) -> float | None:
    total = column(records, whole).sum()
    return float(column(records, part).sum() / total) if total else None
