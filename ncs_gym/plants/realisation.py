"""From a transfer function to a state space that keeps its accuracy when poles are decades apart.

Each entry becomes a chain of first- and second-order sections. States that the entries share are
then removed, and every step is checked against the transfer function's own response.

A discrete system is treated in w = z − 1, where its slow poles lie near 0 as a continuous one's do.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ncs_gym.checks import Array, InputError
from ncs_gym.plants.balance import balancing_scales

# A pole and a zero cancel if they differ by less than this share of their size. A mode that is
# left so close to the unit circle could not be told from one on it.
_CANCELLATION = 1e-8
_SAME_POLE = 1e-5  # the relative difference below which two entries' poles count as one
_REMOVAL_TOLERANCE = 1e-6  # of the response, for a state to count as idle
_REALISATION_TOLERANCE = 1e-2  # of the response, which a sampled polynomial barely pins down
_SLOWEST_DISCRETE_PROBE = 1e-4  # closer to z = 1, a polynomial with that root is all rounding
_SLOWEST_ROOT = 1e-9  # stands for 0 on a scale of decades


class StateSpace(NamedTuple):
    A: Array
    B: Array
    C: Array
    D: Array

    def response(self, points: Array) -> Array:
        """C (s − A)⁻¹ B + D at each point s: (points, outputs, inputs)."""
        resolvents = points[:, None, None] * np.eye(len(self.A)) - self.A
        inputs = np.broadcast_to(self.B, (len(points), *self.B.shape))
        return self.C @ np.linalg.solve(resolvents, inputs) + self.D

    def transposed(self) -> "StateSpace":
        """The dual system, whose inputs reach what this one's outputs see."""
        return StateSpace(self.A.T, self.C.T, self.B.T, self.D.T)


class Fraction(NamedTuple):
    """One entry of a transfer function, in s or in z."""

    zeros: Array
    poles: Array
    gain: float
    value_at: Callable[[Array], Array]
    """The entry's value at given points, computed from the form that the user gave."""


def realise(entries: Sequence[Sequence[Fraction]], *, discrete: bool) -> StateSpace:
    """A state space for `entries`, which has a row for each output and a column for each input."""
    shift = 1.0 if discrete else 0.0
    flat = [_cancelled(entry) for row in entries for entry in row]
    chains = [_chain(entry.zeros - shift, entry.poles - shift, entry.gain) for entry in flat]
    system = balanced(_side_by_side(chains, outputs=len(entries)))

    points = probe_points(entries, discrete=discrete) - shift
    shared_poles = _shared_poles([entry.poles - shift for entry in flat])
    for _ in range(4):  # the unseen modes and then the unreached, twice, as one can hide another
        system = system.transposed()
        for pole in shared_poles:
            system = _without_unreached(system, pole, points)
    system = system._replace(A=system.A + shift * np.eye(len(system.A)))
    if not follows(system, entries, discrete=discrete, tolerance=_REALISATION_TOLERANCE):
        raise InputError(
            "the transfer function is too sensitive to rounding to be computed, as its gain spans "
            "too many decades or it is a sampled one of high order. Lower its order, give the "
            "continuous system, or sample its state-space form: control.c2d(control.ss(C), dt)"
        )
    return system


def follows(
    system: StateSpace, entries: Sequence[Sequence[Fraction]], *, discrete: bool, tolerance: float
) -> bool:
    """Whether the state space has the response of the transfer function."""
    points = probe_points(entries, discrete=discrete)
    with np.errstate(all="ignore"):
        expected = np.array([[entry.value_at(points) for entry in row] for row in entries])
    return _agree(system.response(points), np.moveaxis(expected, -1, 0), tolerance)


def probe_points(entries: Sequence[Sequence[Fraction]], *, discrete: bool) -> Array:
    """Points to compare responses at: at each pole's and zero's frequency, and beyond both ends.

    They lie on a ray into the unstable half-plane, clear of resonances and notches.
    """
    shift = 1.0 if discrete else 0.0
    flat = list(itertools.chain(*entries))
    poles = np.abs(np.concatenate([entry.poles for entry in flat]) - shift)
    zeros = np.abs(np.concatenate([entry.zeros for entry in flat]) - shift)
    fastest = poles.max() if (poles > _SLOWEST_ROOT).any() else 1.0
    frequencies = np.concatenate([poles, zeros, [fastest]])
    # Rounded coefficients leave roots that stand for 0 or for infinity.
    frequencies = frequencies[(frequencies > 1e-10 * fastest) & (frequencies < 100 * fastest)]
    frequencies = np.append(frequencies, [frequencies.min() / 10, frequencies.max() * 10])
    if discrete:
        frequencies = frequencies.clip(_SLOWEST_DISCRETE_PROBE, 2)
    return shift + np.unique(frequencies) * np.exp(1j)


def _agree(response: Array, expected: Array, tolerance: float) -> bool:
    """Whether all entries agree. One that is nearly 0 is measured against its row and column."""
    sizes = np.abs(expected)
    rows = sizes.max(axis=2, keepdims=True)
    columns = sizes.max(axis=1, keepdims=True)
    largest = np.maximum(rows.max(axis=1, keepdims=True), np.finfo(float).tiny)
    allowed = tolerance * (sizes + 1e-3 * rows / largest * columns)
    return bool((np.abs(response - expected) <= allowed).all())


def _cancelled(entry: Fraction) -> Fraction:
    """The entry without the factors that stand both above and below, as they need no state."""
    if entry.gain == 0:
        return entry._replace(zeros=np.empty(0), poles=np.empty(0))
    zeros = list(entry.zeros)
    poles = []
    for pole in entry.poles:
        # A real root cancels only a real one, so that pairs stay whole.
        twins = [
            zero
            for zero in zeros
            if abs(zero - pole) <= _CANCELLATION * abs(pole)
            and np.sign(zero.imag) == np.sign(pole.imag)
        ]
        if twins:
            zeros.remove(twins[0])
        else:
            poles.append(pole)
    return entry._replace(zeros=np.array(zeros), poles=np.array(poles))


def _chain(zeros: Array, poles: Array, gain: float) -> StateSpace:
    from scipy.signal import zpk2ss  # slow to import, and seldom needed

    chain = StateSpace(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.full((1, 1), gain))
    for section_zeros, section_poles in _sections(zeros, poles):
        chain = _in_series(chain, StateSpace(*zpk2ss(section_zeros, section_poles, 1.0)))
    return chain


def _sections(zeros: Array, poles: Array) -> list[tuple[Array, Array]]:
    """Each section's zeros and poles, matched by frequency so that no section's gain is extreme.

    SciPy's `zpk2sos` does the like, but fails on some mixtures of real and complex roots.
    """
    from scipy.optimize import linear_sum_assignment

    zero_pairs = _in_pairs(zeros)
    pole_pairs = _in_pairs(poles)
    misfits = np.full((len(zero_pairs), len(pole_pairs)), np.inf)
    for row, column in np.ndindex(*misfits.shape):
        if len(zero_pairs[row]) <= len(pole_pairs[column]):
            misfits[row, column] = (_decade(zero_pairs[row]) - _decade(pole_pairs[column])) ** 2
    zeros_by_section = [np.empty(0)] * len(pole_pairs)
    for row, column in zip(*linear_sum_assignment(misfits), strict=True):
        zeros_by_section[column] = zero_pairs[row]
    return list(zip(zeros_by_section, pole_pairs, strict=True))


def _in_pairs(roots: Array) -> list[Array]:
    """The roots in pairs, fastest first: conjugates, or real neighbours and any odd one left."""
    real = np.array(sorted(roots[roots.imag == 0].real, key=abs, reverse=True))
    pairs = [real[first : first + 2] for first in range(0, len(real), 2)]
    pairs += [np.array([root, root.conjugate()]) for root in roots[roots.imag > 0]]
    return sorted(pairs, key=_decade, reverse=True)


def _decade(roots: Array) -> float:
    return float(np.log10(np.abs(roots).clip(_SLOWEST_ROOT)).mean())


def _in_series(first: StateSpace, second: StateSpace) -> StateSpace:
    no_way_back = np.zeros((len(first.A), len(second.A)))
    return StateSpace(
        A=np.block([[first.A, no_way_back], [second.B @ first.C, second.A]]),
        B=np.vstack([first.B, second.B @ first.D]),
        C=np.hstack([second.D @ first.C, second.C]),
        D=second.D @ first.D,
    )


def _side_by_side(chains: list[StateSpace], outputs: int) -> StateSpace:
    """One system from the entries' chains, which are listed row by row."""
    inputs = len(chains) // outputs
    chains = [balanced(chain) for chain in chains]
    A, B, C, D = (scipy.linalg.block_diag(*matrices) for matrices in zip(*chains, strict=True))
    spread_inputs = np.tile(np.eye(inputs), (outputs, 1))
    sum_outputs = np.repeat(np.eye(outputs), inputs, axis=1)
    return StateSpace(A, B @ spread_inputs, sum_outputs @ C, sum_outputs @ D @ spread_inputs)


def _shared_poles(poles_by_entry: list[Array]) -> list[complex]:
    """Each pole, once for every further entry that has it. Of a complex pair, the upper one.

    The slowest come first: each removal adds rounding, which they bear least.
    """
    shared = []
    for index, poles in enumerate(poles_by_entry):
        earlier = list(itertools.chain(*poles_by_entry[:index]))
        for pole in poles[poles.imag >= 0]:
            if np.isclose(earlier, pole, rtol=_SAME_POLE, atol=_CANCELLATION).any():
                shared.append(pole)
    return sorted(shared, key=abs)


def _without_unreached(system: StateSpace, pole: complex, points: Array) -> StateSpace:
    """The system less its least reached mode at this pole, if that changes no response."""
    A, B, C, D = system
    if not len(A):
        return system
    shifted = A - (pole if pole.imag else pole.real) * np.eye(len(A))
    mode = _left_null_vector(np.hstack([shifted, B]))  # Hautus's test
    constraints = np.array([mode.real, mode.imag] if pole.imag else [mode])

    # The mode stays at 0, so the states that weigh most in it follow from the others.
    _, _, by_weight = scipy.linalg.qr(constraints, pivoting=True)
    dropped = by_weight[: len(constraints)]
    kept = np.sort(by_weight[len(constraints) :])
    all_from_kept = np.eye(len(A))[:, kept]
    all_from_kept[dropped] = -np.linalg.pinv(constraints[:, dropped]) @ constraints[:, kept]
    smaller = StateSpace(A[kept] @ all_from_kept, B[kept], C @ all_from_kept, D)
    is_the_same = _agree(smaller.response(points), system.response(points), _REMOVAL_TOLERANCE)
    return smaller if is_the_same else system


def _left_null_vector(matrix: Array) -> Array:
    """The v with v·matrix closest to 0. One refinement makes its small entries accurate too."""
    left_vectors, _, _ = np.linalg.svd(matrix)
    vector = left_vectors[:, -1].conj()
    others = np.arange(len(vector)) != np.abs(vector).argmax()
    vector[others] -= np.linalg.lstsq(matrix[others].T, vector @ matrix, rcond=None)[0]
    return vector


def balanced(system: StateSpace) -> StateSpace:
    """The system in units of state that give its couplings like sizes. That rounds nothing."""
    A, B, C, D = system
    couplings = np.zeros((len(A) + 1, len(A) + 1))  # the last stands for the inputs and outputs
    couplings[:-1, :-1] = A - np.diag(A.diagonal())
    couplings[:-1, -1] = np.abs(B).sum(axis=1)
    couplings[-1, :-1] = np.abs(C).sum(axis=0)
    scales = balancing_scales(couplings)
    units = scales[:-1] / scales[-1]
    return StateSpace(A * units / units[:, None], B / units[:, None], C * units, D)


def without_idle_states(system: StateSpace) -> StateSpace:
    """The system less the states that, by its exact zeros, no input reaches or no output sees."""
    A, B, C, D = system
    reached = B.any(axis=1)
    seen = C.any(axis=0)
    for _ in range(len(A)):
        reached = reached | A[:, reached].any(axis=1)
        seen = seen | A[seen].any(axis=0)
    kept = reached & seen
    return StateSpace(A[kept][:, kept], B[kept], C[:, kept], D)
