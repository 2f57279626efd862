"""The one rule for when a run has lost the plant. It depends on no unit and on no state limit."""

import functools

import numpy as np
import scipy.linalg

from ncs_gym.checks import Array
from ncs_gym.loop.task import Task
from ncs_gym.networks.models import Network
from ncs_gym.plants.plant import LinearPlant, spectral_radius

FAR, FAR_WHEN_SATURATED = 100.0, 10.0  # times a state's usual size
_LONGEST_COAST, _DOUBLINGS = 200, 14


@functools.lru_cache(maxsize=4)
def usual_sizes(task: Task) -> Array:
    """For each state, its size under LQR with no limit, if the network's delay were constant.

    That is the larger of its start's peak and its noise's spread. It is infinite for a state that
    nothing moves.
    """
    A, B = task.plant.A, task.plant.B
    links = [task.network, *([task.sensor.network] if task.sensor else [])]
    start, noise = first_moments(task), task.noise_cov
    peak, unseen, pushed = start.diagonal(), np.zeros(A.shape), np.zeros(len(A))
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(min(sum(map(_typical_age, links)), _LONGEST_COAST)):
            start, unseen, noise = A @ start @ A.T, unseen + noise, A @ noise @ A.T
            pushed = A @ pushed + B @ task.default_input
            peak = np.fmax(peak, start.diagonal())
        closed = loop_sizes(A - B @ task.lqr_gain, start + np.outer(pushed, pushed), noise)
        sizes = np.sqrt(np.fmax(peak, closed**2) + unseen.diagonal())
    return np.where(sizes > 0, sizes, np.inf)


def first_moments(task: Task) -> Array:
    """E[x xᵀ] at the start, widened by the error that the sensor's noise stands for."""
    moments = np.outer(task.initial_state, task.initial_state) + task.initial_cov
    if task.sensor is None:
        return moments
    units = task.units.states
    error = units[:, None] * np.linalg.pinv(task.sensor.C * units) * task.sensor.noise_std
    return moments + error @ error.T


def loop_sizes(step: Array, start: Array, noise: Array) -> Array:
    """The largest root mean square of each state of z ← step·z + noise, at the steps 1, 2, 4, …"""
    peak = start.diagonal()
    for _ in range(_DOUBLINGS):
        peak = np.fmax(peak, (step @ start @ step.T + noise).diagonal())
        step, noise = step @ step, noise + step @ noise @ step.T
    return np.sqrt(peak)


def _typical_age(network: Network) -> int:
    arrived = np.cumsum(network.delay_law)
    if not arrived[-1]:
        return 0
    return int(arrived.searchsorted(arrived[-1] / 2) + 1 / arrived[-1] - 1 + 1e-9)


def has_run_away(task: Task, sizes: Array, states: Array, saturation: Array) -> Array:
    """For runs that end in these `states` (n, runs), with the input at its limit in the share
    `saturation` of their last quarter."""
    excursion = (np.abs(states) / sizes[:, None]).max(axis=0)
    stuck = (saturation > 0.5) & (spectral_radius(task.plant.A) >= 1 - 1e-12)
    far = ~(excursion <= np.where(stuck, FAR_WHEN_SATURATED, FAR))
    return far | _past_return(task, states)


def _past_return(task: Task, states: Array) -> Array:
    """Whether an unstable mode grows by more in a step than any input can take off it."""
    if not isinstance(task.plant, LinearPlant):
        return np.zeros(states.shape[1], bool)
    poles, left = scipy.linalg.eig(task.plant.A, left=True, right=False)
    growing = np.abs(poles) > 1 + 1e-7
    modes, growth = left.conj().T[growing], np.abs(poles[growing])[:, None] - 1
    most = np.abs(modes @ task.plant.B) @ task.max_input
    return (growth * np.abs(modes @ states) > most[:, None]).any(axis=0)
