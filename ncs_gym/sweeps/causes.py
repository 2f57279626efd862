"""Notes on why an agent falls short on a network: the start, the model or chance."""

from collections.abc import Callable, Sequence

from ncs_gym import wording
from ncs_gym.notes import Note
from ncs_gym.reports.tables import share
from ncs_gym.sweeps.rows import ALONE, ENOUGH, SweepResult, kept_bounds, share_cell

# Errors from which the model is suspected. At a constant delay an exact model reaches the ceiling,
# so there little else can be to blame.
_ERROR_AT_CONSTANT_DELAY = 0.01
_ERROR_AT_RANDOM_DELAY = 0.1


def likely_causes(
    rows: Sequence[SweepResult], default_action: str, model_is_given: bool
) -> list[Note]:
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
        notes.append(wording.BLAME_START(action=default_action, ceilings=ceilings))
    if bad_model:
        advice = wording.FIT_ANEW() if model_is_given else wording.HARD_TO_FIT()
        notes.append(wording.BLAME_MODEL(errors=_listed(bad_model, _error), advice=advice))
    if varying:
        notes.append(wording.BLAME_MODEL_OR_DELAYS(errors=_listed(varying, _error)))
    if constant:
        notes.append(wording.POOR_DESPITE_MODEL(errors=_listed(constant, _error)))
    if narrowly:
        notes.append(wording.BLAME_BOTH(networks=_networks(narrowly), share=1 - ENOUGH))
    if by_chance:
        notes.append(wording.BLAME_CHANCE(networks=_networks(by_chance), enough=ENOUGH))
    return notes


def _listed(rows: Sequence[SweepResult], figure: Callable[[SweepResult], str]) -> str:
    return ", ".join(f"{figure(row)} on {row.network}" for row in rows)


def _error(row: SweepResult) -> str:
    return "an unknown share" if row.model_error is None else share(row.model_error)


def _best_of_each_network(rows: Sequence[SweepResult]) -> list[SweepResult]:
    """Each network's best row. The agent alone counts only if it is enough, or the only one."""
    by_network: dict[str, list[SweepResult]] = {}
    for row in rows:
        if row.kept is not None and row.ceiling is not None:  # so it can be judged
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
