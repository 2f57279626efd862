"""The optimal packet, from Riccati equations coupled over the previous age.

After Fischer, Hekler, Dolgov and Hanebeck, arXiv:1211.3020.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ncs_gym.checks import Array, InputError
from ncs_gym.loop.cases import check_has_exact_costs
from ncs_gym.loop.task import EPISODE_STEPS, Task
from ncs_gym.plants.plant import spectral_radius
from ncs_gym.theory.age import age_transitions
from ncs_gym.theory.augmented import AgeModel, TooLargeError
from ncs_gym.theory.kalman import expected_error_covariances, least_error_covariances
from ncs_gym.theory.laws import AgeGains, first_augmented_state
from ncs_gym.theory.moments import check_horizon, start_moments

_MAX_GAIN_NUMBERS = 50_000_000
_SETTLED = 1e-11  # the relative change of the values in a step
_LARGEST_VALUE = 1e100
_NEVER_ACTS = 1e-250  # the curvature at or below which an entry is left out
_RIDGE = 1e-14  # keeps an equilibrated Hessian invertible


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
    """One step of the Riccati recursion. Each field has a matrix for each previous age."""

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
    # The cost to go on [ψ, 1, U], in which U starts at `size`.
    joint = np.tensordot(model.transitions, model.pull(values) + costs, 1)
    compliance = _invert_scaled(joint[:, size:, size:])
    gains = -compliance @ joint[:, size:, :size]
    savings = -joint[:, :size, size:] @ gains
    values = joint[:, :size, :size] - savings
    values = (values + values.swapaxes(1, 2)) / 2
    return BackwardStep(gains=gains, values=values, compliance=compliance, savings=savings)


def backward_steps(task: Task, chain: Array | None = None) -> Iterator[BackwardStep]:
    """The solutions for 1, 2, … remaining steps."""
    model = AgeModel(task, chain)
    n = task.states
    values = model.zeros()
    while True:
        values = values.copy()
        values[:, -1, -1] += np.tensordot(values[:, :n, :n], task.noise_cov, 2)
        step = backward_step(model, values, model.costs)
        values = step.values
        yield step


def _invert_scaled(hessians: Array) -> Array:
    """The Hessians' inverses, in which entries that never act get gain 0."""
    # Entries that rarely act have tiny rows, so equilibrate.
    diagonal = np.diagonal(hessians, axis1=1, axis2=2)
    acts = diagonal > _NEVER_ACTS
    scale = (acts / np.sqrt(np.where(acts, diagonal, 1.0)))[:, :, None]
    scaled = hessians * scale * scale.swapaxes(1, 2)
    entries = np.arange(diagonal.shape[1])
    scaled[:, entries, entries] = 1 + _RIDGE
    return scale * np.linalg.inv(scaled) * scale.swapaxes(1, 2)


def overflows(values: Array) -> bool:
    """Whether any value is too large to go on with, or is NaN."""
    return not np.abs(values).max() < _LARGEST_VALUE


def settled(values: Array, previous: Array) -> bool:
    """Whether the values have converged, each relative to its row and column, so in any units."""
    sizes = np.sqrt(np.abs(np.diagonal(values, axis1=1, axis2=2)).max(axis=0))
    # The constant's own entry gathers the noise's cost, and grows for ever.
    change = np.abs(values[:, :-1] - previous[:, :-1]).max(axis=0)
    return bool((change <= _SETTLED * np.outer(sizes[:-1], sizes)).all())


def first_gains(task: Task, chain: Array, horizon: int) -> AgeGains:
    """The gains of the first of `horizon` steps, or of fewer if their cost would overflow."""
    for step in itertools.islice(backward_steps(task, chain), horizon):
        if overflows(step.values):
            break
    return AgeGains(step.gains[None])


def _finite_steps(task: Task, horizon: int) -> Iterator[BackwardStep]:
    for step in itertools.islice(backward_steps(task), check_horizon(horizon)):
        if overflows(step.values):
            raise NotStabilisableError(
                f"with packets of {task.sequence_length} entries no controller is stable, and the "
                f"cost over {horizon:,} steps overflows. Use longer packets or a better network"
            )
        yield step


def finite_horizon_solution(task: Task, horizon: int) -> tuple[AgeGains, Array]:
    """`finite_horizon_gains`, and the `BackwardStep.compliance` of each of its tables."""
    tables = []
    compliances = []
    previous_values = None
    for step in _finite_steps(task, horizon):
        tables.append(step.gains)
        compliances.append(step.compliance)
        if previous_values is not None and settled(step.values, previous_values):
            break
        if len(tables) * step.gains.size > _MAX_GAIN_NUMBERS:
            raise TooLargeError(
                f"the gains for {horizon:,} steps pass the limit of {_MAX_GAIN_NUMBERS:,} numbers: "
                "use shorter packets or episodes, or the stationary 'optimal'"
            )
        previous_values = step.values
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
    gains, _ = finite_horizon_solution(task, horizon)
    return gains


def cost_floor(task: Task, horizon: int = EPISODE_STEPS) -> float:
    """Compute the floor: the least expected cost of an episode, for any policy on the linear model.

    It takes delays to be independent. With a sensor link, the estimate's error adds to it.

    Args:
        task: The plant, costs and network of an env, which is `env.unwrapped.task`.
        horizon: The steps of an episode.

    Returns:
        The floor for an episode of `horizon` steps.

    Raises:
        InputError: With `setpoints`, `loads`, `vary` or `one_of`.
        TooLargeError: If the packets are too long for the calculation.

    Examples:
        >>> round(ncs_gym.theory.cost_floor(gym.make("NetworkedPendulum-v0").unwrapped.task))
        344
    """
    check_has_exact_costs(task)
    n = task.states
    error_prices = []
    for step in _finite_steps(task, horizon):
        if task.sensor is not None:
            error_prices.append(step.savings[:, :n, :n].copy())
    # The recursion runs backwards, so it has ended at the episode's first step.
    first_values = step.values[task.first_age]
    floor = float(np.vdot(first_values, start_moments(task, first_augmented_state(task))))
    if task.sensor is None:
        return floor
    return floor + _estimation_cost(task, error_prices[::-1])


def _estimation_cost(task: Task, error_prices: list[Array]) -> float:
    """The sum of E[eᵀ Γ e] over an episode, given Γ for each step and previous age."""
    chain = age_transitions(task.network.delay_law, task.packets.reach)
    previous_age_law = np.eye(len(chain))[task.first_age]
    mean_prices = []
    for prices in error_prices:
        mean_prices.append(np.tensordot(previous_age_law, prices, 1))
        previous_age_law = previous_age_law @ chain
    horizon = len(error_prices)
    expected = float(np.vdot(mean_prices, list(expected_error_covariances(task, horizon))))
    least = float(np.vdot(mean_prices, list(least_error_covariances(task, horizon))))
    # A sample misses the rare long outages that carry the cost near the critical loss.
    return max(expected, least)
