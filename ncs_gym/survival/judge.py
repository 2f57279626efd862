"""Puts the findings on a policy's runs together: for long runs, and for an evaluation."""

from typing import NamedTuple

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.controllers.base import task_for
from ncs_gym.envs.seeds import episode_keys
from ncs_gym.loop.tally import Tally
from ncs_gym.loop.task import Task
from ncs_gym.plants.plant import LinearPlant
from ncs_gym.policies.protocol import Policy
from ncs_gym.survival.runaway import has_run_away
from ncs_gym.survival.runs import Ending, Runs
from ncs_gym.survival.settling import judge_settling, may_not_settle, with_nonlinear_noise
from ncs_gym.survival.sizes import usual_sizes
from ncs_gym.survival.thresholds import THRESHOLDS


class Fates(NamedTuple):
    """What became of long runs. Each field has a flag for each run."""

    crashed_or_ran_away: Array
    unsettled: Array
    """Whether the run stays near its target, but does not settle."""
    is_unfinished: Array
    """Whether the run is too large to count as settled, but still shrinking."""

    @property
    def lost(self) -> Array:
        return self.crashed_or_ran_away | self.unsettled


def running_away(task: Task, tally: Tally, sizes: Array) -> Array:
    """Whether each finished run has run away without a crash, against these usual `sizes`."""
    return has_run_away(task, sizes, tally.last_states, tally.late_saturation) & ~tally.ended


def fates_of(runs: Runs, sizes: Array) -> Fates:
    """Judge finished runs against these usual `sizes`. Those that ran away need no twin."""
    gone = runs.tally.ended | running_away(runs.task, runs.tally, sizes)
    if not may_not_settle(runs.task, bool(runs.tally.saturated.any())):
        return Fates(gone, unsettled=np.zeros_like(gone), is_unfinished=np.zeros_like(gone))
    fails, is_unfinished = judge_settling(runs, runs.noisy._replace(crashed=gone), can_wait=True)
    return Fates(gone, fails & ~gone, is_unfinished)


class Losses(NamedTuple):
    """How many of an evaluation's episodes lose the plant without a crash."""

    runaways: int
    unsettled: int = 0
    """How many of the first `judged` episodes do not settle."""
    judged: int = 0
    unjudged: str | None = None
    """The error that kept the episodes from going on, so that settling is not known."""


class EpisodeJudge:
    """Gathers how one policy's episodes of a task end, and then counts its `Losses`."""

    def __init__(self, policy: Policy, task: Task) -> None:
        self._policy = policy
        self._task = task_for(policy, task)
        self._saturated = False
        self._suspects: list[tuple[Array, Array]] = []  # last states, and their late saturation
        self.endings: list[Ending] = []
        """How the first episodes spent their last quarter, batch by batch, if they were watched."""

    def add(self, tally: Tally) -> None:
        self._saturated |= bool(tally.saturated.any())
        is_far = running_away(self._task, tally, usual_sizes(self._task))
        if is_far.any():
            self._suspects.append((tally.last_states[:, is_far], tally.late_saturation[is_far]))

    def losses(self, horizon: int, first_seed: int) -> Losses:
        """Count the losses. If the watched episodes may fail to settle, they are played on."""
        task = self._task
        sizes = usual_sizes(task)
        is_long_enough = horizon >= THRESHOLDS.fewest_steps
        if not (self.endings and is_long_enough and may_not_settle(task, self._saturated)):
            return Losses(self._runaways(sizes))
        ending = Ending(*(np.hstack(parts) for parts in zip(*self.endings, strict=True)))
        judged = len(ending.crashed)
        runs = _Replay(self._policy, task, horizon, episode_keys(first_seed, judged))
        try:
            if self._suspects and not isinstance(task.plant, LinearPlant):
                sizes = _explaining_sizes(runs, ending, sizes)
            fails, _ = judge_settling(runs, ending, can_wait=False)
        except _CannotContinueError as error:
            return Losses(self._runaways(sizes), unjudged=str(error))
        return Losses(self._runaways(sizes), int(fails.sum()), judged)

    def _runaways(self, sizes: Array) -> int:
        return sum(int(has_run_away(self._task, sizes, *batch).sum()) for batch in self._suspects)


def _explaining_sizes(runs: Runs, ending: Ending, sizes: Array) -> Array:
    """The usual `sizes`, widened by a nonlinear plant's own noise if that explains the `ending`."""
    wider = with_nonlinear_noise(runs, sizes)
    is_near = (ending.levels <= THRESHOLDS.far_when_stuck * wider[:, None]).all()
    is_much_wider = (wider > THRESHOLDS.unlike * sizes).any()
    return np.maximum(wider, sizes) if is_near and is_much_wider else sizes


class _CannotContinueError(Exception):
    """A user's policy, plant or network failed past the end of an episode, or in a twin."""


class _Replay(Runs):
    """Scored episodes, played again. A failure of a user's code here must not undo their score."""

    def advance(self, steps: int) -> Tally:
        try:
            return super().advance(steps)
        except Exception as error:
            raise _CannotContinueError(f"{type(error).__name__}: {error}") from error
