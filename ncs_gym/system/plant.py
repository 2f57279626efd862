"""Linear plants, their sampling and their LQR gain."""

from typing import Protocol

import numpy as np
import scipy.linalg

from ncs_gym.checks import Array, InputError


class Plant(Protocol):
    """One noise-free step. A and B are the discrete linear model that controllers design for."""

    A: Array
    B: Array

    def step(self, state_and_input: Array) -> Array:
        """x(k+1), of shape (n, batch), from x(k) stacked on u(k), of shape (n + m, batch)."""


class LinearPlant:
    """x(k+1) = A x(k) + B u(k)."""

    def __init__(self, A: Array, B: Array) -> None:
        self.A, self.B = A, B
        self._stacked = np.hstack([A, B])

    def step(self, state_and_input: Array) -> Array:
        return self._stacked.dot(state_and_input)


def zero_order_hold(A: Array, B: Array, dt: float) -> tuple[Array, Array]:
    """The discrete (A, B) of ẋ = A x + B u, with u held for dt seconds."""
    n, m = B.shape
    sampled = scipy.linalg.expm(np.block([[A, B], [np.zeros((m, n + m))]]) * dt)
    return sampled[:n, :n], sampled[:n, n:]


def spectral_radius(matrix: Array) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def check_stabilisable(A: Array, B: Array) -> None:
    """The Hautus test: the input must reach every mode on or outside the unit circle."""
    inputs = B / np.maximum(np.linalg.norm(B, axis=0), np.finfo(float).tiny)
    for pole in np.linalg.eigvals(A):
        pencil = np.hstack([A - pole * np.eye(len(A)), inputs])
        if abs(pole) >= 1 - 1e-12 and np.linalg.matrix_rank(pencil, tol=1e-11) < len(A):
            raise InputError(
                f"(A, B) is not stabilisable: no input reaches the mode with eigenvalue "
                f"{np.real_if_close(pole):.4g}. Check B, or leave that mode out of the model"
            )


def lqr(A: Array, B: Array, Q: Array, R: Array) -> tuple[Array, Array]:
    """K and P such that u = −K x minimises Σ xᵀQx + uᵀRu, and xᵀPx is that minimum."""
    try:
        P = scipy.linalg.solve_discrete_are(A, B, Q, R)
    except (np.linalg.LinAlgError, ValueError) as error:
        raise InputError(
            "the LQR problem has no stabilising solution: (A, B) must be stabilisable, "
            "and Q must weigh every mode on the unit circle"
        ) from error
    return np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A), P


def feedback_plan(A: Array, B: Array, K: Array, steps: int) -> Array:
    """The noise-free inputs of u = −K x for the coming steps, as a gain on x: (steps·m, n)."""
    gains, closed_loop = np.empty((steps, *K.shape)), A - B @ K
    for step in range(steps):
        gains[step] = gains[step - 1] @ closed_loop if step else -K
    return gains.reshape(-1, len(A))
