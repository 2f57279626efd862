"""The optimal packet, from Riccati equations coupled over the previous age.

After Fischer, Hekler, Dolgov and Hanebeck, arXiv:1211.3020.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ncs_gym.checks import Array, InputError
from ncs_gym.loop.task import EPISODE_STEPS, Task
from ncs_gym.plants.plant import spectral_radius
from ncs_gym.theory.age import age_transitions
from ncs_gym.theory.augmented import AgeModel, TooLargeError
from ncs_gym.theory.kalman import expected_error_covariances, least_error_covariances
from ncs_gym.theory.laws import AgeGains, first_augmented_state
from ncs_gym.theory.moments import check_horizon, start_moments

_MAX_GAIN_NUMBERS = 50_000_000
_SETTLED = 1e-11


class NotStabilisableError(InputError):
    """No controller makes this loop mean-square stable.

    Examples:
        >>> lossy = {"delays": 0, "loss": 0.5}
        >>> env = gym.make("NetworkedLinear-v0", A=2, B=1, network=lossy, sequence_length=2)
        >>> ncs_gym.theory.stationary_gains(env.unwrapped.task)
        Traceback (most recent call last):
        ncs_gym.theory.riccati.NotStabilisableError: with packets of 2 entries no controller is ...
    """


def outages_defeat_control(task: Task, miss_probability: float) -> bool:
    """Whether the plant outgrows outages that go on each step with this probability."""
    return miss_probability * spectral_radius(task.plant.A) ** 2 >= 1


def bearable_loss(task: Task) -> float:
    """The independent loss beyond which no controller and no packet length holds the plant."""
    return 1 / max(spectral_radius(task.plant.A), 1.0) ** 2


class BackwardStep(NamedTuple):
    """One matrix for each previous age."""

    gains: Array
    values: Array
    """The cost to go is [ψ, 1]ᵀ values [ψ, 1]."""
    compliance: Array
    """The inverse curvature: leaving the optimal U by δ costs δᵀ compliance⁻¹ δ."""
    savings: Array
    """What the optimal U saves against U = 0. An error e in ψ costs eᵀ savings e."""


def backward_step(model: AgeModel, values: Array, costs: Array | float) -> BackwardStep:
    """The optimum with one more step to go, at these costs of the step."""
    size = model.size
    joint = np.tensordot(model.transitions, model.pull(values) + costs, 1)
    compliance = _invert_scaled(joint[:, size:, size:])
    gains = -compliance @ joint[:, size:, :size]
    savings = -joint[:, :size, size:] @ gains
    values = joint[:, :size, :size] - savings
    return BackwardStep(gains, (values + values.swapaxes(1, 2)) / 2, compliance, savings)


def backward_steps(task: Task, chain: Array | None = None) -> Iterator[BackwardStep]:
    """The solutions for 1, 2, … remaining steps."""
    model, n = AgeModel(task, chain), task.states
    values = np.zeros((len(model.transitions), model.size, model.size))
    while True:
        values = values.copy()
        values[:, -1, -1] += np.tensordot(values[:, :n, :n], task.noise_cov, 2)
        step = backward_step(model, values, model.costs)
        values = step.values
        yield step


def _invert_scaled(hessians: Array) -> Array:
    """Entries that rarely act have tiny rows, so equilibrate; those that never act get gain 0."""
    diagonal = np.diagonal(hessians, axis1=1, axis2=2)
    acts = diagonal > 1e-250
    scale = (acts / np.sqrt(np.where(acts, diagonal, 1.0)))[:, :, None]
    scaled = hessians * scale * scale.swapaxes(1, 2)
    entries = np.arange(diagonal.shape[1])
    scaled[:, entries, entries] = 1 + 1e-14
    return scale * np.linalg.inv(scaled) * scale.swapaxes(1, 2)


def settled(values: Array, before: Array) -> bool:
    """Each entry counts against its own row and column, so units do not matter."""
    sizes = np.sqrt(np.abs(np.diagonal(values, axis1=1, axis2=2)).max(axis=0))
    # The constant's own entry gathers the noise's cost, and grows for ever.
    change = np.abs(values[:, :-1] - before[:, :-1]).max(axis=0)
    return bool((change <= _SETTLED * np.outer(sizes[:-1], sizes)).all())


def first_gains(task: Task, chain: Array, horizon: int) -> AgeGains:
    """The gains of the first of `horizon` steps, or of fewer if their cost would overflow."""
    for step in itertools.islice(backward_steps(task, chain), horizon):
        if not np.abs(step.values).max() < 1e100:
            break
    return AgeGains(step.gains[None])


def _finite_steps(task: Task, horizon: int) -> Iterator[BackwardStep]:
    for step in itertools.islice(backward_steps(task), check_horizon(horizon)):
        if not np.abs(step.values).max() < 1e100:
            raise NotStabilisableError(
                f"with packets of {task.sequence_length} entries no controller is stable, and the "
                f"cost over {horizon:,} steps overflows. Use longer packets or a better network"
            )
        yield step


def finite_horizon_solution(task: Task, horizon: int) -> tuple[AgeGains, Array]:
    """`finite_horizon_gains`, and the `BackwardStep.compliance` of each of its tables."""
    tables, compliances, before = [], [], None
    for gains, values, compliance, _ in _finite_steps(task, horizon):
        tables.append(gains)
        compliances.append(compliance)
        if before is not None and settled(values, before):
            break
        if len(tables) * gains.size > _MAX_GAIN_NUMBERS:
            raise TooLargeError(
                f"the gains for {horizon:,} steps pass the limit of {_MAX_GAIN_NUMBERS:,} numbers: "
                "use shorter packets or episodes, or the stationary 'optimal'"
            )
        before = values
    return AgeGains(np.array(tables), horizon), np.array(compliances)


def finite_horizon_gains(task: Task, horizon: int = EPISODE_STEPS) -> AgeGains:
    """Compute the gains with the least expected cost over one episode, if the last age is known.

    Args:
        task: The plant, costs and network of an env, which is `env.unwrapped.task`.
        horizon: The steps of an episode.

    Returns:
        A gain for each step and previous age.

    Raises:
        TooLargeError: If the packets or the episode are too long for the calculation.

    Examples:
        >>> task = gym.make("NetworkedPendulum-v0", sequence_length=6).unwrapped.task
        >>> gains = ncs_gym.theory.finite_horizon_gains(task, 20)
        >>> cost = ncs_gym.theory.closed_loop(task, gains).episode_cost(20)
        >>> round(cost / ncs_gym.theory.cost_floor(task, 20), 6)
        1.0
    """
    return finite_horizon_solution(task, horizon)[0]


def cost_floor(task: Task, horizon: int = EPISODE_STEPS) -> float:
    """Compute the floor: the least expected cost of an episode, for any policy on the linear model.

    It takes delays to be independent. With a sensor link, the estimate's error adds to it.

    Args:
        task: The plant, costs and network of an env, which is `env.unwrapped.task`.
        horizon: The steps of an episode.

    Returns:
        That cost.

    Raises:
        TooLargeError: If the packets are too long for the calculation.

    Examples:
        >>> round(ncs_gym.theory.cost_floor(gym.make("NetworkedPendulum-v0").unwrapped.task))
        344
    """
    n, prices = task.states, []
    for step in _finite_steps(task, horizon):
        first = step.values[task.first_age]
        if task.sensor:
            prices.append(step.savings[:, :n, :n].copy())
    floor = float(np.vdot(first, start_moments(task, first_augmented_state(task))))
    if task.sensor is None:
        return floor
    chain = age_transitions(task.network.delay_law, task.packets.reach)
    previous_age, weights = np.eye(len(chain))[task.first_age], []
    for price in prices[::-1]:
        weights.append(np.tensordot(previous_age, price, 1))
        previous_age = previous_age @ chain
    # A sample misses the rare long outages that carry the cost near the critical loss.
    errors = expected_error_covariances(task, horizon), least_error_covariances(task, horizon)
    return floor + max(float(np.vdot(weights, list(own))) for own in errors)
