"""The ages that a network really gives, where its delays have memory.

They are computed for a Markov network, and counted over a trace or a seeded run of a user's model.
"""

import functools
import itertools
from collections.abc import Hashable
from typing import Any, cast

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.networks.link import MAX_REACH, ages_of
from ncs_gym.networks.models import (
    LOST,
    MAX_DELAY,
    IndependentNetwork,
    MarkovNetwork,
    Network,
    ReplayNetwork,
)
from ncs_gym.theory.age import age_transitions, late_probabilities, stationary_age_law

_SAMPLE_STEPS, _SAMPLE_RUNS = 2000, 500
_FORGETTING_STEPS = 200  # in which a sampled run forgets its empty start


def is_markov(network: Network) -> bool:
    """Independent delays are a Markov network with one state."""
    return isinstance(network, IndependentNetwork | MarkovNetwork)


def markov_chain(network: Network, sequence_length: int) -> tuple[Array, Array, Array]:
    """The states' transitions, their long-run shares, and each one's `late_probabilities`.

    Any other network gets those of independent delays with the same law.
    """
    if not isinstance(network, MarkovNetwork):
        late = late_probabilities(network.delay_law, sequence_length)
        return np.ones((1, 1)), np.ones(1), late[None]
    used = network.shares > 0
    late = np.array([late_probabilities(law, sequence_length) for law in network.laws[used]])
    return network.transitions[used][:, used], network.shares[used], late


def outage_persistence(network: Network, sequence_length: int) -> float:
    """The chance that a long run of lost or useless packets goes on for one more step."""
    transitions, _, late = markov_chain(network, sequence_length)
    return float(np.abs(np.linalg.eigvals(late[:, -1:] * transitions)).max())


def age_law(network: Network, sequence_length: int) -> Array:
    """Compute how often each age occurs in the long run, also on a network with memory.

    Args:
        network: An env's, which is `env.unwrapped.task.network`.
        sequence_length: S, the entries in a packet.

    Returns:
        The probabilities of the ages 0 … S. The last is that of an empty buffer.

    Examples:
        >>> env = gym.make("NetworkedPendulum-v0", network={"delays": 0, "loss": 0.5})
        >>> ncs_gym.theory.age_law(env.unwrapped.task.network, 2)
        array([0.5 , 0.25, 0.25])
    """
    S = sequence_length
    if isinstance(network, IndependentNetwork):
        return stationary_age_law(network.delay_law, S)
    if not is_markov(network):
        ages = sampled_ages(network)[1:].ravel().clip(max=S)
        return np.bincount(ages, minlength=S + 1) / len(ages)
    transitions, shares, late = markov_chain(network, S)
    law, newer_are_late = [], np.ones(len(shares))  # given the state in which packet k − i is sent
    for too_late in late.T:
        law.append(shares @ ((1 - too_late) * newer_are_late))
        newer_are_late = transitions @ (too_late * newer_are_late)
    return np.array([*law, shares @ newer_are_late])


def delay_to_cover(network: Network, share: float, send_every: int = 1) -> int:
    """The smallest age that is not exceeded in this share of the steps, if that is below the
    longest packet. The wait between two packets is not counted."""
    if send_every == 1:
        law = age_law(network, MAX_REACH)
    else:
        ages = seeded_ages(network, _FORGETTING_STEPS + 60 * send_every, 100, send_every=send_every)
        law = np.bincount((ages[_FORGETTING_STEPS:].ravel() + 1 - send_every).clip(0))
    return min(int(np.searchsorted(law.cumsum(), (share - 1e-12) * law.sum())), MAX_REACH - 1)


def age_hazards(network: Network, sequence_length: int) -> Array:
    """P(age > i | age ≥ i), for i < S. With independent delays, these are `late_probabilities`."""
    independent = late_probabilities(network.delay_law, sequence_length)
    if isinstance(network, IndependentNetwork):
        return independent
    at_least = np.cumsum(age_law(network, sequence_length)[::-1])[::-1]
    return np.divide(at_least[1:], at_least[:-1], out=independent, where=at_least[:-1] > 0)


def unbounded_hazards(network: Network, reach: int, count: int) -> Array:
    """P(age > i | age ≥ i) for i < count, on a link that holds and drops delays from `reach` on."""
    if not is_markov(network):
        counts = np.bincount(sampled_ages(network).ravel().clip(max=count), minlength=count + 1)
        at_least = np.cumsum(counts[::-1])[::-1]
        return at_least[1:] / at_least[:-1].clip(1)
    transitions, shares, late = markov_chain(network, reach)
    hazards, newer_are_late = np.zeros(count), np.ones(len(shares))
    for age in range(count):
        all_are_late = late[:, min(age, reach - 1)] * newer_are_late
        hazards[age] = shares @ all_are_late
        newer_are_late = transitions @ all_are_late / (hazards[age] or 1.0)
    return hazards


def age_chain(network: Network, sequence_length: int) -> Array:
    """Compute how the age changes from step to step, also on a network with memory.

    Args:
        network: An env's, which is `env.unwrapped.task.network`.
        sequence_length: S, the entries in a packet.

    Returns:
        P[i, j] = P(age(k) = j | age(k−1) = i) in the long run. An age that never occurs keeps the
        row that independent delays give it.

    Examples:
        >>> network = gym.make("NetworkedPendulumBursty-v1").unwrapped.task.network
        >>> ncs_gym.theory.age_chain(network, 11).shape
        (12, 12)
    """
    S = sequence_length
    independent = age_transitions(network.delay_law, S)
    if isinstance(network, IndependentNetwork):
        return independent
    if is_markov(network):
        joint = _joint_law(network, S)
    else:
        ages = sampled_ages(network).clip(max=S)
        pairs = (ages[:-1] * (S + 1) + ages[1:]).ravel()
        joint = np.bincount(pairs, minlength=(S + 1) ** 2).reshape(S + 1, S + 1).astype(float)
    totals = joint.sum(axis=1, keepdims=True)
    return np.divide(joint, totals, out=independent, where=totals > 0)


def _joint_law(network: Network, S: int) -> Array:
    """P(age(k−1) = i, age(k) = j). Each pair confines the delay of every packet to a range."""
    transitions, shares, late = markov_chain(network, S)
    at_least = np.pad(late, ((0, 0), (1, 1)), constant_values=(1, 0)).T  # P(delay ≥ d | state)
    joint = np.zeros((S + 1, S + 1))
    for before, now in itertools.product(range(S + 1), repeat=2):
        low, high = np.zeros(S + 1, int), np.full(S + 1, S + 1)  # by steps before k; high is out
        for age, lag in ((before, 1), (now, 0)):
            newer = slice(lag, lag + age)
            low[newer] = np.maximum(low[newer], np.arange(1, age + 1))
            if age < S:
                high[lag + age] = min(high[lag + age], age + 1)
        weights = shares
        for chances in (at_least[low] - at_least[np.maximum(high, low)])[::-1]:
            weights = (weights * chances) @ transitions
        joint[before, now] = weights.sum()
    return joint


def sampled_ages(network: Network) -> Array:
    """Ages with no limit of S, (steps, runs): once round a trace, or of seeded runs."""
    return _sampled_ages(cast(Hashable, network))


@functools.lru_cache(maxsize=2)  # a search over packet lengths asks again and again
def _sampled_ages(network: Any) -> Array:
    if isinstance(network, ReplayNetwork):
        trace = network.delays
        lead = len(trace) + int(trace.max()) + _FORGETTING_STEPS
        return ages_of(trace.take(np.arange(-lead, len(trace) + 1), mode="wrap")[:, None])[lead:]
    return seeded_ages(network, _FORGETTING_STEPS + _SAMPLE_STEPS, _SAMPLE_RUNS)[_FORGETTING_STEPS:]


def seeded_ages(
    network: Network, steps: int, runs: int, reach: int = MAX_DELAY + 1, send_every: int = 1
) -> Array:
    """Ages (steps, runs) from a start just after an arrival. Delays from `reach` on are losses."""
    generator, rows = np.random.default_rng(0), []
    state = network.start(generator.uniform(1e-12, 1, runs))
    for step in range(steps):
        delays, state = network.step(state, generator.uniform(1e-12, 1, runs))
        rows.append(np.where((delays < reach) & (step % send_every == 0), delays, LOST))
    return ages_of(np.array(rows))
