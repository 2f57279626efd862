"""What a plant offers, and the linear one with its sampling, reachability and LQR gain."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ncs_gym.checks import Array, InputError
from ncs_gym.plants.balance import balanced_units, reach_of_inputs

MAX_STATES = 64
MAX_INPUTS = 16
MAX_MAGNITUDE = 1e30  # of a state or an input: float32 observations must hold it
NUDGE = 1e-5  # of a state's or an input's typical size, for differences
UNIT_CIRCLE = 1 - 1e-12  # a pole of at least this size does not decay, allowing for rounding


class NoLqrError(InputError):
    """LQR cannot stabilise the plant's linear model, so there are no reference controllers."""


class SystemOutputs(NamedTuple):
    """The outputs of the system that a plant was given as."""

    number: int
    C: Array | None
    """The matrix of y = C x, or None if the outputs are no linear function of the state alone."""


class Plant(ABC):
    """A plant's noise-free step. Controllers design for its discrete linear model, A and B."""

    A: Array
    B: Array
    sizes: Array | float = 1.0
    """The typical sizes of the states and then the inputs."""
    can_fail = False
    """Whether a step may leave the domain of its equations."""
    system_outputs: SystemOutputs | None = None
    """The outputs that a python-control controller sees, where the env shows the state instead."""

    @abstractmethod
    def step(self, state_and_input: Array) -> Array:
        """x(k+1), of shape (n, batch), from x(k) stacked on u(k), of shape (n + m, batch)."""

    def step_or_fail(self, state_and_input: Array) -> tuple[Array, Array]:
        """The next states, and in which episodes the step failed. Those keep their state."""
        return self.step(state_and_input), np.zeros(state_and_input.shape[1], bool)

    def step_together(self, copies: Array, *, imagined: bool) -> Array:
        """`step` on (n + m, copies, batch), for nearby copies that are to be subtracted.

        A failed step gives NaN. An `imagined` one may fail sooner, as it only belongs to a plan.
        """
        return self.step(copies.reshape(len(copies), -1)).reshape(-1, *copies.shape[1:])


class LinearPlant(Plant):
    """x(k+1) = A x(k) + B u(k)."""

    def __init__(self, A: Array, B: Array) -> None:
        self.A = A
        self.B = B
        self.stacked = np.hstack([A, B])

    def step(self, state_and_input: Array) -> Array:
        return self.stacked.dot(state_and_input)


class LinearPlants(Plant):
    """A linear plant for each episode of a batch."""

    stacked: Array
    """[A, B], of shape (n, n + m, batch)."""

    def step(self, state_and_input: Array) -> Array:
        return np.einsum("isb,sb->ib", self.stacked, state_and_input)


def jacobians(plant: Plant, state_and_input: Array, *, imagined: bool) -> Array:
    """The Jacobians of `plant.step`: (n, n + m, batch). A nonlinear plant's come from differences.

    The differences are central, but for an `imagined` step, where half the work is accurate enough.
    """
    size, batch = state_and_input.shape
    if isinstance(plant, LinearPlants):
        return plant.stacked
    if isinstance(plant, LinearPlant):
        return np.repeat(plant.stacked[:, :, None], batch, axis=2)
    steps = NUDGE * plant.sizes * np.ones(size)
    if imagined:
        steps = steps / 100
        below = np.zeros((size, 1))
        spans = steps
    else:
        below = -np.diag(steps)
        spans = 2 * steps
    nudges = np.hstack([below, np.diag(steps)])[:, :, None]
    moved = plant.step_together(state_and_input[:, None] + nudges, imagined=imagined)
    from_below = moved[:, :-size]
    from_above = moved[:, -size:]
    return (from_above - from_below) / spans[:, None]


def pull_back(plant: Plant, state_and_input: Array, weights: Array) -> Array:
    """Jᵀ weights, for the Jacobian J of `plant.step`: (n + m, batch). A failed step gives 0."""
    if isinstance(plant, LinearPlant):
        return plant.stacked.T @ weights
    slopes = jacobians(plant, state_and_input, imagined=False)
    return np.einsum("isb,ib->sb", np.where(np.isfinite(slopes), slopes, 0.0), weights)


def zero_order_hold(A: Array, B: Array, dt: float) -> tuple[Array, Array]:
    """The discrete (A, B) of ẋ = A x + B u, with u held for dt seconds."""
    n, m = B.shape
    sampled = scipy.linalg.expm(np.block([[A, B], [np.zeros((m, n + m))]]) * dt)
    return sampled[:n, :n], sampled[:n, n:]


def spectral_radius(matrix: Array) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def unreached_pole(A: Array, B: Array, at_least: float = UNIT_CIRCLE) -> complex | None:
    """An eigenvalue of at least this size whose mode B does not reach (Hautus's test).

    With (Aᵀ, Cᵀ), it is one whose mode C does not see.
    """
    reach = reach_of_inputs(A, B)
    reach[reach == 0] = 1e-30 * reach[reach > 0].min(initial=1.0)
    # A mode counts as reached if it is so in the given units, or in those of the inputs' reach.
    unit_choices = (np.ones(len(A)), reach)
    for pole in np.linalg.eigvals(A):
        if abs(pole) < at_least:
            continue
        if not any(_reaches(A * x / x[:, None], B / x[:, None], pole) for x in unit_choices):
            return np.real_if_close(pole).item()
    return None


def _reaches(A: Array, B: Array, pole: complex) -> bool:
    inputs = B / np.maximum(np.linalg.norm(B, axis=0), np.finfo(float).tiny)
    pencil = np.hstack([A - pole * np.eye(len(A)), inputs])
    tolerance = 1e-11 + 1e-15 * np.abs(A).max()
    return bool(np.linalg.matrix_rank(pencil, tol=tolerance) == len(A))


def check_stabilisable(plant: Plant) -> None:
    pole = unreached_pole(plant.A, plant.B)
    if pole is not None:
        model = "(A, B)" if isinstance(plant, LinearPlant) else "the linearisation (A, B)"
        raise NoLqrError(
            f"{model} is not stabilisable: no input reaches the mode with eigenvalue {pole:.4g}. "
            "Check B, leave that mode out of the model, or use only controllers of your own"
        )


def lqr(A: Array, B: Array, Q: Array, R: Array) -> tuple[Array, Array]:
    """K and P such that u = −K x minimises Σ xᵀQx + uᵀRu, and xᵀPx is that minimum."""
    x, u = balanced_units(A, B, Q, R)  # it is solved in these units of the states and the inputs
    A = A * x / x[:, None]
    B = B * u / x[:, None]
    Q = Q * np.outer(x, x)
    R = R * np.outer(u, u)
    try:
        P = scipy.linalg.solve_discrete_are(A, B, Q, R)
        K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
        residual = np.abs(Q + A.T @ P @ (A - B @ K) - P).max()
        if not residual <= 1e-6 * np.abs(P).max() + 1e-15:  # NaN fails too
            raise ValueError("the solution misses its equation")
    except (np.linalg.LinAlgError, ValueError) as error:
        raise NoLqrError(
            "the LQR problem has no stabilising solution: (A, B) must be stabilisable, "
            "and Q must weigh every mode on the unit circle"
        ) from error
    # Around a loop of many delays, rounding noise in place of a 0 would make a sizeable pole.
    K[np.abs(K) < 1e-15 * np.abs(A).max()] = 0.0
    return K * u[:, None] / x, P / np.outer(x, x)


def feedback_plan(A: Array, B: Array, K: Array, steps: int) -> Array:
    """The noise-free inputs of u = −K x for the coming steps, as a gain on x: (steps·m, n)."""
    closed_loop = A - B @ K
    gains = np.empty((steps, *K.shape))
    for step in range(steps):
        gains[step] = -K if step == 0 else gains[step - 1] @ closed_loop
    return gains.reshape(-1, len(A))
