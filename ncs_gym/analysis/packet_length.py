"""How long must a controller's packets be?"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

from ncs_gym.analysis.figures import figures_of
from ncs_gym.controllers import Controller
from ncs_gym.controllers.age_filter import AgeAwareController
from ncs_gym.loop.task import Task
from ncs_gym.networks.models import IndependentNetwork
from ncs_gym.reports.progress import Progress, no_progress
from ncs_gym.theory import NotStabilisableError, TooLargeError, UndecidedError, age_law
from ncs_gym.theory.true_age import is_markov

LONGEST_SWEPT = 64
NEAR_BEST = 1.01
_FLAT = 1e-4
_FLAT_FOR_AGE_GAINS = 1e-3  # for these, each further length takes many seconds


@dataclass(frozen=True)
class LengthPoint:
    sequence_length: int
    expected_cost: float
    spectral_radius: float | None
    stable: bool | None
    long_run_cost: float | None = None


@dataclass(frozen=True)
class LengthSweep:
    """Exact figures against the packet length, as in a report's `packet_length`.

    Attributes:
        shortest_stable: The shortest packet with which the loop is mean-square stable.
        shortest_near_best: The shortest that is also within 1% of the best cost, over an episode
            and in the long run.
        best_cost: The least expected cost of an episode, over the lengths.
        complete: False if the search met its size limit while longer packets could still help.
        points: For each `sequence_length`, its `expected_cost`, `long_run_cost`, `spectral_radius`
            and whether it is `stable`.
        limit: The longest packet that the controller can be designed for, if the search met that.

    Examples:
        >>> lengths = ncs_gym.analyze("vci", "NetworkedLinear-v0")["vci"].packet_length
        >>> lengths.points[lengths.shortest_stable - 1].stable
        True
    """

    shortest_stable: int | None
    shortest_near_best: int | None
    best_cost: float | None
    complete: bool
    points: list[LengthPoint]
    limit: int | None = None


NO_SWEEP = LengthSweep(None, None, None, True, [])
"""Where the theory has nothing to say."""


def sweep_for_advice(
    design: Callable[[Task], Controller], task: Task, horizon: int, progress: Progress = no_progress
) -> LengthSweep:
    """A sensor that gives every state at once adds the same error at every length."""
    if task.sensor and not task.sensor.is_immediate:
        return NO_SWEEP
    return sweep_lengths(design, task.without_sensor, horizon, progress)


def longest_swept(task: Task) -> int:
    return min(LONGEST_SWEPT, task.longest_sequence)


def sweep_lengths(
    design: Callable[[Task], Controller], task: Task, horizon: int, progress: Progress = no_progress
) -> LengthSweep:
    """Design the controller anew for S = 1, 2, … until longer packets change nothing."""
    points: list[LengthPoint] = []
    complete, flat, limit = False, _FLAT, None
    for length in range(1, (longest_swept(task) if task.network.delay_law.any() else 1) + 1):
        in_time = task.packets.holds or task.network.delay_law[:length].any()
        if points and not in_time:  # so nothing has changed
            points.append(dataclasses.replace(points[-1], sequence_length=length))
            continue
        sized = with_length(task, length)
        try:
            controller = design(sized)
            points.append(_point(controller, sized, horizon))
            flat = _FLAT_FOR_AGE_GAINS if isinstance(controller, AgeAwareController) else _FLAT
        except NotStabilisableError:
            points.append(LengthPoint(length, math.inf, None, False, math.inf))
        except UndecidedError:
            points.append(LengthPoint(length, math.nan, None, None))
        except TooLargeError:
            limit = length - 1
            break
        progress(length, LONGEST_SWEPT)
        if complete := _levelled_off(points, sized, flat):
            break
    usable = [point for point in points if point.stable is not False and point.expected_cost >= 0]
    best = min((point.expected_cost for point in usable), default=None)
    lasting = _near_best([p for p in usable if p.long_run_cost is not None], "long_run_cost")
    near = (point.sequence_length for point in _near_best(lasting or usable, "expected_cost"))
    stable = (point.sequence_length for point in points if point.stable)
    return LengthSweep(next(stable, None), next(near, None), best, complete, points, limit)


def _near_best(points: list[LengthPoint], cost: str) -> list[LengthPoint]:
    best = min((getattr(point, cost) for point in points), default=0)
    return [point for point in points if getattr(point, cost) <= NEAR_BEST * best]


def with_length(task: Task, length: int) -> Task:
    origin = task.origin and (task.origin[0], {**task.origin[1], "sequence_length": length})
    return dataclasses.replace(task, sequence_length=length, origin=origin)


def _point(controller: Controller, task: Task, horizon: int) -> LengthPoint:
    cost, long_run, radius, stable, _, undecided = figures_of(controller, task, horizon)
    return LengthPoint(
        task.sequence_length, math.nan if undecided else cost, radius, stable, long_run
    )


def _levelled_off(points: list[LengthPoint], task: Task, flat: float) -> bool:
    law = task.network.delay_law
    if not law.any():
        return True
    model = task.network if is_markov(task.network) else IndependentNetwork(law)
    if len(points) < 3 or age_law(model, task.sequence_length)[-1] > 1e-3:
        return False
    last = points[-1]
    return all(
        point.stable == last.stable
        and math.isclose(point.expected_cost, last.expected_cost, rel_tol=flat)
        and math.isclose(point.long_run_cost or 0, last.long_run_cost or 0, rel_tol=flat)
        and math.isclose(point.spectral_radius or 0, last.spectral_radius or 0, rel_tol=10 * flat)
        for point in points[-3:-1]
    )
