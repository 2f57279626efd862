"""The paper's jump linear model of network, actuator and plant."""

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from ncs_gym.checks import Array, InputError, as_array, as_integer
from ncs_gym.loop.task import Task
from ncs_gym.networks.packets import MAX_REACH, MAX_SEQUENCE_LENGTH, Packets, input_rows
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
    """The length of the model's state: ψ and, if the actuator holds, the last input after it."""
    if task.packets.holds:
        return task.augmented_size + task.inputs
    return task.augmented_size


def check_model_size(states: int, inputs: int, packets: Packets) -> None:
    def fits(S: int) -> bool:
        reach = S
        entries = S * (S - 1) // 2
        if packets.holds:
            reach = max(S, packets.reach)
            entries += reach - S + 1  # one of each older packet, and the last input
        return (reach + 1) * (states + inputs * entries) ** 2 <= MAX_MODEL_NUMBERS

    if fits(packets.length):
        return
    longest = max(filter(fits, range(1, packets.length)), default=0)
    if not longest:
        raise TooLargeError(
            f"delays of up to {packets.reach - 1} steps are past the limit for calculations on "
            "the full augmented state of this plant: use a longer dt, or shorter delays"
        )
    advice = "shorter packets"
    if packets.holds:
        advice += ", or a network with shorter delays"
    raise TooLargeError(
        f"sequence_length {packets.length} is past the limit of {longest} for calculations "
        f"on the full augmented state of this plant: use {advice}"
    )


def pending_positions(packets: Packets) -> dict[tuple[int, int], int]:
    """Where in η each input lies, by how many steps ago it was sent and its entry in the packet."""
    pending = packets.pending
    pairs = zip(pending.sent_ago.tolist(), pending.entries.tolist(), strict=True)
    return {pair: position for position, pair in enumerate(pairs)}


def next_pending(packets: Packets, inputs: int) -> Array:
    """Where each number of η(k+1) lies in [η(k), U(k)]."""
    positions = pending_positions(packets)
    sources = []
    for sent_ago, entry in positions:
        in_new_packet = len(positions) + entry
        sources.append(positions.get((sent_ago - 1, entry), in_new_packet))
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

    def __init__(
        self, A: ArrayLike, B: ArrayLike, sequence_length: int, reach: int | None = None
    ) -> None:
        B = as_array("B", B, (None, None))
        n, m = B.shape
        A = as_array("A", A, (n, n))
        S = as_integer("sequence_length", sequence_length, 1, MAX_SEQUENCE_LENGTH)
        holds = reach is not None
        packets = Packets(S, as_integer("reach", reach or S, S, MAX_REACH), holds)
        check_model_size(n, m, packets)

        pending_entries = len(pending_positions(packets))
        pending_size = m * pending_entries
        held_size = m if holds else 0
        picks = np.eye(pending_size + S * m)  # each row picks one number of [η, U]
        self.F, self.G = np.hsplit(picks[next_pending(packets, m)], [pending_size])

        # At age 0 the new packet's first entry acts, and at the last age no entry does.
        due = np.append(pending_entries, packets.pending.due_now)
        acting = np.pad(picks[input_rows(due[:, None], m)], ((0, 1), (0, 0), (0, 0)))
        self.H = np.pad(acting[:, :, :pending_size], ((0, 0), (0, 0), (0, held_size)))
        self.H[-1, :held_size, pending_size:] = np.eye(held_size)
        self.J = acting[:, :, pending_size:]

        # The rows are those of x, of η, and of the last input.
        F = np.pad(self.F, ((0, 0), (n, held_size)))
        zeros = np.zeros((held_size, n))
        self.A = np.array([np.block([[A, B @ H], [F], [zeros, H[:held_size]]]) for H in self.H])
        self.B = np.array([np.vstack([B @ J, self.G, J[:held_size]]) for J in self.J])

    @classmethod
    def of(cls, task: Task) -> "AugmentedModel":
        """The model in the env's units, in which ψ is the observation and U the action."""
        S, reach, holds = task.packets
        return cls(task.plant.A, task.plant.B * task.input_unit, S, reach=reach if holds else None)


class AgeModel:
    """`AugmentedModel` with its costs, as sparse maps for the recursions over the age.

    It works on v = [ψ, 1, U]; the constant carries the default input. The age follows `chain`, by
    default that of independent delays.

    Attributes:
        size: The length of [ψ, 1].
        transitions: The age's transition probabilities, from step to step.
        shares: How often each age comes up in the long run.
        steps: T[θ], which takes v to the next [ψ, 1].
        costs: vᵀ costs[θ] v is the cost of a step.
    """

    def __init__(self, task: Task, chain: Array | None = None) -> None:
        model = AugmentedModel.of(task)
        if chain is None:
            chain = age_transitions(task.network.delay_law, task.packets.reach)
        self.size = model_size(task) + 1
        self.transitions = chain
        self.shares = _long_run_shares(chain)
        self.steps = _step_matrices(task, model)
        self.costs = _cost_matrices(task, model)
        blocks = [scipy.sparse.csr_array(T) for T in self.steps]
        self._forward = scipy.sparse.block_diag(blocks, format="csr")
        self._backward = self._forward.T.tocsr()

    def zeros(self) -> Array:
        """A matrix of zeros on [ψ, 1], for each age."""
        return np.zeros((len(self.transitions), self.size, self.size))

    def mean_step(self, gains: Array) -> Array:
        """The step on [ψ, 1] under these gains, averaged over the ages."""
        by_previous_age = np.tensordot(self.shares[:, None] * self.transitions, self.steps, 1)
        on_state = by_previous_age[:, :, : self.size]
        on_packet = by_previous_age[:, :, self.size :]
        return (on_state + on_packet @ gains).sum(axis=0)

    def push(self, moments: Array) -> Array:
        """Second moments M a step later: T[θ] M[θ] T[θ]ᵀ for each age θ."""
        return _sandwich(self._forward, moments)

    def pull(self, values: Array) -> Array:
        """Values V a step earlier: T[θ]ᵀ V[θ] T[θ] for each age θ."""
        return _sandwich(self._backward, values)


def _long_run_shares(chain: Array) -> Array:
    # A chain that pauses at every other step has the same shares, and cannot be periodic.
    lazy_chain = (chain + np.eye(len(chain))) / 2
    return np.linalg.matrix_power(lazy_chain, 2**20)[-1]


def _step_matrices(task: Task, model: AugmentedModel) -> Array:
    """For each age, the matrix from [ψ, 1, U] to the next [ψ, 1]."""
    constant = model_size(task)  # the index of the 1
    steps = np.zeros((len(model.A), constant + 1, constant + 1 + task.packet_size))
    steps[:, :constant, :constant] = model.A
    steps[:, :constant, constant + 1 :] = model.B
    steps[:, constant, constant] = 1.0
    if not task.packets.holds:
        steps[-1, : task.states, constant] = task.plant.B @ task.default_input
    return steps


def _cost_matrices(task: Task, model: AugmentedModel) -> Array:
    """For each age, a step's cost as a quadratic form on [ψ, 1, U]."""
    n = task.states
    constant = model_size(task)  # the index of the 1
    inputs = np.zeros((len(model.A), task.inputs, constant + 1 + task.packet_size))
    inputs[:, :, n:constant] = model.H
    inputs[:, :, constant + 1 :] = model.J
    if not task.packets.holds:
        inputs[-1, :, constant] = task.default_action
    inputs *= task.input_unit[:, None]
    costs = task.dt * inputs.swapaxes(1, 2) @ task.R @ inputs
    costs[:, :n, :n] += task.dt * task.Q
    return costs


def _sandwich(blocks: scipy.sparse.csr_array, symmetric: Array) -> Array:
    """T[θ] M[θ] T[θ]ᵀ, for the T[θ] on the diagonal of `blocks`, as T (T M)ᵀ."""
    modes, size, _ = symmetric.shape
    half = (blocks @ symmetric.reshape(-1, size)).reshape(modes, -1, size)
    whole = blocks @ half.swapaxes(1, 2).reshape(modes * size, -1)
    return whole.reshape(modes, -1, half.shape[1])
