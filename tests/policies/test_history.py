import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from ncs_gym.policies.history import SPANS, History
from ncs_gym.user_envs.packet_layout import PacketLayout


@given(st.integers(0, 1000))
def test_it_is_a_bank_of_first_order_filters_that_restarts_with_an_episode(seed):
    generator = np.random.default_rng(seed)
    observations, packets = generator.normal(size=(12, 4)), generator.normal(size=(12, 3))
    on_observation, on_packet = generator.normal(size=(1, 4)), generator.normal(size=(1, 3))
    history = History(np.array(2), np.array(SPANS), on_observation, on_packet)
    inputs = observations @ on_observation.T + packets @ on_packet.T
    signals = np.hstack([observations[:, :2], np.vstack([[0], inputs[:-1]])])
    averages = [lfilter([1 / n], [1, 1 / n - 1], signals - signals[0], axis=0) for n in SPANS]
    expected = np.hstack([observations, signals[:, 2:], *np.diff(averages, axis=0)])
    assert expected.shape[1] == 4 + History.added_size(2, 1)

    memory = None
    for step in [*range(12), *range(12)]:
        features, memory = history.see(observations[[step]], np.array([step]), memory)
        memory = history.remember(packets[[step]], observations[[step]], memory)
        assert_allclose(features[0], expected[step], atol=1e-5)


def test_a_last_entry_may_act_at_every_later_age():
    layout = PacketLayout(
        measurements=1,
        inputs=1,
        sequence_length=3,
        reach=5,
        shows_pending=True,
        has_sensor_link=False,
    )
    # The pending inputs: entries 1 and 2 of the last packet, and entry 2 of the three before it.
    chances = layout.chances_to_act(np.array([0.3, 0.25, 0.2, 0.15, 0.06, 0.04]))
    assert chances == pytest.approx([0.25, 0.41, 0.41, 0.21, 0.06])
