"""Finds the runs that do not settle, as where a rod falls and hangs, or goes into a limit cycle.

Such a run is never far, and may be no larger than a healthy one that the delay makes noisy. But
once the noise stops, only the healthy one dies down. What remains is set against two twins with
the same policy, start and noise, so no unit matters.

- The *linear twin* has the same delays, the plant's linear model and no input limit. What remains
  there too, such as a constant load, is the theory's to judge.
- The *ideal twin* has the true plant, and no network. It shows the rest that friction leaves.
"""

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.loop.task import Task
from ncs_gym.plants.plant import LinearPlant
from ncs_gym.survival.runs import SMALL_SIGNAL, Ending, Runs
from ncs_gym.survival.sizes import usual_sizes
from ncs_gym.survival.thresholds import THRESHOLDS


def may_not_settle(task: Task, ever_saturated: bool) -> bool:
    """Whether runs can differ from their linear twin, and so need to be judged for settling."""
    return ever_saturated or not isinstance(task.plant, LinearPlant)


def linearisation_misleads(task: Task) -> bool:
    """Whether a nonlinear plant's linear model cannot be stabilised, as with a dead zone."""
    return not task.has_lqr and not isinstance(task.plant, LinearPlant)


def judge_settling(runs: Runs, ending: Ending, *, can_wait: bool) -> tuple[Array, Array]:
    """Which of the runs with this `ending` fail to settle, and which are large but still shrink.

    Crashed runs count as neither. The second is complete only if the caller `can_wait`.
    """
    sizes = usual_sizes(runs.task)
    if (np.isinf(sizes) & ending.levels.any(axis=1)).any():
        sizes = np.where(np.isinf(sizes), with_nonlinear_noise(runs, sizes), sizes)
    least_rest = THRESHOLDS.notable_rest * sizes[:, None]
    least_swing = THRESHOLDS.notable_swing * sizes[:, None]

    def is_notable(one: Ending) -> Array:
        return ((one.levels > least_rest) | (one.swings > least_swing)) & ~one.crashed

    fails = _stays_saturated(runs, ending)
    remains = is_notable(ending) & ~fails
    if remains.any():
        remains &= is_notable(runs.calm)
    if not remains.any() or (not can_wait and runs.calm.is_shrinking[remains].all()):
        return fails, np.zeros_like(fails)

    calm = runs.calm
    beyond_linear = np.zeros(remains.shape, bool)
    if not linearisation_misleads(runs.task):
        remains &= ~_is_like_linear(calm, runs.linear.calm)
        # This finds the plant that falls in the ideal twin too.
        beyond_noise = THRESHOLDS.unlike * (_levels(runs.linear.noisy) / SMALL_SIGNAL)
        beyond_linear = remains & (calm.levels > np.maximum(least_rest, beyond_noise))
        if runs.task.tracking:  # a step widens the usual size, and the loop may differ at its end
            beyond_linear |= remains & (calm.swings > np.maximum(least_swing, beyond_noise))
        is_on_its_way = (beyond_linear & calm.is_shrinking).any(axis=0)
        fails |= beyond_linear.any(axis=0) & ~is_on_its_way

    beyond_ideal = np.zeros(remains.shape, bool)
    if (remains & ~fails).any():
        beyond_ideal = remains & (calm.levels > THRESHOLDS.unlike * _levels(runs.ideal.calm))
        fails |= (beyond_ideal & ~calm.is_shrinking).any(axis=0)
    return fails, (beyond_linear | beyond_ideal).any(axis=0) & ~fails


def _stays_saturated(runs: Runs, ending: Ending) -> Array:
    """Whether each run's input stays at its limit without noise too, unlike its ideal twin's."""
    stays = (ending.saturation > THRESHOLDS.seldom) & ~ending.crashed
    if stays.any():
        stays &= (runs.calm.saturation > THRESHOLDS.mostly) & ~runs.calm.crashed
    if stays.any():
        stays &= (runs.ideal.calm.saturation < THRESHOLDS.seldom) & ~runs.ideal.calm.crashed
    return stays


def _is_like_linear(calm: Ending, twin: Ending) -> Array:
    """Whether the linear twin explains each state's rest. A dying twin explains none that lasts."""
    twin_levels = _levels(twin) / SMALL_SIGNAL
    larger = np.maximum(calm.levels, twin_levels)
    is_as_large = larger <= THRESHOLDS.unlike * np.minimum(calm.levels, twin_levels)
    only_twin_dies_down = twin.is_shrinking.all(axis=0) & ~calm.is_shrinking.any(axis=0)
    return is_as_large & ~only_twin_dies_down


def with_nonlinear_noise(runs: Runs, sizes: Array) -> Array:
    """The usual `sizes`, corrected for states that noise moves in ways the linear model lacks.

    A motor's heat, which grows with u², is such a state.
    """
    noisy = _typical_levels(runs.ideal.noisy)
    dies_down = _typical_levels(runs.ideal.calm) < THRESHOLDS.dies_down * noisy
    is_too_small = (sizes < noisy) | np.isinf(sizes)  # infinity stands for a state at rest
    return np.where(dies_down & is_too_small, noisy, sizes)


def _typical_levels(ending: Ending) -> Array:
    levels = np.where(ending.crashed, np.inf, ending.levels)
    return np.quantile(levels, 0.5, axis=1, method="lower")


def _levels(twin: Ending) -> Array:
    """Each twin's levels, but at least the median twin's, as one may be quiet by chance."""
    levels = np.where(twin.crashed, np.inf, twin.levels)
    return np.maximum(levels, _typical_levels(twin)[:, None])
