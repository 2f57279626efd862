"""The optimal packet, from Riccati equations coupled over the previous age.

After Fischer, Hekler, Dolgov and Hanebeck, arXiv:1211.3020.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ncs_gym.checks import Array, InputError
from ncs_gym.system.plant import spectral_radius
from ncs_gym.system.task import EPISODE_STEPS, Task
from ncs_gym.theory.age import late_probabilities
from ncs_gym.theory.augmented import AgeModel, TooLargeError
from ncs_gym.theory.laws import AgeGains, first_augmented_state
from ncs_gym.theory.moments import check_horizon, start_moments

_MAX_ITERATIONS = 20_000
_MAX_WORK = 4e9  # iterations × numbers in the value matrices
_MAX_GAIN_NUMBERS = 50_000_000
_SETTLED = 1e-11
_DIVERGED = 1e18


class NotStabilisableError(InputError):
    """No controller makes this loop mean-square stable."""


def outages_defeat_control(task: Task, miss_probability: float) -> bool:
    """Whether the plant outgrows outages that go on each step with this probability."""
    return miss_probability * spectral_radius(task.plant.A) ** 2 >= 1


class BackwardStep(NamedTuple):
    """One matrix for each previous age."""

    gains: Array
    values: Array
    """The cost to go is [ψ, 1]ᵀ values [ψ, 1]."""
    compliance: Array
    """The inverse curvature: leaving the optimal U by δ costs δᵀ compliance⁻¹ δ."""


def _backward_steps(task: Task) -> Iterator[BackwardStep]:
    """The solutions for 1, 2, … remaining steps."""
    model, n = AgeModel(task), task.states
    size = model.size
    values = np.zeros((len(model.transitions), size, size))
    while True:
        values = values.copy()
        values[:, -1, -1] += np.tensordot(values[:, :n, :n], task.noise_cov, 2)
        joint = np.tensordot(model.transitions, model.pull(values) + model.costs, 1)
        compliance = _invert_scaled(joint[:, size:, size:])
        gains = -compliance @ joint[:, size:, :size]
        values = joint[:, :size, :size] + joint[:, :size, size:] @ gains
        values = (values + values.swapaxes(1, 2)) / 2
        yield BackwardStep(gains, values, compliance)


def _invert_scaled(hessians: Array) -> Array:
    """Entries that rarely act have tiny rows, so equilibrate; those that never act get gain 0."""
    diagonal = np.diagonal(hessians, axis1=1, axis2=2)
    acts = diagonal > 1e-250
    scale = (acts / np.sqrt(np.where(acts, diagonal, 1.0)))[:, :, None]
    scaled = hessians * scale * scale.swapaxes(1, 2)
    entries = np.arange(diagonal.shape[1])
    scaled[:, entries, entries] = 1 + 1e-14
    return scale * np.linalg.inv(scaled) * scale.swapaxes(1, 2)


def _settled(values: Array, before: Array) -> bool:
    # The constant's own entry gathers the noise's cost, and grows for ever.
    change = np.abs(values[:, :-1] - before[:, :-1]).max()
    return bool(change <= _SETTLED * np.abs(values[:, :-1]).max())


def stationary_gains(task: Task) -> AgeGains:
    """The gains with the least long-run cost, for a controller that knows the previous age."""
    hint = "Use longer packets or a better network"
    miss = late_probabilities(task.network.delay_law, task.sequence_length)[-1]
    if outages_defeat_control(task, miss):
        raise NotStabilisableError(
            f"no controller can stabilise this loop: {miss:.1%} of packets are lost or too late "
            f"for all {task.sequence_length} entries, and the plant outgrows the gaps. {hint}"
        )
    steps = _backward_steps(task)
    before = next(steps).values
    # Steps of the plant alone, times the dearest input that could answer them.
    unit = task.dt * (np.trace(task.Q) + np.trace(task.R) / max(np.sum(task.plant.B**2), 1e-100))
    most = min(_MAX_ITERATIONS, int(_MAX_WORK / before.size))
    for gains, values, _ in itertools.islice(steps, most):
        if _settled(values, before):
            return AgeGains(gains[None])
        if not np.abs(values[:, : task.states, : task.states]).max() < _DIVERGED * unit:
            raise NotStabilisableError(
                f"no controller can stabilise this loop: its least cost grows without bound. {hint}"
            )
        before = values
    raise NotStabilisableError(
        f"the least cost still grows after {most:,} steps: no controller can stabilise this loop, "
        f"or only on the very edge. {hint}"
    )


def _finite_steps(task: Task, horizon: int) -> Iterator[BackwardStep]:
    for step in itertools.islice(_backward_steps(task), check_horizon(horizon)):
        if not np.abs(step.values).max() < 1e100:
            raise NotStabilisableError(
                f"no controller can stabilise this loop, and its cost over {horizon:,} steps "
                "overflows. Use longer packets or a better network"
            )
        yield step


def finite_horizon_solution(task: Task, horizon: int) -> tuple[AgeGains, Array]:
    """`finite_horizon_gains`, and the `BackwardStep.compliance` of each of its tables."""
    tables, compliances, before = [], [], None
    for gains, values, compliance in _finite_steps(task, horizon):
        tables.append(gains)
        compliances.append(compliance)
        if before is not None and _settled(values, before):
            break
        if len(tables) * gains.size > _MAX_GAIN_NUMBERS:
            raise TooLargeError(
                f"the gains for {horizon:,} steps pass the limit of {_MAX_GAIN_NUMBERS:,} numbers: "
                "use shorter packets or episodes, or the stationary 'optimal'"
            )
        before = values
    return AgeGains(np.array(tables), horizon), np.array(compliances)


def finite_horizon_gains(task: Task, horizon: int = EPISODE_STEPS) -> AgeGains:
    """The gains with the least expected cost over exactly `horizon` steps."""
    return finite_horizon_solution(task, horizon)[0]


def cost_floor(task: Task, horizon: int = EPISODE_STEPS) -> float:
    """The least expected cost of an episode that any policy can reach on the linear model."""
    for step in _finite_steps(task, horizon):
        first = step.values[task.first_age]
    return float(np.vdot(first, start_moments(task, first_augmented_state(task))))
