"""Recommends a packet length only after long runs have borne it out."""

import bisect
import functools
from typing import NamedTuple

from ncs_gym.analysis.figures import figures_of
from ncs_gym.analysis.long_runs import Trial, long_runs
from ncs_gym.analysis.obstacles import obstacles
from ncs_gym.analysis.packet_length import NEAR_BEST, Designer, LengthSweep
from ncs_gym.evaluation.caveats import hopeless_sensor
from ncs_gym.loop.task import Task
from ncs_gym.networks.packets import MAX_REACH
from ncs_gym.theory import NotStabilisableError, TooLargeError, UndecidedError
from ncs_gym.theory.true_age import sampled_ages

_MOSTLY = 0.5  # more than this share of the arrivals must be in time
_LONGER_STEPS = "A longer dt makes each entry cover more time."


class Advice(NamedTuple):
    length: int | None
    trial: Trial | None
    """The long runs at `length` or, if there is none, at the longest length that was tried."""
    reason: str = ""
    """Why no length is advised."""


def advise(
    design: Designer, task: Task, horizon: int, *, sweep: LengthSweep, exact: bool
) -> Advice:
    """The shortest length that is stable, whose runs hold, and that is near the best.

    The `sweep` says where to start. Unless it is `exact`, the runs also judge the costs.
    """

    @functools.cache
    def trial_at(length: int) -> Trial | None:
        try:
            sized = task.changed(sequence_length=length)
            return long_runs(design(sized), sized, horizon)
        except (NotStabilisableError, TooLargeError, UndecidedError):
            return None

    if hopeless_sensor(task):
        return _no_length("The sensor link's outages are too long for the plant.")

    # First the theory's choice.
    shortest = sweep.shortest_near_best or 1
    costs_are_known = exact and sweep.complete and sweep.shortest_near_best is not None
    if costs_are_known:
        trial = trial_at(shortest)
        if trial is not None and trial.holds:
            return Advice(shortest, trial)

    # Then the longest packet that is of use. If that fails, all do.
    limit = sweep.limit or task.longest_sequence
    reach = MAX_REACH if task.packets.holds else limit
    delay_law = task.network.delay_law
    if delay_law[:reach].sum() <= _MOSTLY * delay_law.sum():
        return _no_length(
            f"Most packets are lost or too late for even {reach} entries. {_LONGER_STEPS}"
        )
    # No entry beyond the longest outage ever acts.
    longest_outage = int(sampled_ages(task.network).max())
    longest = max(min(longest_outage + 1, limit), shortest)
    best = trial_at(longest)
    if best is None:
        return _no_length(f"It cannot be designed even with {longest} entries.")
    if not best.disturbed:
        return _no_length(f"Here {best}.", best)
    if not best.holds:
        causes = obstacles(design, task.changed(sequence_length=longest), horizon)
        return _no_length(f"Even with a length of {longest}, {best}. {causes}", best)
    if _is_unstable(design, task, sweep, length=longest):
        reason = f"Even with a length of {longest}, the theory finds it unstable. Then {best}."
        return _no_length(reason, best)

    # Then a bisection between the two.
    def suffices(length: int) -> bool:
        trial = trial_at(length)
        if trial is None or not trial.holds:
            return False
        if not (costs_are_known or _is_near(trial, best)):
            return False
        return not _is_unstable(design, task, sweep, length=length)

    too_short = bisect.bisect_left(range(shortest, longest), True, key=suffices)
    length = shortest + too_short
    return Advice(length, trial_at(length))


def _no_length(reason: str, trial: Trial | None = None) -> Advice:
    return Advice(length=None, trial=trial, reason=reason)


def _is_unstable(design: Designer, task: Task, sweep: LengthSweep, length: int) -> bool:
    """Whether the theory finds this length unstable, which a saturating input hides from runs."""
    swept = [point for point in sweep.points if point.sequence_length <= length]
    if swept and (sweep.complete or swept[-1].sequence_length == length):
        return swept[-1].stable is False
    sized = task.changed(sequence_length=length).without_sensor  # an estimator would not mend it
    try:
        return figures_of(design(sized), sized, horizon=1).stable is False
    except NotStabilisableError:
        return True
    except (TooLargeError, UndecidedError):
        return False


def _is_near(trial: Trial, best: Trial) -> bool:
    return (
        trial.episode_cost <= NEAR_BEST * best.episode_cost
        and trial.long_run_cost <= NEAR_BEST * best.long_run_cost
    )
