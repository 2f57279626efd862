"""Notes on why an agent falls short on a network: the start, the model or chance."""

from collections.abc import Callable, Sequence

from ncs_gym.reports.tables import share
from ncs_gym.sweeps.rows import ALONE, ENOUGH, SweepResult, kept_bounds, share_cell

# Errors from which the model is suspected. At a constant delay an exact model reaches the ceiling,
# so there little else can be to blame.
_ERROR_AT_CONSTANT_DELAY = 0.01
_ERROR_AT_RANDOM_DELAY = 0.1


def likely_causes(
    rows: Sequence[SweepResult], default_action: str, model_is_given: bool
) -> list[str]:
    poor = [row for row in _best_of_each_network(rows) if (row.kept or 0) < ENOUGH]
    bad_start = [row for row in poor if (row.ceiling or 0) < ENOUGH]
    bad_prediction = [row for row in poor if row.controller != ALONE and _is_below_ceiling(row)]
    bad_model = [row for row in bad_prediction if _has_bad_model(row)]
    unclear = [row for row in bad_prediction if row not in bad_model]
    varying = [row for row in unclear if row.delay is None]
    constant = [row for row in unclear if row.delay is not None]
    by_chance = [row for row in poor if kept_bounds(row)[1] >= ENOUGH]
    narrowly = [
        row
        for row in poor
        if row.controller != ALONE and row not in bad_start + bad_prediction + by_chance
    ]

    notes = []
    if bad_start:
        ceilings = _listed(bad_start, lambda row: share_cell(row.ceiling, row.ceiling_interval))
        notes.append(
            f"The start is a likely cause of poor rows: {default_action} acts until the first "
            f"packet arrives, and that alone left {ceilings}. If another action does less harm, "
            "choose it with default_input."
        )
    if bad_model:
        advice = "The env may be noisy, hide part of its state, or be too abrupt for this fit."
        if model_is_given:
            advice = (
                "If it was made for other physics or another agent, fit it anew. If the env is "
                "noisy or abrupt, that may not help."
            )
        notes.append(
            "The model is a likely cause of poor rows: of the change over the delay, it misses "
            f"{_listed(bad_model, _error)}. {advice}"
        )
    if varying:
        notes.append(
            f"The model misses {_listed(varying, _error)}. The rows there are poor for that, or "
            "as the delays vary. To tell which, sweep a constant delay: there an exact model "
            "reaches the ceiling."
        )
    if constant:
        notes.append(
            f"The model misses {_listed(constant, _error)}, and yet the rows stay well below the "
            "ceiling. The packets may be too short, or the model wrong where the delay leads."
        )
    if narrowly:
        notes.append(
            f"On {_networks(narrowly)} the start and the prediction each cost under "
            f"{1 - ENOUGH:.0%}, and more than that together."
        )
    if by_chance:
        notes.append(
            f"On {_networks(by_chance)} there are too few episodes to tell whether the best row "
            f"really keeps less than {ENOUGH:.0%}."
        )
    return notes


def _listed(rows: Sequence[SweepResult], figure: Callable[[SweepResult], str]) -> str:
    return ", ".join(f"{figure(row)} on {row.network}" for row in rows)


def _error(row: SweepResult) -> str:
    return "an unknown share" if row.model_error is None else share(row.model_error)


def _best_of_each_network(rows: Sequence[SweepResult]) -> list[SweepResult]:
    """Among those that can be judged. The agent alone counts if it is enough, or the only one."""
    by_network: dict[str, list[SweepResult]] = {}
    for row in rows:
        if row.kept is not None and row.ceiling is not None:
            by_network.setdefault(row.network, []).append(row)
    return [max(candidates, key=_merit) for candidates in by_network.values()]


def _merit(row: SweepResult) -> tuple[bool, bool, float]:
    kept = row.kept or 0.0
    return kept >= ENOUGH, row.controller != ALONE, kept


def _is_below_ceiling(row: SweepResult) -> bool:
    return min(row.ceiling or 0, 1) - (row.kept or 0) > 1 - ENOUGH


def _has_bad_model(row: SweepResult) -> bool:
    harmless = _ERROR_AT_RANDOM_DELAY if row.delay is None else _ERROR_AT_CONSTANT_DELAY
    return (row.model_error or 0) > harmless


def _networks(rows: Sequence[SweepResult]) -> str:
    return ", ".join(row.network for row in rows)
