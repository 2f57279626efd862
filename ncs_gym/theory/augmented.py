"""The paper's jump linear model of network, actuator and plant."""

from typing import Any

import numpy as np
import scipy.sparse

from ncs_gym.checks import Array, InputError, as_array, as_integer
from ncs_gym.loop.actuator import due_now, pending_layout
from ncs_gym.loop.task import MAX_SEQUENCE_LENGTH, Task
from ncs_gym.networks.link import MAX_REACH, Packets, input_rows
from ncs_gym.theory.age import age_transitions

MAX_MODEL_NUMBERS = 2_000_000  # (S + 1)·dim(ψ)²: S = 24 on the pendulum


class TooLargeError(InputError):
    """The exact calculation would pass its size limit.

    Examples:
        >>> env = gym.make("NetworkedPendulum-v0", sequence_length=99)
        >>> ncs_gym.theory.cost_floor(env.unwrapped.task)
        Traceback (most recent call last):
        ncs_gym.theory.augmented.TooLargeError: sequence_length 99 is past the limit ...
    """


def model_size(task: Task) -> int:
    """The length of ψ and, if the actuator holds, of the last input after it."""
    return task.augmented_size + task.inputs * task.packets.holds


def check_model_size(states: int, inputs: int, packets: Packets) -> None:
    def fits(S: int) -> bool:
        reach = max(S, packets.reach) if packets.holds else S
        pending = S * (S - 1) // 2 + reach - S + packets.holds
        return (reach + 1) * (states + inputs * pending) ** 2 <= MAX_MODEL_NUMBERS

    if not fits(packets.length):
        longest = max(filter(fits, range(1, packets.length)), default=0)
        if not longest:
            raise TooLargeError(
                f"delays of up to {packets.reach - 1} steps are past the limit for calculations on "
                "the full augmented state of this plant: use a longer dt, or shorter delays"
            )
        advice = "shorter packets" + ", or a network with shorter delays" * packets.holds
        raise TooLargeError(
            f"sequence_length {packets.length} is past the limit of {longest} for calculations "
            f"on the full augmented state of this plant: use {advice}"
        )


def pending_places(packets: Packets) -> dict[tuple[int, int], int]:
    """Where in η each input lies, by how many steps ago it was sent and its place in the packet."""
    sent_ago, ahead = pending_layout(packets)
    pairs = zip(sent_ago.tolist(), packets.entry(sent_ago + ahead).tolist(), strict=True)
    return {pair: place for place, pair in enumerate(pairs)}


def next_pending(packets: Packets, inputs: int) -> Array:
    """Where each number of η(k+1) lies in [η(k), U(k)]."""
    places = pending_places(packets)
    sources = [places.get((ago - 1, entry), len(places) + entry) for ago, entry in places]
    return input_rows(np.array(sources, int), inputs)


class AugmentedModel:
    """The loop as a linear system that jumps between modes, one for each age θ = 0 … S.

    Its state is ψ = [x, η], where η holds the inputs already sent. U is the packet, u the input
    that acts, and the default input is 0:

        η(k+1) = F η(k) + G U(k),   u(k) = H[θ] η(k) + J[θ] U(k)
        ψ(k+1) = A[θ] ψ(k) + B[θ] U(k) + [w(k), 0]

    These matrices are its attributes. Under U = L ψ the closed loop is A[θ] + B[θ] L.

    Args:
        A: The plant's matrix in x(k+1) = A x(k) + B u(k).
        B: The plant's input matrix.
        sequence_length: S, the entries in a packet.
        reach: If given, the actuator holds its last input. The ages then run to this number, and
            that input follows η in ψ and in the columns of H.

    Raises:
        TooLargeError: If the packets are too long for matrices of this size.

    Examples:
        >>> ncs_gym.theory.AugmentedModel([[1.1]], [[1.0]], 3).A.shape
        (4, 4, 4)
    """

    def __init__(self, A: Any, B: Any, sequence_length: int, reach: int | None = None) -> None:
        B = as_array("B", B, (None, None))
        n, m = B.shape
        A = as_array("A", A, (n, n))
        S = as_integer("sequence_length", sequence_length, 1, MAX_SEQUENCE_LENGTH)
        packets = Packets(S, as_integer("reach", reach or S, S, MAX_REACH), reach is not None)
        check_model_size(n, m, packets)
        entries, held = len(pending_places(packets)), m * packets.holds
        d = m * entries
        picks = np.eye(d + S * m)
        self.F, self.G = np.hsplit(picks[next_pending(packets, m)], [d])
        due = np.append(entries, due_now(packets))
        acting = np.pad(picks[input_rows(due[:, None], m)], ((0, 1), (0, 0), (0, 0)))
        self.H, self.J = np.pad(acting[:, :, :d], ((0, 0), (0, 0), (0, held))), acting[:, :, d:]
        self.H[-1, :held, d:] = np.eye(held)
        moves = np.pad(self.F, ((0, 0), (n, held)))
        self.A = np.array(
            [np.block([[A, B @ H], [moves], [np.zeros((held, n)), H[:held]]]) for H in self.H]
        )
        self.B = np.array([np.vstack([B @ J, self.G, J[:held]]) for J in self.J])

    @classmethod
    def of(cls, task: Task) -> "AugmentedModel":
        """The model in the env's units, in which ψ is the observation and U the action."""
        S, reach, holds = task.packets
        return cls(task.plant.A, task.plant.B * task.max_input, S, reach if holds else None)


class AgeModel:
    """`AugmentedModel` with its costs, as sparse maps for the recursions over the age.

    It works on v = [ψ, 1, U]; the constant carries the default input. The age follows `chain`, by
    default that of independent delays.
    """

    def __init__(self, task: Task, chain: Array | None = None) -> None:
        model, n = AugmentedModel.of(task), task.states
        self.size = size = model_size(task) + 1
        if chain is None:
            chain = age_transitions(task.network.delay_law, task.packets.reach)
        self.transitions = chain
        self.shares = np.linalg.matrix_power((chain + np.eye(len(chain))) / 2, 2**20)[-1]
        """Of the ages, in the long run."""
        shape = (len(model.A), size, size + task.packet_size)
        self.steps = steps = np.zeros(shape)
        """T[θ], which takes v to the next [ψ, 1]."""
        steps[:, :-1, : size - 1], steps[:, :-1, size:] = model.A, model.B
        steps[:, -1, size - 1] = 1.0
        inputs = np.zeros((shape[0], task.inputs, shape[2]))
        inputs[:, :, n : size - 1], inputs[:, :, size:] = model.H, model.J
        if not task.packets.holds:
            steps[-1, :n, size - 1] = task.plant.B @ task.default_input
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
