"""The paper's jump linear model of network, actuator and plant."""

from typing import Any

import numpy as np
import scipy.sparse

from ncs_gym.checks import Array, InputError, as_array, as_integer
from ncs_gym.system.actuator import input_rows, pending_layout
from ncs_gym.system.task import MAX_SEQUENCE_LENGTH, Task
from ncs_gym.theory.age import age_transitions

MAX_MODEL_NUMBERS = 2_000_000  # (S + 1)·dim(ψ)²: S = 24 on the pendulum


class TooLargeError(InputError):
    """The exact calculation would pass its size limit."""


def check_model_size(states: int, inputs: int, sequence_length: int) -> None:
    def fits(S: int) -> bool:
        return (S + 1) * (states + inputs * S * (S - 1) // 2) ** 2 <= MAX_MODEL_NUMBERS

    if not fits(sequence_length):
        longest = max(S for S in range(1, sequence_length) if fits(S))
        raise TooLargeError(
            f"sequence_length {sequence_length} is past the limit of {longest} for calculations "
            f"on the full augmented state of this plant: use shorter packets"
        )


def next_pending(sequence_length: int, inputs: int) -> Array:
    """Where each number of η(k+1) lies in [η(k), U(k)]."""
    sent_ago, ahead = pending_layout(sequence_length)
    sources = np.concatenate([len(ahead) + 1 + ahead[sent_ago == 1], np.flatnonzero(ahead > 0)])
    return input_rows(sources, inputs)


class AugmentedModel:
    """The loop on ψ = [x, η], with one mode for each age θ = 0 … S and a default input of 0.

        η(k+1) = F η(k) + G U(k),   u(k) = H[θ] η(k) + J[θ] U(k)
        ψ(k+1) = A[θ] ψ(k) + B[θ] U(k) + [w(k), 0]

    Under U = L ψ the closed loop is A[θ] + B[θ] L.
    """

    def __init__(self, A: Any, B: Any, sequence_length: int) -> None:
        B = as_array("B", B, (None, None))
        n, m = B.shape
        A = as_array("A", A, (n, n))
        S = as_integer("sequence_length", sequence_length, 1, MAX_SEQUENCE_LENGTH)
        check_model_size(n, m, S)
        d = m * S * (S - 1) // 2
        picks = np.eye(d + S * m)
        self.F, self.G = np.hsplit(picks[next_pending(S, m)], [d])
        due_now = np.append(d // m, np.flatnonzero(pending_layout(S)[1] == 0))
        acting = np.pad(picks[input_rows(due_now[:, None], m)], ((0, 1), (0, 0), (0, 0)))
        self.H, self.J = acting[:, :, :d], acting[:, :, d:]
        self.A = np.array([np.block([[A, B @ H], [np.zeros((d, n)), self.F]]) for H in self.H])
        self.B = np.array([np.vstack([B @ J, self.G]) for J in self.J])

    @classmethod
    def of(cls, task: Task) -> "AugmentedModel":
        """The model in the env's units, in which ψ is the observation and U the action."""
        return cls(task.plant.A, task.plant.B * task.max_input, task.sequence_length)


class AgeModel:
    """`AugmentedModel` with its costs, as sparse maps for the recursions over the age.

    It works on v = [ψ, 1, U]; the constant carries the default input. The age follows `chain`, by
    default that of independent delays.
    """

    def __init__(self, task: Task, chain: Array | None = None) -> None:
        model, n = AugmentedModel.of(task), task.states
        self.size = size = task.augmented_size + 1
        if chain is None:
            chain = age_transitions(task.network.delay_law, task.sequence_length)
        self.transitions = chain
        self.shares = np.linalg.matrix_power((chain + np.eye(len(chain))) / 2, 2**20)[-1]
        """Of the ages, in the long run."""
        shape = (len(model.A), size, size + task.packet_size)
        self.steps = steps = np.zeros(shape)
        """T[θ], which takes v to the next [ψ, 1]."""
        steps[:, :-1, : size - 1], steps[:, :-1, size:] = model.A, model.B
        steps[:, -1, size - 1] = 1.0
        steps[-1, :n, size - 1] = task.plant.B @ task.default_input
        inputs = np.zeros((shape[0], task.inputs, shape[2]))
        inputs[:, :, n : size - 1], inputs[:, :, size:] = model.H, model.J
        inputs[-1, :, size - 1] = task.default_action
        inputs *= task.max_input[:, None]
        self.costs = task.dt * inputs.swapaxes(1, 2) @ task.R @ inputs
        """vᵀ costs[θ] v is the cost of a step."""
        self.costs[:, :n, :n] += task.dt * task.Q
        self._forward = scipy.sparse.block_diag([scipy.sparse.csr_array(T) for T in steps], "csr")
        self._backward = self._forward.T.tocsr()

    def mean_step(self, gains: Array) -> Array:
        """The step on [ψ, 1] under these gains, averaged over the ages."""
        by_previous = np.tensordot(self.shares[:, None] * self.transitions, self.steps, 1)
        return (by_previous[:, :, : self.size] + by_previous[:, :, self.size :] @ gains).sum(axis=0)

    def push(self, moments: Array) -> Array:
        """T[θ] M[θ] T[θ]ᵀ."""
        return _sandwich(self._forward, moments)

    def pull(self, values: Array) -> Array:
        """T[θ]ᵀ V[θ] T[θ]."""
        return _sandwich(self._backward, values)


def _sandwich(blocks: Any, symmetric: Array) -> Array:
    modes, size, _ = symmetric.shape
    half = (blocks @ symmetric.reshape(-1, size)).reshape(modes, -1, size)
    return (blocks @ half.swapaxes(1, 2).reshape(modes * size, -1)).reshape(
        modes, -1, half.shape[1]
    )
