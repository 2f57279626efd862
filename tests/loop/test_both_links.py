"""An actuator that holds, and a sensor link."""

import collections
import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
import scipy.stats
from gymnasium.utils.env_checker import check_env
from helpers import LINEAR, REMOTE, fixed_delay, make, outages, rollout
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import ncs_gym

BOTH = REMOTE | {"when_empty": "hold", "acknowledge": True, "sensor_network": outages(0.1, 0.3)}
DELAYS = st.lists(st.integers(-1, 7), min_size=21, max_size=21)


def newest(delays, k, reach):
    return max((j for j in range(k + 1) if 0 <= delays[j] <= min(k - j, reach - 1)), default=None)


@given(st.integers(1, 7), st.integers(1, 2), DELAYS)
def test_a_holding_actuator_plays_the_newest_packet_however_late(S, m, delays):
    plant = {"A": 0.5, "B": [[1] * m], "max_input": 1, "default_input": 0.5}
    env = make(LINEAR, **plant, sequence_length=S, network=[1 / 6] * 6, when_empty="hold")
    packets = np.random.default_rng(S).uniform(-1, 1, (20, S, m)).astype(np.float32)
    reach, blank = max(S, 6), np.full((S, m), 0.5)
    delays = [min(delay, reach - 1) for delay in delays]
    env.reset(options={"delays": delays})
    for k in range(20):
        observation, *_, info = env.step(packets[k].ravel())
        sent = newest(delays, k, reach)
        assert info["age"] == (reach if sent is None else min(k - sent, reach))
        acting = blank[0] if sent is None else packets[sent, min(k - sent, S - 1)]
        assert_allclose(np.ravel(info["applied_input"]), acting)
        older = [packets[k - i] if i <= k else blank for i in range(reach - 1)]
        pending = [packet[min(i + 1, S - 1) :].ravel() for i, packet in enumerate(older)]
        assert_allclose(observation[1:], np.concatenate(pending))


@pytest.mark.parametrize("delay", [0, 1, 5])
def test_holding_one_entry_over_a_fixed_delay_is_a_queue_of_actions(delay):
    env = make(sequence_length=1, network=fixed_delay(delay), when_empty="hold")
    bare, queue = make(sequence_length=1, network=[1.0]), collections.deque([[0.0]] * delay)
    env.reset(seed=1)
    bare.reset(seed=1)
    for action in np.random.default_rng(0).uniform(-1, 1, (30, 1)).astype(np.float32):
        queue.append(action)
        ours, theirs = env.step(action), bare.step(queue.popleft())
        assert_array_equal(ours[0], [*theirs[0], *np.ravel(queue)[::-1]])
        assert ours[1] == theirs[1]


def test_the_reach_is_bounded():
    env = make(sequence_length=1, network=scipy.stats.geom(0.01), when_empty="hold")
    assert env.observation_space.shape == (4 + 127,)


@given(DELAYS)
def test_the_controller_sees_the_newest_measurement_and_its_age(delays):
    C, noise = np.array([[1, 0, 2.0, 0]]), np.random.default_rng(0).normal(size=(21, 1))
    delays = [min(delay, 4) for delay in delays]
    env = make(sensor_network=[0.2] * 5, C=C, sequence_length=2)
    observation, info = env.reset(seed=0, options={"sensor_delays": delays, "sensor_noise": noise})
    states = []
    for k in range(20):
        states.append(info["state"])
        stamp = newest([0, *delays[1:]], k, 5)
        assert observation[-1] == k - stamp
        assert_allclose(observation[:1], C @ states[stamp] + noise[stamp], rtol=1e-6)
        observation, *_, info = env.step(np.zeros(2))


def test_the_sensors_draws_leave_the_others_alone_and_have_their_law():
    packets, costs = np.full((2000, 11), 0.01, np.float32), []
    for settings in ({}, {"sensor_network": [0.7, 0.3], "sensor_noise_std": [0.1, 0, 0.3, 0]}):
        env = gym.make_vec("NetworkedPendulum-v0", 2000, **settings)
        first = env.reset(seed=0)[0]
        observations, rewards, *_, info = [env.step(packets) for _ in range(9)][-1]
        costs.append(rewards)
    assert_array_equal(*costs)
    fresh = observations[:, -1] == 0
    assert fresh.mean() == pytest.approx(0.7, abs=0.03)
    for errors in ((observations[:, :4] - info["state"])[fresh], first[:, :4]):
        assert_allclose(errors.std(axis=0), [0.1, 0, 0.3, 0], atol=0.015)


def test_nothing_on_either_link_survives_a_reset():
    used, fresh = make(**BOTH), make(**BOTH)
    used.reset(seed=5, options={"delays": [2] * 9, "sensor_delays": [9] * 9})
    for _ in range(7):
        used.step(np.ones(11))
    assert_array_equal(rollout(used, seed=3).observations, rollout(fresh, seed=3).observations)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copied_env_goes_on(clone):
    env = make(**BOTH)
    actions = rollout(env, seed=3).actions
    env.reset(seed=3)
    for action in actions[:20]:
        env.step(action)
    twin = clone(env)
    for action in actions[20:]:
        assert_array_equal(env.step(action)[0], twin.step(action)[0])


def test_gymnasiums_checker_passes():
    env = make(**BOTH)
    check_env(env.unwrapped, skip_render_check=True)
    assert all(seen in env.observation_space for seen in rollout(env).observations)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: make(when_empty="keep"), "unknown when_empty"),
        (lambda: make(when_empty="hold", warm_start=True), "warm_start does not go"),
        (lambda: make(C=[0, 2], warm_start=True), "warm_start does not go"),
        (lambda: make(C=[2]), "eigenvalue 1 unseen"),
        (lambda: make(C=[1, 0, 0, 0]), r"write \[\[1, 0, 0, 0\]\]"),
        (lambda: make(LINEAR, C=[1, 0]), "state indices"),
        (lambda: make(C=[0, 4]), "from 0 to 3"),
        (lambda: make(C=[0, 2], sensor_noise_std=[1, 2, 3]), r"shape \(2,\)"),
        (lambda: make(sensor_noise_std=-1), "not be negative"),
        (lambda: make(sensor_network="C"), "sensor_network: unknown network"),
        (lambda: make().reset(options={"sensor_delays": [1]}), "needs an env with"),
        (
            lambda: rollout(make(**REMOTE), options={"sensor_delays": [1] * 150}),
            "one for the reset",
        ),
    ],
)
def test_mistakes_name_their_cause(call, message):
    with pytest.raises(ncs_gym.InputError, match=message):
        call()
