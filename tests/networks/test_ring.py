"""The ages and the ring, each without the other."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from ncs_gym.networks.ages import Ages
from ncs_gym.networks.packets import Packets, input_rows
from ncs_gym.networks.ring import Ring
from ncs_gym.networks.settings import make_network

STEPS, BATCH = 12, 3


@given(st.integers(1, 5), st.lists(st.integers(-1, 6), min_size=STEPS, max_size=STEPS))
def test_the_ages_follow_from_the_delays_alone(reach, delays):
    ages = Ages(make_network(0), Packets(reach, reach, holds=False), batch=1)
    for block in np.split(np.arange(STEPS), [1, 5]):
        ages.draw_block(np.full((len(block), 1), 0.5), {0: np.array(delays)[block]})
        for step in block:
            ages.advance()
            arrived = [sent for sent in range(step + 1) if 0 <= delays[sent] <= step - sent]
            assert ages.latest == min(step - max(arrived, default=-reach), reach)


@given(st.integers(1, 4), st.integers(0, 3), st.integers(1, 2), st.integers(0, 10**6))
def test_a_ring_plays_any_payload(S, beyond, m, seed):
    """Each number is a text that names its step, its place in the packet and its episode."""
    packets = Packets(S, S + beyond, holds=beyond > 0)
    ring = Ring(packets, np.full(m, "default", object), BATCH)
    names = [str(index) for index in np.ndindex(STEPS, S, m, BATCH)]
    sent = np.array(names, object).reshape(STEPS, S, m, BATCH)
    steps = np.arange(STEPS)[:, None]
    ages = np.random.default_rng(seed).integers(packets.reach + 1, size=(STEPS, BATCH))
    ages[ages > steps] = packets.reach
    pending = ring.rows_at(input_rows(packets.pending.positions, m))

    expected = np.full((m, BATCH), "default", object)
    ring.expect(ages)
    for step in range(STEPS):
        ring.push(sent[step].reshape(-1, BATCH))
        for episode, age in enumerate(ages[step]):
            if age < packets.reach:
                expected[:, episode] = sent[step - age, min(age, S - 1), :, episode]
                assert_array_equal(
                    ring.sent(ages[step])[episode], sent[step - age, :, :, episode].ravel()
                )
            elif not packets.holds:
                expected[:, episode] = "default"
        assert_array_equal(ring.play(step), expected)

    waiting = [sent[-ago, min(ago, S - 1) :] for ago in range(1, packets.reach)]
    assert ring.read(pending).tolist() == [
        row for one in waiting for row in one.reshape(-1, BATCH).tolist()
    ]
    ring.clear(np.array([1]))
    assert_array_equal((ring.rows == "default").all(axis=0), [False, True, False])
