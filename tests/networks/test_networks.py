import gymnasium as gym
import numpy as np
import pytest
import scipy.stats
from helpers import LINEAR, make, rollout, task
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import ncs_gym
from ncs_gym.networks.streams import InverseCdf

BURSTS = {"transitions": [[0.9, 0.1], [0.3, 0.7]], "states": [[0.5, 0.5], {"loss": 1}]}


def draw(envs=2000, steps=50, **settings):
    """Delays (steps, envs), and the noise (steps, envs, 2) of a plant that is nothing else."""
    env = gym.make_vec(LINEAR, envs, A=np.zeros((2, 2)), B=[1, 1], sequence_length=1, **settings)
    env.reset(seed=0)
    rows = [(env.step(np.zeros((envs, 1)))[0], env.loop.recent_delays()[0]) for _ in range(steps)]
    noise, delays = map(np.array, zip(*rows, strict=True))
    return delays, noise


def test_the_papers_networks():
    poisson = scipy.stats.poisson(5).pmf(range(19))
    shifted = scipy.stats.nbinom(2, 0.5, loc=3).pmf(range(19))
    assert_allclose(task().network.delay_law, poisson / poisson.sum())
    assert_allclose(task(network="B").network.delay_law, shifted / shifted.sum())


@pytest.mark.parametrize(
    ("network", "shares"),
    [
        ([0.2, 0, 0.8], [0, 0.2, 0, 0.8]),
        ({"delays": [0.5, 0.5], "loss": 0.3}, [0.3, 0.35, 0.35]),
        (scipy.stats.binom(2, 0.5), [0, 0.25, 0.5, 0.25]),
        (scipy.stats.rv_discrete(values=([0, 2], [0.9, 0.1])), [0, 0.9, 0, 0.1]),
        (BURSTS, [0.25, 0.375, 0.375]),
    ],
)
def test_delays_follow_their_law(network, shares):
    delays = draw(network=network)[0]
    assert_allclose(np.bincount(delays.ravel() + 1) / delays.size, shares, atol=0.008)
    assert_allclose(
        np.trim_zeros(task(network=network).network.delay_law, "b"), shares[1:], atol=1e-12
    )


def test_gilbert_elliott_losses_come_in_bursts_from_the_first_step():
    lost = draw(network=BURSTS)[0] == -1
    assert lost[0].mean() == pytest.approx(0.25, abs=0.03)
    assert lost[1:][lost[:-1]].mean() == pytest.approx(0.7, abs=0.01)
    assert lost[1:][~lost[:-1]].mean() == pytest.approx(0.1, abs=0.01)


def test_noise_is_gaussian_white_and_independent_of_the_delays():
    covariance = np.array([[2, 0.6], [0.6, 1]])
    delays, noise = draw(noise_cov=covariance)
    assert_allclose(np.cov(noise.reshape(-1, 2).T), covariance, atol=0.025)
    second = noise[..., 1]
    assert scipy.stats.kstest(second.ravel(), "norm").pvalue > 0.01
    pairs = [(second[1:], second[:-1]), (second[:, 1:], second[:, :-1]), (second**2, delays)]
    for one, other in pairs:
        assert abs(np.corrcoef(one.ravel(), other.ravel())[0, 1]) < 0.012


@given(st.lists(st.sampled_from([0, 1e-7, 0.3, 1]), min_size=1, max_size=9).filter(any))
def test_the_fast_sampler_equals_a_binary_search(weights):
    law, uniforms = np.array(weights) / sum(weights), np.random.default_rng(0).random(5000)
    assert_array_equal(
        InverseCdf(law[None])(uniforms), np.cumsum(law).searchsorted(uniforms, "right")
    )


class EverySecondLost:
    delay_law = np.array([0.5])

    def start(self, uniforms):
        return np.zeros(uniforms.shape)

    def step(self, state, uniforms):
        return -state, 1 - state


def test_a_users_own_network():
    assert rollout(make(network=EverySecondLost())).ages.tolist() == [0, 1] * 75


def test_a_users_network_is_held_to_the_protocol():
    class Fractional(EverySecondLost):
        def step(self, state, uniforms):
            return uniforms, state

    with pytest.raises(ncs_gym.InputError, match="whole steps"):
        rollout(make(network=Fractional()))


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (scipy.stats.norm(5), "discrete"),
        (scipy.stats.poisson, "its parameters"),
        (scipy.stats.poisson(5, loc=-1), "whole steps"),
        (BURSTS | {"transitions": [[0.9, 0.2], [0.3, 0.7]]}, "row 0 of transitions must sum to 1"),
        (BURSTS | {"transitions": np.eye(2)}, "no single long-run law"),
        ({"states": ["A"]}, 'needs "transitions"'),
        ({"trace": "nowhere.csv"}, "nowhere.csv: it cannot be read"),
    ],
)
def test_bad_networks_name_their_cause(network, message):
    with pytest.raises(ncs_gym.InputError, match=message):
        make(network=network)


def test_a_trace_is_replayed_in_order_from_a_seeded_offset_or_sampled(tmp_path):
    path = tmp_path / "ramp.csv"
    path.write_text("rtt_ms\n-1\n0\n20\n21\n60\n")
    replayed = draw(network={"trace": path}, dt=0.01)[0]
    assert_array_equal(replayed[1:] + 1, (replayed[:-1] + 2) % 5)
    assert set(replayed[0]) == {-1, 0, 1, 2, 3}
    sampled = draw(network={"trace": path, "replay": False, "one_way": True}, dt=0.01)[0]
    assert set(sampled.ravel()) == {-1, 0, 2, 3, 6}
    assert (sampled[1:] == sampled[:-1]).mean() == pytest.approx(0.2, abs=0.01)
