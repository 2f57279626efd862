"""The age of the buffered packet, a Markov chain on 0 … S when delays are independent.

A `delay_law` gives P(delay = i); what is missing to 1 is the loss.
"""

import numpy as np
from numpy.typing import ArrayLike

from ncs_gym.checks import Array, as_integer, as_probabilities
from ncs_gym.networks.packets import MAX_SEQUENCE_LENGTH, Packets

_LEAST_LOSS = 1e-14  # a smaller one is only the rounding of the law's sum


def _delay_probabilities(delay_law: ArrayLike, sequence_length: int) -> tuple[Array, Array]:
    """P(delay = i) and P(delay > i, or lost), for i < S."""
    S = as_integer("sequence_length", sequence_length, 1, MAX_SEQUENCE_LENGTH)
    law = as_probabilities("delay_law", delay_law, complete=False)
    law = np.pad(law, (0, max(0, S + 1 - len(law))))
    loss = 1 - law.sum()
    if loss <= _LEAST_LOSS:
        loss = 0.0
    # Summing from the far end keeps small tails accurate, and impossible ones at exactly 0.
    at_least = np.cumsum(law[::-1])[::-1]
    late = at_least[1 : S + 1] + loss
    exactly = law[:S]
    can_be_in_time = np.cumsum(exactly) > 0
    return exactly, np.where(can_be_in_time, late.clip(max=1), 1.0)


def late_probabilities(delay_law: ArrayLike, sequence_length: int) -> Array:
    """P(a packet is too late for its entry i), for i < S."""
    _, late = _delay_probabilities(delay_law, sequence_length)
    return late


def age_transitions(delay_law: ArrayLike, sequence_length: int) -> Array:
    """Compute how the age changes from step to step, for independent delays.

    Args:
        delay_law: The probability of each delay 0, 1, 2, … What is missing to 1 is the loss.
        sequence_length: S, the entries in a packet.

    Returns:
        P[i, j] = P(age(k+1) = j | age(k) = i), of shape (S + 1, S + 1). That is P(delay = j) for j
        ≤ i, and P(delay > i) for j = i + 1. Age S behaves as age S − 1.

    Raises:
        InputError: If the probabilities are negative or sum to more than 1.

    Examples:
        >>> ncs_gym.theory.age_transitions([0.75, 0.25], 2)[0]
        array([0.75, 0.25, 0.  ])
    """
    exactly, late = _delay_probabilities(delay_law, sequence_length)
    S = sequence_length
    rows = np.tril(np.tile(np.append(exactly, 0.0), (S, 1)))
    rows[np.arange(S), np.arange(S) + 1] = late
    return np.vstack([rows, rows[-1]])


def stationary_age_law(delay_law: ArrayLike, sequence_length: int) -> Array:
    """Compute how often each age occurs in the long run, for independent delays.

    Args:
        delay_law: The probability of each delay 0, 1, 2, … What is missing to 1 is the loss.
        sequence_length: S, the entries in a packet.

    Returns:
        α with α = Pᵀα: α[i] = P(delay ≤ i) · Π_{j<i} P(delay > j), and α[S] is the rest.

    Raises:
        InputError: If the probabilities are negative or sum to more than 1.

    Examples:
        >>> ncs_gym.theory.stationary_age_law([0.5], 2)
        array([0.5 , 0.25, 0.25])
    """
    exactly, late = _delay_probabilities(delay_law, sequence_length)
    in_time = np.append(np.cumsum(exactly), 1.0)
    newer_are_late = np.append(1.0, np.cumprod(late))
    return in_time * newer_are_late


def stationary_weights(hazards: Array, packets: Packets) -> Array:
    """[i − 1, j]: the chance that packet k − i acts at step k + j, if none from step k on arrives.

    `hazards` are P(age > i | age ≥ i). This is the weighting α[m:] / Σα[m:], in a form that has no
    0/0 where an age is impossible.
    """
    return _first_in_time(_at_each_step(hazards, packets))


def pending_weights(delay_law: ArrayLike, packets: Packets) -> Array:
    """`stationary_weights` for each known previous age: (reach + 1, reach − 1, S − 1)."""
    late = late_probabilities(delay_law, packets.reach)
    late_now = _at_each_step(late, packets)
    # A packet newer than the buffered one had not arrived by step k − 1.
    late_before = late[:-1, None]
    still_late = np.divide(
        late_now, late_before, out=np.zeros(late_now.shape), where=late_before > 0
    )
    sent_ago = np.arange(1, packets.reach)[:, None]
    steps_ahead = np.arange(packets.length - 1)
    has_entry = packets.holds | (sent_ago + steps_ahead < packets.length)
    by_previous_age = []
    for age in range(packets.reach + 1):
        newer_than_buffered = sent_ago <= age
        by_previous_age.append(_first_in_time(still_late * newer_than_buffered) * has_entry)
    return np.array(by_previous_age)


def _at_each_step(late: Array, packets: Packets) -> Array:
    """[i − 1, j]: the chance that packet k − i is of no use at step k + j."""
    ages = np.arange(1, packets.reach)[:, None] + np.arange(packets.length - 1)
    past_reach = late[-1] if packets.holds else 1.0
    late_by_age = np.append(late, past_reach)
    return late_by_age[ages.clip(max=packets.reach)]


def _first_in_time(late: Array) -> Array:
    """The chance that a packet is in time and no newer one is. The newest is in the first row."""
    newer_are_late = np.cumprod(np.vstack([np.ones(late.shape[1]), late]), axis=0)[:-1]
    return newer_are_late * (1 - late)
