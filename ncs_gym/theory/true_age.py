"""The ages that a network really gives, where its delays have memory.

They are computed for a Markov network, and counted over a trace or a seeded run of a user's model.
"""

import functools
import itertools
from collections.abc import Hashable
from typing import cast

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.networks.ages import ages_of
from ncs_gym.networks.mixture import MixedNetwork, members_of
from ncs_gym.networks.models import (
    LOST,
    MAX_DELAY,
    IndependentNetwork,
    MarkovNetwork,
    Network,
    ReplayNetwork,
)
from ncs_gym.networks.packets import MAX_REACH
from ncs_gym.theory.age import age_transitions, late_probabilities, stationary_age_law

_SAMPLE_STEPS = 2000
_SAMPLE_RUNS = 500
_FORGETTING_STEPS = 200  # in which a sampled run forgets its empty start
# The smaller sample for a sender that pauses between packets.
_PAUSED_SAMPLE_PACKETS = 60
_PAUSED_SAMPLE_RUNS = 100
_LEAST_UNIFORM = 1e-12  # a network is promised numbers above 0
_ROUNDING = 1e-12  # of a sum of probabilities


def is_markov(network: Network) -> bool:
    """Whether the network is Markov. Independent delays count, as a chain with one state."""
    return isinstance(network, IndependentNetwork | MarkovNetwork)


def markov_chain(network: Network, sequence_length: int) -> tuple[Array, Array, Array]:
    """The states' transitions, their long-run shares, and each one's `late_probabilities`.

    A network that is no `MarkovNetwork` gets one state, with independent delays of the same law.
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
        network: An env's network, which is `env.unwrapped.task.network`.
        sequence_length: S, the entries in a packet.

    Returns:
        The probabilities of the ages 0 … S. Age S stands for an empty buffer.

    Examples:
        >>> env = gym.make("NetworkedPendulum-v0", network={"delays": 0, "loss": 0.5})
        >>> ncs_gym.theory.age_law(env.unwrapped.task.network, 2)
        array([0.5 , 0.25, 0.25])
    """
    S = sequence_length
    if isinstance(network, IndependentNetwork):
        return stationary_age_law(network.delay_law, S)
    if isinstance(network, MixedNetwork):
        return np.sum([chance * age_law(member, S) for member, chance in members_of(network)], 0)
    if not is_markov(network):
        ages = sampled_ages(network)[1:].ravel().clip(max=S)
        return np.bincount(ages, minlength=S + 1) / len(ages)
    transitions, shares, late = markov_chain(network, S)
    law = []
    newer_are_late = np.ones(len(shares))  # given the state in which packet k − i is sent
    for too_late in late.T:
        law.append(shares @ ((1 - too_late) * newer_are_late))
        newer_are_late = transitions @ (too_late * newer_are_late)
    law.append(shares @ newer_are_late)
    return np.array(law)


def delay_to_cover(network: Network, share: float, send_every: int = 1) -> int:
    """The smallest age that is not exceeded in this share of the steps.

    It stays below the longest packet. The wait between two packets is not counted.
    """
    if send_every == 1:
        frequencies = age_law(network, MAX_REACH)
    else:
        steps = _FORGETTING_STEPS + _PAUSED_SAMPLE_PACKETS * send_every
        ages = seeded_ages(network, steps=steps, runs=_PAUSED_SAMPLE_RUNS, send_every=send_every)
        without_wait = ages[_FORGETTING_STEPS:].ravel() + 1 - send_every
        frequencies = np.bincount(without_wait.clip(0))
    to_cover = (share - _ROUNDING) * frequencies.sum()
    age = int(np.searchsorted(frequencies.cumsum(), to_cover))
    return min(age, MAX_REACH - 1)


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
    hazards = np.zeros(count)
    newer_are_late = np.ones(len(shares))
    for age in range(count):
        all_are_late = late[:, min(age, reach - 1)] * newer_are_late
        hazards[age] = shares @ all_are_late
        newer_are_late = transitions @ all_are_late / (hazards[age] or 1.0)
    return hazards


def age_chain(network: Network, sequence_length: int) -> Array:
    """Compute how the age changes from step to step, also on a network with memory.

    Args:
        network: An env's network, which is `env.unwrapped.task.network`.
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
    if isinstance(network, MixedNetwork):
        joint = np.zeros(independent.shape)
        for member, chance in members_of(network):
            joint += chance * age_law(member, S)[:, None] * age_chain(member, S)
    else:
        joint = _joint_law(network, S) if is_markov(network) else _joint_counts(network, S)
    totals = joint.sum(axis=1, keepdims=True)
    return np.divide(joint, totals, out=independent, where=totals > 0)


def _joint_counts(network: Network, S: int) -> Array:
    """How often age(k−1) = i and age(k) = j, in `sampled_ages`."""
    ages = sampled_ages(network).clip(max=S)
    pairs = (ages[:-1] * (S + 1) + ages[1:]).ravel()
    return np.bincount(pairs, minlength=(S + 1) ** 2).reshape(S + 1, S + 1).astype(float)


def _joint_law(network: Network, S: int) -> Array:
    """P(age(k−1) = i, age(k) = j). Each pair confines the delay of every packet to a range."""
    transitions, shares, late = markov_chain(network, S)
    at_least = np.pad(late, ((0, 0), (1, 1)), constant_values=(1, 0)).T  # P(delay ≥ d | state)
    joint = np.zeros((S + 1, S + 1))
    for previous_age, age in itertools.product(range(S + 1), repeat=2):
        low, high = _delay_ranges(previous_age, age, S)
        in_range = at_least[low] - at_least[np.maximum(high, low)]
        weights = shares
        for chances in in_range[::-1]:  # the oldest packet first
            weights = (weights * chances) @ transitions
        joint[previous_age, age] = weights.sum()
    return joint


def _delay_ranges(previous_age: int, current_age: int, S: int) -> tuple[Array, Array]:
    """These ages at k − 1 and k mean that low[i] ≤ the delay of packet k − i < high[i]."""
    low = np.zeros(S + 1, int)
    high = np.full(S + 1, S + 1)
    for age, steps_ago in ((previous_age, 1), (current_age, 0)):
        # At that step no newer packet had arrived, and the buffered one, if any, had.
        buffered = steps_ago + age
        newer = slice(steps_ago, buffered)
        low[newer] = np.maximum(low[newer], np.arange(1, age + 1))
        if age < S:
            high[buffered] = min(high[buffered], age + 1)
    return low, high


def sampled_ages(network: Network) -> Array:
    """Ages with no limit of S, (steps, runs): once round a trace, or of seeded runs."""
    return _sampled_ages(cast(Hashable, network))


@functools.lru_cache(maxsize=2)  # a search over packet lengths asks again and again
def _sampled_ages(network: Network) -> Array:
    if isinstance(network, ReplayNetwork):
        trace = network.delays
        lead_in = len(trace) + int(trace.max()) + _FORGETTING_STEPS
        delays = trace.take(np.arange(-lead_in, len(trace) + 1), mode="wrap")
        return ages_of(delays[:, None])[lead_in:]
    ages = seeded_ages(network, steps=_FORGETTING_STEPS + _SAMPLE_STEPS, runs=_SAMPLE_RUNS)
    return ages[_FORGETTING_STEPS:]


def seeded_ages(
    network: Network, steps: int, runs: int, reach: int = MAX_DELAY + 1, send_every: int = 1
) -> Array:
    """Ages (steps, runs) from a start just after an arrival. Delays from `reach` on are losses."""
    generator = np.random.default_rng(0)
    state = network.start(generator.uniform(_LEAST_UNIFORM, 1, runs))
    delays_by_step = []
    for step in range(steps):
        delays, state = network.step(state, generator.uniform(_LEAST_UNIFORM, 1, runs))
        is_sent = step % send_every == 0
        delays_by_step.append(np.where((delays < reach) & is_sent, delays, LOST))
    return ages_of(np.array(delays_by_step))
