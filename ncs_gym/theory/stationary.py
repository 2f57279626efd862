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
    settled,
)
from ncs_gym.theory.stability import MomentMap, UndecidedError

_HINT = "Use longer packets or a better network"
_POLICY_STEPS, _DISCOUNTS, _VALUE_STEPS = 40, 60, 20_000
_VALUE_WORK = 4e9  # steps × numbers in the value matrices
_AGREEMENT = 0.01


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
    if outages_defeat_control(task, miss := chain[-1, -1]):
        raise NotStabilisableError(
            f"with packets of {task.sequence_length} entries no controller is stable: {miss:.1%} "
            f"are lost or too late, and the plant outgrows the gaps. {_HINT}"
        )
    if unweighed_pole(task) is not None:
        return _by_value_iteration(task, chain)
    return AgeGains(_PolicyIteration(task, AgeModel(task, chain)).solve()[None])


def _by_value_iteration(task: Task, chain: Array) -> AgeGains:
    """The least cost lets an unseen mode go, so policy iteration has no stable loop to work on."""
    steps = backward_steps(task, chain)
    before = next(steps).values
    for gains, values, *_ in itertools.islice(
        steps, min(_VALUE_STEPS, int(_VALUE_WORK / before.size))
    ):
        if not np.abs(values).max() < 1e100:
            break
        if settled(values, before):
            return AgeGains(gains[None])
        before = values
    raise UndecidedError("the least cost did not settle: give Q a weight on every unstable mode")


class _PolicyIteration:
    """Values are in the env's units, and are balanced only for the solvers and their tolerances."""

    def __init__(self, task: Task, model: AgeModel) -> None:
        self._task, self._model = task, model
        self._units = loop_units(task, model.steps[-1, :, : model.size])
        self._squares = 1 / np.outer(self._units, self._units)

    def solve(self) -> Array:
        task, model = self._task, self._model
        values = np.zeros((len(model.transitions), model.size, model.size))
        values[:, : task.states, : task.states] = task.lqr_values
        # From the values without a network, a few steps mostly give gains that stabilise.
        for _ in range(2 * task.packets.reach + 10):
            values = self._improve(values, 1.0)[1]
        with contextlib.suppress(UndecidedError):
            return self._settle(values, 1.0, 1e-9)[0]
        return self._by_rising_discount(values)

    def _by_rising_discount(self, values: Array) -> Array:
        """Any gains are stable under enough discount, and the optimum there bears a little less."""
        gains, discount = self._improve(values, 1.0)[0], 0.0
        for _ in range(_DISCOUNTS):
            radius = self._map(gains).homogeneous().radius()
            if radius > 1 and self._cannot_be_bettered(values, radius):
                raise NotStabilisableError(
                    f"with packets of {self._task.sequence_length} entries no controller is "
                    "stable: the least cost grows without bound, "
                    f"by a factor of {radius:.4g} a step. {_HINT}"
                )
            discount = 1.0 if radius < 1 else discount + 0.9 * (1 / radius - discount)
            values = self._cost_of(gains, discount)
            gains, values = self._settle(values, discount, 1e-9 if discount == 1 else 1e-3)
            if discount == 1:
                return gains
        raise UndecidedError("the loop is too near the edge of what can be stabilised to tell")

    def _cannot_be_bettered(self, values: Array, radius: float) -> bool:
        """Whether these values grow by the radius even under the best inputs, at no price."""
        values = values.copy()
        values[:, -1], values[:, :, -1] = 0.0, 0.0
        least = backward_step(self._model, values, 0.0).values
        miss, size = (self._size(part, -1) for part in (least - radius * values, values))
        return miss < _AGREEMENT * (radius - 1) * size

    def _settle(self, values: Array, discount: float, tolerance: float) -> tuple[Array, Array]:
        """Newton's method. Only a semi-definite solution belongs to gains that stabilise."""
        for _ in range(_POLICY_STEPS):
            gains, following = self._improve(values, discount)
            step = self._map(gains).discounted(discount)
            change = step.solve((following - values) / self._squares, 1e-3) * self._squares
            values = values + change
            balanced = (values / self._squares)[:, :-1, :-1]
            if np.linalg.eigvalsh(balanced).min() < -0.01 * self._size(change) - 1e-9 * self._size(
                values
            ):
                break
            if self._size(change) <= tolerance * self._size(values):
                return self._improve(values, discount)[0], values
        raise UndecidedError("the Riccati equations were not solved accurately")

    def _improve(self, values: Array, discount: float) -> tuple[Array, Array]:
        gains, values, *_ = backward_step(self._model, discount * values, self._model.costs)
        values[:, -1, -1] = 0.0  # it gathers the cost of the default input, and bears on no gain
        return gains, values

    def _cost_of(self, gains: Array, discount: float) -> Array:
        costs = self._under(gains, self._model.costs) / self._squares
        costs[:, -1, -1] = 0.0
        return self._map(gains).discounted(discount).solve(costs, 1e-7) * self._squares

    def _under(self, gains: Array, forms: Array) -> Array:
        """Forms on [ψ, 1, U] for each age, as forms on [ψ, 1] for each previous age."""
        size, joint = self._model.size, np.tensordot(self._model.transitions, forms, 1)
        half = joint[:, :, :size] + joint[:, :, size:] @ gains
        return half[:, :size] + gains.swapaxes(1, 2) @ half[:, size:]

    def _map(self, gains: Array) -> MomentMap:
        def step(values: Array) -> Array:
            return self._under(gains, self._model.pull(values * self._squares)) / self._squares

        mean = self._model.mean_step(gains) * self._units / self._units[:, None]
        return MomentMap(step, mean, self._model.shares, adjoint=True, constant=True)

    def _size(self, values: Array, end: int | None = None) -> float:
        return float(np.linalg.norm((values / self._squares)[:, :end, :end]))
