"""Finds the runs that end far from their target, though they have not crashed."""

import numpy as np
import scipy.linalg

from ncs_gym.checks import Array
from ncs_gym.loop.task import Task
from ncs_gym.plants.plant import UNIT_CIRCLE, LinearPlant, spectral_radius
from ncs_gym.survival.thresholds import THRESHOLDS


def has_run_away(task: Task, sizes: Array, states: Array, saturation: Array) -> Array:
    """Whether each run ends far from its target, or where no input can bring it back.

    The runs end in these `states` (n, runs), measured from the set-point's, with the input at its
    limit in the share `saturation` of their last quarter. `sizes` are the usual ones.
    """
    excursion = (np.abs(states) / sizes[:, None]).max(axis=0)
    needs_control = spectral_radius(task.plant.A) >= UNIT_CIRCLE
    stuck = (saturation > THRESHOLDS.mostly) & needs_control
    allowed = np.where(stuck, THRESHOLDS.far_when_stuck, THRESHOLDS.far)
    far = ~(excursion <= allowed)  # NaN is far too
    return far | _past_return(task, states)


def _past_return(task: Task, states: Array) -> Array:
    """Whether an unstable mode grows by more in a step than any input can take off it."""
    if not isinstance(task.plant, LinearPlant) or task.variation:
        return np.zeros(states.shape[1], bool)
    poles, left_vectors = scipy.linalg.eig(task.plant.A, left=True, right=False)
    growing = np.abs(poles) > 1 + 1e-7
    modes = left_vectors.conj().T[growing]
    growth_rates = np.abs(poles[growing])[:, None] - 1
    largest_input = task.input_unit
    if task.tracking:
        largest_input = largest_input + abs(task.tracking.targets.values[task.states :]).max(axis=1)
    if task.loads:
        largest_input = largest_input + abs(task.loads.values).max(axis=1)
    strongest_push = np.abs(modes @ task.plant.B) @ largest_input
    return (growth_rates * np.abs(modes @ states) > strongest_push[:, None]).any(axis=0)
