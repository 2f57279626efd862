"""Notes on why an agent falls short on a network: the start, the model, the network or chance."""

from collections.abc import Sequence

from ncs_gym.reports.tables import share
from ncs_gym.sweeps.rows import ALONE, ENOUGH, SweepResult, kept_bounds, percent_down

# A model's errors that may cost return. At a constant delay an exact model reaches the ceiling, so
# there little else can be to blame.
_ERROR_AT_CONSTANT_DELAY = 0.01
_ERROR_AT_RANDOM_DELAY = 0.1


def likely_causes(
    rows: Sequence[SweepResult], default_action: str, model_is_given: bool
) -> list[str]:
    poor = [row for row in _best_of_each_network(rows) if (row.kept or 0) < ENOUGH]
    bad_start = [row for row in poor if (row.ceiling or 0) < ENOUGH]
    below_ceiling = [row for row in poor if _falls_below_ceiling(row)]
    bad_model = [row for row in below_ceiling if _has_bad_model(row)]
    unexplained = [row for row in poor if row not in bad_start + bad_model]
    by_chance = [row for row in unexplained if kept_bounds(row)[1] >= ENOUGH]
    bad_network = [
        row
        for row in below_ceiling
        if row.delay is None and row.model_error is not None and row not in bad_model + by_chance
    ]

    notes = []
    if bad_start:
        ceilings = ", ".join(f"{percent_down(row.ceiling or 0)}%" for row in bad_start)
        notes.append(
            f"On {_networks(bad_start)} the start is a likely cause: {default_action} acts until the "
            f"first packet arrives, and that alone left only {ceilings}. If another action does "
            "less harm, choose it with default_input."
        )
    if bad_model:
        errors = ", ".join(share(row.model_error) for row in bad_model)
        advice = "The env may be noisy, hide part of its state, or be too abrupt for this fit."
        if model_is_given:
            advice = "It may be made for other physics or another agent: try a fresh neural fit."
        notes.append(
            f"On {_networks(bad_model)} the model is a likely cause: over the delay it misses "
            f"{errors} of the change in this env. {advice}"
        )
    if bad_network:
        notes.append(
            f"On {_networks(bad_network)} the model predicts well, so the likely cause is that the "
            "delays vary: a controller must guess which packets arrive or, as pc does, wait for "
            "the late ones."
        )
    if by_chance:
        notes.append(
            f"On {_networks(by_chance)} there are too few episodes to tell the shortfall from "
            "chance."
        )
    return notes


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


def _falls_below_ceiling(row: SweepResult) -> bool:
    return min(row.ceiling or 0, 1) - (row.kept or 0) > 1 - ENOUGH


def _has_bad_model(row: SweepResult) -> bool:
    harmless = _ERROR_AT_RANDOM_DELAY if row.delay is None else _ERROR_AT_CONSTANT_DELAY
    return (row.model_error or 0) > harmless


def _networks(rows: Sequence[SweepResult]) -> str:
    return ", ".join(row.network for row in rows)
