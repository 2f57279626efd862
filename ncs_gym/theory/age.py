"""The age of the buffered packet, a Markov chain on 0 … S when delays are independent.

A `delay_law` gives P(delay = i); what is missing to 1 is the loss.
"""

from typing import Any

import numpy as np

from ncs_gym.checks import Array, as_integer, as_probabilities
from ncs_gym.system.actuator import pending_layout
from ncs_gym.system.task import MAX_SEQUENCE_LENGTH


def _split(delay_law: Any, sequence_length: int) -> tuple[Array, Array]:
    """P(delay = i) and P(delay > i, or lost), for i < S."""
    S = as_integer("sequence_length", sequence_length, 1, MAX_SEQUENCE_LENGTH)
    law = as_probabilities("delay_law", delay_law, complete=False)
    law = np.pad(law, (0, max(0, S + 1 - len(law))))
    loss = 1 - law.sum()
    # Summing from the far end keeps small tails accurate, and impossible ones at exactly 0.
    late = np.cumsum(law[::-1])[::-1][1 : S + 1] + (loss if loss > 1e-14 else 0.0)
    return law[:S], np.where(np.cumsum(law[:S]) > 0, late.clip(max=1), 1.0)


def late_probabilities(delay_law: Any, sequence_length: int) -> Array:
    """P(a packet is too late for its entry i), for i < S."""
    return _split(delay_law, sequence_length)[1]


def age_transitions(delay_law: Any, sequence_length: int) -> Array:
    """P[i, j] = P(age(k+1) = j | age(k) = i), of shape (S + 1, S + 1).

    That is P(delay = j) for j ≤ i, and P(delay > i) for j = i + 1. Age S behaves as age S − 1.
    """
    exactly, late = _split(delay_law, sequence_length)
    S = sequence_length
    rows = np.tril(np.tile(np.append(exactly, 0.0), (S, 1)))
    rows[np.arange(S), np.arange(S) + 1] = late
    return np.vstack([rows, rows[-1]])


def stationary_age_law(delay_law: Any, sequence_length: int) -> Array:
    """α with α = Pᵀα: α[i] = P(delay ≤ i) · Π_{j<i} P(delay > j), and α[S] the rest."""
    exactly, late = _split(delay_law, sequence_length)
    return np.append(np.cumsum(exactly), 1.0) * np.append(1.0, np.cumprod(late))


def stationary_weights(hazards: Array) -> Array:
    """The chance that each input in η(k) acts, if no packet from step k on arrives.

    `hazards` are P(age > i | age ≥ i). This is the weighting α[m:] / Σα[m:], in a form that has no
    0/0 where an age is impossible.
    """
    sent_ago, ahead = pending_layout(len(hazards))
    passed_over = np.ones((len(hazards), len(hazards)))
    passed_over[sent_ago, ahead] = hazards[sent_ago + ahead]
    return np.cumprod(passed_over, axis=0)[sent_ago - 1, ahead] * (1 - hazards[sent_ago + ahead])


def pending_weights(delay_law: Any, sequence_length: int) -> Array:
    """`stationary_weights` for each known previous age: (S + 1, S(S − 1)/2).

    For each coming step, what is missing to 1
    is the chance of the default input.
    """
    S = sequence_length
    late = late_probabilities(delay_law, S)
    sent_ago, ahead = pending_layout(S)
    # A packet newer than the buffered one had not arrived by step k − 1.
    before = late[sent_ago - 1]
    stays_out = np.divide(
        late[sent_ago + ahead], before, out=np.zeros(len(ahead)), where=before > 0
    )
    newer_stay_out = np.ones((S, S))
    newer_stay_out[sent_ago, ahead] = stays_out
    newer_stay_out = np.cumprod(newer_stay_out, axis=0)[sent_ago - 1, ahead]
    buffered = np.arange(S + 1)[:, None] + 1  # the buffered packet was sent this long ago
    return newer_stay_out * np.where(sent_ago < buffered, 1 - stays_out, sent_ago == buffered)
