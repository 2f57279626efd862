"""How runs spend their last quarter."""

from typing import NamedTuple

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.loop.tally import Tally

# A peak is shrinking if it drops by both of these shares. So little is clear only without noise.
_DROP_OF_PEAK = 0.001
_DROP_OF_SWING = 0.015  # as steps miss a cycle's crest by a little


class Ending(NamedTuple):
    """The runs lie on the last axis."""

    levels: Array
    """Each state's root mean square."""
    swings: Array
    """Each state's standard deviation."""
    is_shrinking: Array
    """For each state: whether its peak is below that of the quarter before."""
    saturation: Array
    """The share of steps with an input at its limit."""
    crashed: Array


class EndingWatch:
    """Follows the first `runs` of a batch for `horizon` steps."""

    def __init__(self, states: int, runs: int, horizon: int) -> None:
        self._runs = runs
        self._quarter = max(horizon // 4, 1)
        self._steps_left = horizon
        self._earlier_peaks = np.zeros((states, runs))
        self._peaks = np.zeros((states, runs))
        self._sums = np.zeros((states, runs))
        self._squares = np.zeros((states, runs))

    def add(self, states: Array) -> None:
        self._steps_left -= 1
        if not self._runs or self._steps_left >= 2 * self._quarter:
            return
        sizes = np.abs(states[:, : self._runs])
        if self._steps_left >= self._quarter:
            np.maximum(self._earlier_peaks, sizes, out=self._earlier_peaks)
        else:
            np.maximum(self._peaks, sizes, out=self._peaks)
            self._sums += states[:, : self._runs]
            self._squares += sizes**2

    def ending(self, tally: Tally) -> Ending:
        mean_squares = self._squares / self._quarter
        means = self._sums / self._quarter
        swings = np.sqrt((mean_squares - means**2).clip(0))
        least_drop = np.maximum(_DROP_OF_PEAK * self._peaks, _DROP_OF_SWING * swings)
        return Ending(
            levels=np.sqrt(mean_squares),
            swings=swings,
            is_shrinking=self._earlier_peaks - self._peaks > least_drop,
            saturation=tally.late_saturation[: self._runs],
            crashed=tally.ended[: self._runs],
        )
