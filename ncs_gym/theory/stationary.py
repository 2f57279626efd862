"""The fixed point of the coupled Riccati equations, by policy iteration.

Its work does not grow with the plant's time constant, as that of value iteration does.
"""

import contextlib
import itertools

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.loop.task import Task
from ncs_gym.plants.balance import correlations
from ncs_gym.plants.plant import unreached_pole
from ncs_gym.theory.age import age_transitions
from ncs_gym.theory.augmented import AgeModel
from ncs_gym.theory.laws import AgeGains, loop_units
from ncs_gym.theory.riccati import (
    NotStabilisableError,
    backward_step,
    backward_steps,
    outages_defeat_control,
    overflows,
    settled,
)
from ncs_gym.theory.stability import MomentMap, UndecidedError

_HINT = "Use longer packets or a better network"

_MOST_POLICY_STEPS = 40
_MOST_DISCOUNTS = 60
_MOST_VALUE_STEPS = 20_000
_MOST_VALUE_WORK = 4e9  # steps × numbers in the value matrices

_FINAL_TOLERANCE = 1e-9
_ROUGH_TOLERANCE = 1e-3  # for what is only a step on the way
_COST_TOLERANCE = 1e-7
_GROWTH_TOLERANCE = 0.01  # of the radius's distance from 1
_DISCOUNT_STEP = 0.9  # of the way to the discount under which the gains would be unstable


def unweighed_pole(task: Task) -> complex | None:
    """An eigenvalue on or outside the unit circle whose mode costs nothing under Q."""
    sizes, unit_form = correlations(task.Q)
    return unreached_pole(task.plant.A.T, sizes[:, None] * unit_form)


def stationary_gains(task: Task, chain: Array | None = None) -> AgeGains:
    """Compute the gains with the least long-run cost, if the previous age is known.

    Args:
        task: The plant, costs and network of an env, which is `env.unwrapped.task`.
        chain: How the age changes from step to step, as from `age_chain`. The default is that of
            independent delays.

    Returns:
        A gain for each previous age.

    Raises:
        NotStabilisableError: If no controller is stable.
        UndecidedError: If the loop is too near that edge to tell.
        TooLargeError: If the packets are too long for the calculation.

    Examples:
        >>> task = gym.make("NetworkedPendulum-v0", sequence_length=6).unwrapped.task
        >>> len(ncs_gym.theory.stationary_gains(task).tables)
        1
    """
    if chain is None:
        chain = age_transitions(task.network.delay_law, task.packets.reach)
    miss = chain[-1, -1]
    if outages_defeat_control(task, miss):
        raise NotStabilisableError(
            f"with packets of {task.sequence_length} entries no controller is stable: {miss:.1%} "
            f"are lost or too late, and the plant outgrows the gaps. {_HINT}"
        )
    if unweighed_pole(task) is not None:
        return _by_value_iteration(task, chain)
    gains = _PolicyIteration(task, AgeModel(task, chain)).solve()
    return AgeGains(gains[None])


def _by_value_iteration(task: Task, chain: Array) -> AgeGains:
    """The optimal gains if they let an unseen mode go: policy iteration needs a stable loop."""
    steps = backward_steps(task, chain)
    previous_values = next(steps).values
    most_steps = min(_MOST_VALUE_STEPS, int(_MOST_VALUE_WORK / previous_values.size))
    for step in itertools.islice(steps, most_steps):
        if overflows(step.values):
            break
        if settled(step.values, previous_values):
            return AgeGains(step.gains[None])
        previous_values = step.values
    raise UndecidedError("the least cost did not settle: give Q a weight on every unstable mode")


class _PolicyIteration:
    """Policy iteration on values in the env's units, balanced only for solvers and tolerances."""

    def __init__(self, task: Task, model: AgeModel) -> None:
        self._task = task
        self._model = model
        self._units = loop_units(task, model.steps[-1, :, : model.size])
        self._value_units = 1 / np.outer(self._units, self._units)

    def solve(self) -> Array:
        """The optimal gain for each previous age."""
        task = self._task
        values = self._model.zeros()
        values[:, : task.states, : task.states] = task.lqr_values
        # From the values without a network, a few steps mostly give gains that stabilise.
        for _ in range(2 * task.packets.reach + 10):
            _, values = self._improve(values, discount=1.0)
        with contextlib.suppress(UndecidedError):
            gains, _ = self._settle(values, discount=1.0, tolerance=_FINAL_TOLERANCE)
            return gains
        return self._by_rising_discount(values)

    def _by_rising_discount(self, values: Array) -> Array:
        """The optimal gains, through discounted problems whose discount factor rises to 1."""
        # Any gains are stable under enough discount, and the optimum there bears a little less.
        gains, _ = self._improve(values, discount=1.0)
        discount = 0.0
        for _ in range(_MOST_DISCOUNTS):
            radius = self._value_map(gains).homogeneous().radius()
            if radius > 1 and self._cannot_be_bettered(values, radius):
                raise NotStabilisableError(
                    f"with packets of {self._task.sequence_length} entries no controller is "
                    "stable: the least cost grows without bound, "
                    f"by a factor of {radius:.4g} a step. {_HINT}"
                )
            if radius < 1:
                discount = 1.0
            else:
                discount += _DISCOUNT_STEP * (1 / radius - discount)
            tolerance = _FINAL_TOLERANCE if discount == 1 else _ROUGH_TOLERANCE
            gains, values = self._settle(self._values_of(gains, discount), discount, tolerance)
            if discount == 1:
                return gains
        raise UndecidedError("the loop is too near the edge of what can be stabilised to tell")

    def _cannot_be_bettered(self, values: Array, radius: float) -> bool:
        """Whether these values grow by the radius even under the best inputs, at no price."""
        values = values.copy()
        values[:, -1, :] = 0.0
        values[:, :, -1] = 0.0
        least = backward_step(self._model, values, costs=0.0).values
        miss = self._size_without_constant(least - radius * values)
        return miss < _GROWTH_TOLERANCE * (radius - 1) * self._size_without_constant(values)

    def _settle(self, values: Array, discount: float, tolerance: float) -> tuple[Array, Array]:
        """The optimal gains and values under this discount, by Newton's method."""
        for _ in range(_MOST_POLICY_STEPS):
            gains, improved = self._improve(values, discount)
            value_map = self._value_map(gains).discounted(discount)
            residual = (improved - values) / self._value_units
            change = value_map.solve(residual, _ROUGH_TOLERANCE) * self._value_units
            values = values + change
            # Only a semi-definite solution belongs to gains that stabilise.
            if self._is_indefinite(values, change):
                break
            if self._size(change) <= tolerance * self._size(values):
                gains, _ = self._improve(values, discount)
                return gains, values
        raise UndecidedError("the Riccati equations were not solved accurately")

    def _is_indefinite(self, values: Array, last_change: Array) -> bool:
        """Whether the values are indefinite beyond the last change's error and rounding."""
        balanced = (values / self._value_units)[:, :-1, :-1]
        error = 0.01 * self._size(last_change) + 1e-9 * self._size(values)
        return bool(np.linalg.eigvalsh(balanced).min() < -error)

    def _improve(self, values: Array, discount: float) -> tuple[Array, Array]:
        """The best gains against these values, and the values a step earlier."""
        step = backward_step(self._model, discount * values, self._model.costs)
        # This entry gathers the cost of the default input, and bears on no gain.
        step.values[:, -1, -1] = 0.0
        return step.gains, step.values

    def _values_of(self, gains: Array, discount: float) -> Array:
        """The discounted cost to go, if these gains act for ever."""
        costs = self._under_gains(gains, self._model.costs) / self._value_units
        costs[:, -1, -1] = 0.0
        value_map = self._value_map(gains).discounted(discount)
        return value_map.solve(costs, _COST_TOLERANCE) * self._value_units

    def _under_gains(self, gains: Array, forms: Array) -> Array:
        """Forms on [ψ, 1, U] for each age, as forms on [ψ, 1] for each previous age."""
        size = self._model.size
        joint = np.tensordot(self._model.transitions, forms, 1)
        half = joint[:, :, :size] + joint[:, :, size:] @ gains
        return half[:, :size] + gains.swapaxes(1, 2) @ half[:, size:]

    def _value_map(self, gains: Array) -> MomentMap:
        """The map that takes balanced values a step back under these gains, adding no cost."""

        def step(values: Array) -> Array:
            pulled = self._model.pull(values * self._value_units)
            return self._under_gains(gains, pulled) / self._value_units

        mean = self._model.mean_step(gains) * self._units / self._units[:, None]
        return MomentMap(step, mean, self._model.shares, adjoint=True, constant=True)

    def _size(self, values: Array) -> float:
        return float(np.linalg.norm(values / self._value_units))

    def _size_without_constant(self, values: Array) -> float:
        return float(np.linalg.norm((values / self._value_units)[:, :-1, :-1]))
