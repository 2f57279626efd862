"""How long must a controller's packets be?"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

from ncs_gym.controllers import Controller
from ncs_gym.controllers.age_filter import AgeAwareController
from ncs_gym.evaluation.progress import Progress, no_progress
from ncs_gym.evaluation.rollouts import task_for
from ncs_gym.system.task import Task
from ncs_gym.theory import NotStabilisableError, TooLargeError, closed_loop, stationary_age_law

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


@dataclass(frozen=True)
class LengthSweep:
    shortest_stable: int | None
    shortest_near_best: int | None
    """The shortest stable packet whose episode cost is within 1% of the best at any length."""
    best_cost: float | None
    complete: bool
    """False if the sweep met its size limit while longer packets could still help."""
    points: list[LengthPoint]


def longest_swept(task: Task) -> int:
    return min(LONGEST_SWEPT, task.longest_sequence)


def sweep_lengths(
    design: Callable[[Task], Controller], task: Task, horizon: int, progress: Progress = no_progress
) -> LengthSweep:
    """Design the controller anew for S = 1, 2, … until longer packets change nothing."""
    points: list[LengthPoint] = []
    complete, flat = False, _FLAT
    for length in range(1, longest_swept(task) + 1):
        sized = with_length(task, length)
        try:
            controller = design(sized)
            points.append(_point(controller, sized, horizon))
            flat = _FLAT_FOR_AGE_GAINS if isinstance(controller, AgeAwareController) else _FLAT
        except NotStabilisableError:
            points.append(LengthPoint(length, math.inf, None, False))
        except TooLargeError:
            break
        progress(length, LONGEST_SWEPT)
        if complete := _levelled_off(points, sized, flat):
            break
    usable = [point for point in points if point.stable is not False]
    best = min((point.expected_cost for point in usable), default=None)
    near = (p.sequence_length for p in usable if p.expected_cost <= NEAR_BEST * (best or 0))
    stable = (point.sequence_length for point in points if point.stable)
    return LengthSweep(next(stable, None), next(near, None), best, complete, points)


def with_length(task: Task, length: int) -> Task:
    origin = task.origin and (task.origin[0], {**task.origin[1], "sequence_length": length})
    return dataclasses.replace(task, sequence_length=length, origin=origin)


def _point(controller: Controller, task: Task, horizon: int) -> LengthPoint:
    loop = closed_loop(task_for(controller, task), controller.law)
    verdict = (None, None) if loop.time_varying else (loop.spectral_radius, loop.stable)
    return LengthPoint(task.sequence_length, loop.episode_cost(horizon), *verdict)


def _levelled_off(points: list[LengthPoint], task: Task, flat: float) -> bool:
    law = task.network.delay_law
    if not law.any():
        return True
    if len(points) < 3 or stationary_age_law(law, task.sequence_length)[-1] > 1e-3:
        return False
    last = points[-1]
    return all(
        point.stable == last.stable
        and math.isclose(point.expected_cost, last.expected_cost, rel_tol=flat)
        and math.isclose(point.spectral_radius or 0, last.spectral_radius or 0, rel_tol=10 * flat)
        for point in points[-3:-1]
    )
