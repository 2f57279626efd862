"""How long must a controller's packets be?"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

from ncs_gym.analysis.figures import Figures, empty_share, figures_of, unstable_figures
from ncs_gym.controllers import Controller
from ncs_gym.controllers.age_filter import AgeAwareController
from ncs_gym.loop.task import Task
from ncs_gym.networks.models import IndependentNetwork
from ncs_gym.reports.progress import Progress, no_progress
from ncs_gym.theory import NotStabilisableError, TooLargeError, UndecidedError
from ncs_gym.theory.true_age import is_markov

NEAR_BEST = 1.01  # times the best cost
_LONGEST_SWEPT = 64
# A sweep ends once the buffer is rarely empty, and the last three lengths' figures are flat.
_RARELY_EMPTY = 1e-3  # of the steps
_FLAT = 1e-4  # a relative change of the costs
_FLAT_FOR_AGE_GAINS = 1e-3  # for these, each further length takes many seconds

Designer = Callable[[Task], Controller]
"""Designs a controller for a task, whatever its packet length."""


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


NO_SWEEP = LengthSweep(
    shortest_stable=None, shortest_near_best=None, best_cost=None, complete=True, points=[]
)
"""The empty sweep, for a task on which the theory has nothing to say."""


def sweep_for_advice(
    design: Designer, task: Task, horizon: int, progress: Progress = no_progress
) -> LengthSweep:
    # A sensor that gives every state at once is left out: it adds the same error at every length.
    if task.sensor and not task.sensor.is_immediate:
        return NO_SWEEP
    return _sweep_lengths(design, task.without_sensor.without_signals, horizon, progress)


def without_costs(sweep: LengthSweep) -> LengthSweep:
    """The sweep with its costs blanked, as they leave out a task's set-points and loads."""
    points = [
        dataclasses.replace(point, expected_cost=math.nan, long_run_cost=None)
        for point in sweep.points
    ]
    return dataclasses.replace(sweep, best_cost=None, points=points)


def _sweep_lengths(design: Designer, task: Task, horizon: int, progress: Progress) -> LengthSweep:
    """Design the controller anew for S = 1, 2, … until longer packets change nothing."""
    delay_law = task.network.delay_law
    longest = min(_LONGEST_SWEPT, task.longest_sequence) if delay_law.any() else 1
    points: list[LengthPoint] = []
    flat = _FLAT
    for length in range(1, longest + 1):
        some_arrive_in_time = task.packets.holds or delay_law[:length].any()
        if points and not some_arrive_in_time:  # so nothing has changed
            points.append(dataclasses.replace(points[-1], sequence_length=length))
            continue

        sized = task.changed(sequence_length=length)
        try:
            controller = design(sized)
            figures = figures_of(controller, sized, horizon)
            flat = _FLAT_FOR_AGE_GAINS if isinstance(controller, AgeAwareController) else _FLAT
        except NotStabilisableError:
            figures = unstable_figures()
        except UndecidedError:
            figures = Figures(expected_cost=math.nan)
        except TooLargeError:
            return _summarise(points, complete=False, limit=length - 1)
        points.append(_point(length, figures))
        progress(length, _LONGEST_SWEPT)
        if _levelled_off(points, sized, flat):
            return _summarise(points, complete=True)
    return _summarise(points, complete=False)


def _point(length: int, figures: Figures) -> LengthPoint:
    return LengthPoint(
        sequence_length=length,
        expected_cost=math.nan if figures.undecided else figures.expected_cost,
        spectral_radius=figures.spectral_radius,
        stable=figures.stable,
        long_run_cost=figures.long_run_cost,
    )


def _levelled_off(points: list[LengthPoint], task: Task, flat: float) -> bool:
    delay_law = task.network.delay_law
    if not delay_law.any():
        return True
    network = task.network if is_markov(task.network) else IndependentNetwork(delay_law)
    if len(points) < 3 or empty_share(network, task.sequence_length) > _RARELY_EMPTY:
        return False
    last = points[-1]
    return all(
        point.stable == last.stable
        and math.isclose(point.expected_cost, last.expected_cost, rel_tol=flat)
        and math.isclose(point.long_run_cost or 0, last.long_run_cost or 0, rel_tol=flat)
        and math.isclose(point.spectral_radius or 0, last.spectral_radius or 0, rel_tol=10 * flat)
        for point in points[-3:-1]
    )


def _summarise(
    points: list[LengthPoint], *, complete: bool, limit: int | None = None
) -> LengthSweep:
    # An undecided cost is NaN, which fails the comparison.
    usable = [point for point in points if point.stable is not False and point.expected_cost >= 0]
    # Gains that change with time have no long run, so their episodes alone judge them.
    candidates = _near_best_in_the_long_run(usable) or usable
    return LengthSweep(
        shortest_stable=_shortest([point for point in points if point.stable]),
        shortest_near_best=_shortest(_near_best_over_an_episode(candidates)),
        best_cost=min((point.expected_cost for point in usable), default=None),
        complete=complete,
        points=points,
        limit=limit,
    )


def _near_best_in_the_long_run(points: list[LengthPoint]) -> list[LengthPoint]:
    costs = {point: point.long_run_cost for point in points if point.long_run_cost is not None}
    best = min(costs.values(), default=0)
    return [point for point, cost in costs.items() if cost <= NEAR_BEST * best]


def _near_best_over_an_episode(points: list[LengthPoint]) -> list[LengthPoint]:
    best = min((point.expected_cost for point in points), default=0)
    return [point for point in points if point.expected_cost <= NEAR_BEST * best]


def _shortest(points: list[LengthPoint]) -> int | None:
    return min((point.sequence_length for point in points), default=None)
