"""How controllers follow a set-point: their gains act on the deviations from its steady state.

All else that a controller does, such as filtering, clipping and remembering what it has sent, stays
in the true states and inputs. So nothing in its memory is outdated when the set-point changes.
"""

from typing import NamedTuple

import numpy as np

from ncs_gym.checks import Array, InputError
from ncs_gym.loop.observation import OBSERVATION, SETPOINT
from ncs_gym.loop.task import Task
from ncs_gym.policies.transforms import Transform


class Target(NamedTuple):
    """The steady state of each episode's set-point, as columns. Without set-points it is zero."""

    states: Array
    actions: Array
    is_zero: bool = False
    """True for a task without set-points, whose controllers then skip the arithmetic."""

    @classmethod
    def of(cls, task: Task, points: Array) -> "Target":
        """The target whose steady states are the columns [xᵣ, uᵣ] of `points`, in SI units."""
        return cls(points[: task.states], points[task.states :] / task.input_unit[:, None])

    @classmethod
    def shown_in(cls, task: Task, observations: Array) -> "Target":
        """The targets of the set-points in columns of the task's observations."""
        if task.tracking is None:
            batch = observations.shape[1]
            return cls(np.zeros((task.states, batch)), np.zeros((task.inputs, batch)), is_zero=True)
        points = task.tracking.steady_states.of(observations[task.observation_layout[SETPOINT]])
        if np.isnan(points).any():
            raise InputError(
                "the observation ends with a set-point that has no steady state in the "
                "controller's model: make the controller for the env that it acts in"
            )
        return cls.of(task, points)

    def deviations(self, columns: Array) -> Array:
        """The `columns` less the target. Each holds a state, and then any number of entries."""
        if self.is_zero:
            return columns
        entries = (len(columns) - len(self.states)) // len(self.actions)
        return columns - np.vstack([self.states, np.tile(self.actions, (entries, 1))])

    def added_to(self, entries: Array) -> Array:
        """The actions whose deviations from the target are these `entries`."""
        if self.is_zero:
            return entries
        return entries + np.tile(self.actions, (len(entries) // len(self.actions), 1))

    def of_episodes(self, episodes: Array) -> "Target":
        return Target(self.states[:, episodes], self.actions[:, episodes])


class StateError(Transform):
    """Turns the observation of a task without a network into x − xᵣ."""

    def __init__(self, task: Task) -> None:
        self._task = task

    def observation(self, inner: Array, steps: Array) -> Array:
        target = Target.shown_in(self._task, inner.T.astype(np.float64))
        return inner[:, self._task.observation_layout[OBSERVATION]] - target.states.T
