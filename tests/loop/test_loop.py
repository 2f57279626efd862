"""The faults that delay environments are known for."""

import numpy as np
import pytest
from helpers import LINEAR, fixed_delay, make, rollout
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from ncs_gym.networks.ages import ages_of

QUIET = {"noise_std": 0.0, "initial_state": 0.0}


@pytest.mark.parametrize("delay", range(13))
def test_an_impulse_acts_on_exactly_its_step(delay):
    env = make(network=fixed_delay(delay), **QUIET)
    env.reset(seed=0)
    impulse, silence = np.arange(1, 12, dtype=np.float32) / 16, np.zeros(11, np.float32)
    forces = [env.step(impulse if k == 2 else silence)[4]["applied_input"] for k in range(18)]
    expected = np.zeros(18)
    if delay < 11:
        expected[2 + delay] = 20 * impulse[delay]
    assert_array_equal(forces, expected)


def test_a_late_older_packet_is_ignored():
    env = make(**QUIET)
    env.reset(options={"delays": [3, 0] + [-1] * 148})
    infos = [env.step(np.full(11, (k + 1) / 8))[4] for k in range(5)]
    assert [info["applied_input"] for info in infos] == [0, 5, 5, 5, 5]
    assert [info["age"] for info in infos] == [11, 0, 1, 2, 3]


@given(st.integers(1, 6), st.integers(1, 2), st.lists(st.integers(-1, 8), min_size=20, max_size=20))
def test_the_loop_equals_a_queue_of_packets(S, m, delays):
    rng = np.random.default_rng(S)
    A, B, Q, default = (
        np.array([[0.9, 0.2], [0, 0.7]]),
        rng.normal(size=(2, m)),
        np.array([[2, 1], [1, 3]]),
        0.5,
    )
    env = make(
        LINEAR, A=A, B=B, Q=Q, R=0.5, dt=0.1, sequence_length=S, max_input=2, default_input=default
    )
    noise, x = rng.normal(size=(20, 2)), np.array([1.0, -2.0])
    env.reset(options={"delays": delays, "noise": noise, "state": x})
    packets = rng.uniform(-1, 1, (20, S, m)).astype(np.float32)
    for k in range(20):
        observation, reward, _, _, info = env.step(packets[k].ravel())
        arrived = [sent for sent in range(k + 1) if 0 <= delays[sent] <= k - sent]
        age = min(k - max(arrived), S) if arrived else S
        u = 2.0 * packets[k - age, age].astype(float) if age < S else np.full(m, default)
        assert info["age"] == age
        assert_allclose(info["applied_input"], u)
        assert reward == -info["cost"] == pytest.approx(-0.1 * (x @ Q @ x + 0.5 * u @ u))
        x = A @ x + B @ u + noise[k]
        blank = np.full((S, m), default / 2)
        pending = [(packets[k - i] if i <= k else blank)[i + 1 :].ravel() for i in range(S)]
        assert_allclose(observation, np.concatenate([x, *pending]), rtol=1e-6)


@pytest.mark.parametrize("case", ["actuator_newest_wins_then_runs_empty", "actuator_too_late"])
def test_cocpn_actuator(cocpn, case):
    case = cocpn[case]
    env = make(
        LINEAR,
        A=0.5,
        B=[[1, 1, 1, 1]],
        sequence_length=5,
        max_input=16,
        default_input=case["default"],
    )
    packets = {packet["sent"]: packet for packet in case["packets"]}
    env.reset(
        options={"delays": [packets[k]["arrives"] - k if k in packets else -1 for k in range(16)]}
    )
    sent = [
        np.ravel(packets[k]["sequence"]) / 16 if k in packets else np.ones(20) for k in range(16)
    ]
    infos = [env.step(action)[4] for action in sent]
    assert [infos[k]["age"] for k in case["expected"]["k"]] == case["expected"]["age"]
    assert_array_equal(
        [infos[k]["applied_input"] for k in case["expected"]["k"]], case["expected"]["u"]
    )


def test_nothing_in_flight_survives_a_reset():
    env = make(network=fixed_delay(5), **QUIET)
    env.reset(seed=0)
    for _ in range(7):
        env.step(np.ones(11))
    assert not env.reset()[0].any()
    steps = [env.step(np.zeros(11)) for _ in range(12)]
    assert not any(step[0].any() or step[4]["applied_input"] for step in steps)
    assert [step[4]["age"] for step in steps[:6]] == [11] * 5 + [5]


def noise_of(env, episode):
    plant, states = env.unwrapped.task.plant, episode.observations[:, :4].astype(float)
    return states[1:] - states[:-1] @ plant.A.T - episode.inputs[:, None] @ plant.B.T


def test_a_seed_fixes_noise_and_delays_whatever_the_actions_or_the_network():
    a, b = make(), make(network="B", initial_spread=0.01)
    vci, ol, other_network = rollout(a, "vci"), rollout(a, "ol"), rollout(b, "vci")
    assert_array_equal(vci.ages, ol.ages)
    assert (vci.ages != other_network.ages).any()
    assert_allclose(noise_of(a, vci), noise_of(a, ol), atol=1e-6)
    assert_allclose(noise_of(a, vci), noise_of(b, other_network), atol=1e-6)
    assert_allclose(noise_of(a, vci).std(axis=0), [0.006, 0, 0.006, 0], atol=1e-3)


def test_changing_returned_arrays_or_sent_actions_changes_nothing():
    settings = {"A": 0.9, "B": [[1, 2]]}
    careful, careless = make(LINEAR, **settings), make(LINEAR, **settings)
    careful.reset(seed=0)
    careless.reset(seed=0)[0][:] = 7
    kept = []
    for action in np.random.default_rng(0).uniform(-1, 1, (20, 22)).astype(np.float32):
        kept.append(careful.step(action.copy()))
        observation, *_, info = careless.step(action)
        kept[-1] += (observation.copy(), info["applied_input"].copy())
        observation[:], action[:], info["applied_input"][:] = 7, 7, 7
    for observation, _, _, _, info, other_observation, other_input in kept:
        assert_array_equal(observation, other_observation)
        assert_array_equal(info["applied_input"], other_input)


def test_long_episodes_extend_short_ones():
    long, short = rollout(make(max_episode_steps=700)), rollout(make())
    assert (len(long.rewards), len(short.rewards)) == (700, 150)
    assert_array_equal(long.rewards[:150], short.rewards)
    assert (long.ages[150:300] != long.ages[300:450]).any()


def test_on_a_network_that_never_delivers_the_pendulum_falls():
    episode = rollout(make(network={"loss": 1.0}))
    assert episode.crashed
    assert not episode.inputs.any()
    assert abs(episode.observations[-1, 2]) > np.pi / 2 > abs(episode.observations[-2, 2])
    assert 10_000 < -episode.rewards[-1] < 10_100


def test_a_warm_start_holds_the_noise_free_lqr_plan():
    warm = rollout(make(network={"loss": 1.0}, warm_start=True, noise_std=0.0))
    ideal = rollout(make(network=[1.0], noise_std=0.0), "cs")
    assert_allclose(warm.inputs[:10], ideal.inputs[:10], rtol=1e-5)
    assert warm.inputs[10] == 0
    assert_allclose(20 * warm.observations[0, 4:14], ideal.inputs[:10], rtol=1e-5)


def test_an_acknowledgement_gives_the_previous_age():
    episode = rollout(make(acknowledge=True))
    assert_array_equal(episode.observations[:, -1], [11, *episode.ages])
    assert_allclose(episode.observations[:, :-1], rollout(make()).observations, atol=1e-6)


def test_a_warm_start_keeps_to_the_input_limit():
    free, cut = (
        rollout(make(network={"loss": 1.0}, warm_start=True, max_force=limit)) for limit in (20, 2)
    )
    assert np.abs(free.inputs).max() > 2
    assert_allclose(cut.inputs[:10], free.inputs[:10].clip(-2, 2), rtol=1e-6)


def test_the_links_quick_ages_follow_the_plain_rule():
    delays = np.random.default_rng(0).integers(-1, 9, 150)
    env = make(sequence_length=5, noise_std=0.0, initial_state=0.0)
    env.reset(options={"delays": delays})
    ages = [env.step(np.zeros(5))[4]["age"] for _ in delays]
    assert ages[5:] == ages_of(delays[:, None])[5:, 0].clip(max=5).tolist()
