"""Recommends a packet length only after long runs have borne it out."""

import bisect
import contextlib
import functools
from collections.abc import Callable
from typing import NamedTuple

from ncs_gym.analysis.figures import figures_of
from ncs_gym.analysis.long_runs import Trial, long_runs
from ncs_gym.analysis.obstacles import obstacles
from ncs_gym.analysis.packet_length import NEAR_BEST, LengthSweep, with_length
from ncs_gym.controllers import Controller
from ncs_gym.evaluation.caveats import hopeless_sensor
from ncs_gym.loop.task import Task
from ncs_gym.networks.link import MAX_REACH
from ncs_gym.theory import NotStabilisableError, TooLargeError, UndecidedError
from ncs_gym.theory.true_age import sampled_ages

_MOSTLY = 0.5
_LONGER_STEPS = "A longer dt makes each entry cover more time."


class Advice(NamedTuple):
    length: int | None
    trial: Trial | None
    """At that length or, with none, at the longest that was tried."""
    reason: str = ""
    """Why there is none."""


def advise(
    design: Callable[[Task], Controller], task: Task, horizon: int, sweep: LengthSweep, exact: bool
) -> Advice:
    """The shortest length that is stable, whose runs hold, and that is near the best.

    The `sweep` says where to start. Unless it is `exact`, the runs also judge the costs.
    """

    @functools.cache
    def trial_at(length: int) -> Trial | None:
        with contextlib.suppress(NotStabilisableError, TooLargeError, UndecidedError):
            sized = with_length(task, length)
            return long_runs(design(sized), sized, horizon)
        return None

    @functools.cache
    def is_unstable(length: int) -> bool:
        """In theory, which sees what a saturating input hides. An estimator would not mend it."""
        known = [point for point in sweep.points if point.sequence_length <= length]
        if known and (sweep.complete or known[-1].sequence_length == length):
            return known[-1].stable is False
        sized = with_length(task, length).without_sensor
        try:
            return figures_of(design(sized), sized, 1).stable is False
        except NotStabilisableError:
            return True
        except (TooLargeError, UndecidedError):
            return False

    if hopeless_sensor(task):
        return Advice(None, None, "The sensor link's outages are too long for the plant.")
    law, shortest = task.network.delay_law, sweep.shortest_near_best or 1
    exact = exact and sweep.complete and sweep.shortest_near_best is not None
    if exact and (trial := trial_at(shortest)) and trial.holds:
        return Advice(shortest, trial)
    limit = sweep.limit or task.longest_sequence
    reach = MAX_REACH if task.packets.holds else limit
    if law[:reach].sum() <= _MOSTLY * law.sum():
        reason = f"Most packets are lost or too late for even {reach} entries. {_LONGER_STEPS}"
        return Advice(None, None, reason)
    # No entry beyond the longest outage ever acts.
    longest = max(min(int(sampled_ages(task.network).max()) + 1, limit), shortest)
    if (best := trial_at(longest)) is None:
        return Advice(None, None, f"It cannot be designed even with {longest} entries.")
    if not best.disturbed:
        return Advice(None, best, f"Here {best}.")
    if not best.holds:
        causes = obstacles(design, with_length(task, longest), horizon)
        return Advice(None, best, f"Even with a length of {longest}, {best}. {causes}")
    if is_unstable(longest):
        reason = f"Even with a length of {longest}, the theory finds it unstable. Then {best}."
        return Advice(None, best, reason)

    def suffices(length: int) -> bool:
        trial = trial_at(length)
        good = trial is not None and trial.holds and (exact or _is_near(trial, best))
        return good and not is_unstable(length)

    lengths = range(shortest, longest)
    length = shortest + bisect.bisect_left(lengths, True, key=suffices)
    return Advice(length, trial_at(length))


def _is_near(trial: Trial, best: Trial) -> bool:
    return (
        trial.episode_cost <= NEAR_BEST * best.episode_cost
        and trial.long_run_cost <= NEAR_BEST * best.long_run_cost
    )
