"""A state's *usual size*: its size under good control, against which runs are measured."""

import functools

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.controllers.compensator import Compensator
from ncs_gym.loop.task import Task
from ncs_gym.networks.models import Network
from ncs_gym.plants.plant import UNIT_CIRCLE, lqr, spectral_radius

_LONGEST_COAST = 200  # steps without feedback
_DOUBLINGS = 14
_DAMPED_RADIUS = 0.999


@functools.lru_cache(maxsize=4)
def usual_sizes(task: Task) -> Array:
    """For each state, its size under LQR with no limit, if the network's delay were constant.

    That is the larger of its start's peak and its noise's spread, where a change of the set-point
    counts as a start. It is infinite for a state that nothing moves.
    """
    A, B = task.plant.A, task.plant.B
    coast = _typical_age(task.network)
    if task.sensor:
        coast += _typical_age(task.sensor.network)

    # Second moments, as they grow while the plant coasts through the delay.
    start = _first_moments(task)
    noise = task.noise_cov
    unseen_noise = np.zeros(A.shape)  # what has come too recently for the controller to answer
    default_response = np.zeros((len(A), 1))
    pushes = _steady_pushes(task)
    peak = start.diagonal()
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(min(coast, _LONGEST_COAST)):
            start = A @ start @ A.T
            unseen_noise = unseen_noise + noise
            noise = A @ noise @ A.T
            default_response = A @ default_response + B @ pushes
            peak = np.fmax(peak, start.diagonal())
        after_coast = start + default_response @ default_response.T
        closed_loop = usual_loop(task)
        under_lqr = _loop_sizes(closed_loop, after_coast, noise)
        for push in pushes.T:
            peak = np.fmax(peak, _outage_peaks(task, push) ** 2)
        peak = np.fmax(peak, _load_peaks(task, closed_loop) ** 2)
        sizes = np.sqrt(np.fmax(peak, under_lqr**2) + unseen_noise.diagonal())
    return np.where(sizes > 0, sizes, np.inf)


def _extremes(values: Array) -> Array:
    """The columns in which some row is at its least or its greatest."""
    return values[:, np.union1d(values.argmin(axis=1), values.argmax(axis=1))]


def _steady_pushes(task: Task) -> Array:
    """By how much the default input misses the one that would hold the plant, as columns."""
    pushes = task.default_input[:, None]
    if task.tracking:
        pushes = pushes - _extremes(task.tracking.targets.values[task.states :])
    if task.loads:
        pushes = np.hstack([pushes, _extremes(task.loads.values)])
    return pushes


def _outage_peaks(task: Task, push: Array) -> Array:
    """How far a push takes a stable plant in an outage, from which it comes back."""
    A, B = task.plant.A, task.plant.B
    peaks = state = np.zeros(task.states)
    if push.any() and spectral_radius(A) < UNIT_CIRCLE:
        for _ in range(_LONGEST_COAST):
            state = A @ state + B @ push
            peaks = np.maximum(peaks, np.abs(state))
    return peaks


def _load_peaks(task: Task, step: Array) -> Array:
    """How far the loads take the plant in a stable loop, whose first states are the plant's."""
    if task.loads is None:
        return np.zeros(task.states)
    pushes = task.plant.B @ _extremes(task.loads.values)
    states = np.pad(pushes, ((0, len(step) - task.states), (0, 0)))
    peaks = np.abs(states)
    for _ in range(_DOUBLINGS):  # at the steps 2, 4, 8, …
        states = states + step @ states
        step = step @ step
        peaks = np.fmax(peaks, np.abs(states))
    return peaks[: task.states].max(axis=1)


def usual_loop(task: Task) -> Array:
    """The matrix A − B K of the LQR. A plant that LQR cannot stabilise is first damped a little."""
    A, B = task.plant.A, task.plant.B
    if task.has_lqr:
        return A - B @ task.lqr_gain
    damping = _DAMPED_RADIUS / max(spectral_radius(A), 1.0)
    K, _ = lqr(damping * A, damping * B, task.Q, task.R)
    return damping * (A - B @ K)


def _first_moments(task: Task) -> Array:
    """E[x xᵀ] at the start, widened by the set-point's jumps and by the sensor's noise."""
    moments = np.outer(task.initial_state, task.initial_state) + task.initial_cov
    if task.tracking and len(task.tracking.targets.steps):
        jumps = _extremes(task.tracking.targets.jumps[: task.states])
        moments = moments + jumps @ jumps.T
    if task.sensor is None:
        return moments
    units = task.units.states
    error = units[:, None] * np.linalg.pinv(task.sensor.C * units) * task.sensor.noise_std
    return moments + error @ error.T


def _loop_sizes(step: Array, start: Array, noise: Array) -> Array:
    """The largest root mean square of each state of z ← step·z + noise, at the steps 1, 2, 4, …"""
    peak = start.diagonal()
    for _ in range(_DOUBLINGS):
        peak = np.fmax(peak, (step @ start @ step.T + noise).diagonal())
        noise = noise + step @ noise @ step.T
        step = step @ step
    return np.sqrt(peak)


def _typical_age(network: Network) -> int:
    """The median delay, plus the mean number of losses in a row. It is 0 if nothing arrives."""
    arrived_by = np.cumsum(network.delay_law)
    arriving = arrived_by[-1]
    if not arriving:
        return 0
    median_delay = arrived_by.searchsorted(arriving / 2)
    return int(median_delay + 1 / arriving - 1 + 1e-9)


def sizes_under(compensator: Compensator) -> Array:
    """The plant's states' sizes in this controller's loop without a network, if that is stable."""
    task = compensator.task
    A, B, _, D = compensator.system
    start = np.pad(_first_moments(task), (0, len(A)))
    noise = np.pad(task.noise_cov, (0, len(A)))
    if task.sensor:
        sensor_noise_effect = np.vstack([task.plant.B @ D, B]) * task.sensor.noise_std
        noise += sensor_noise_effect @ sensor_noise_effect.T
    sizes = _loop_sizes(compensator.ideal_step, start, noise)[: task.states]
    return np.fmax(sizes, _load_peaks(task, compensator.ideal_step))
