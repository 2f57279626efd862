import gymnasium as gym
import numpy as np
import pytest
import scipy.linalg
from helpers import make, rollout
from numpy.testing import assert_allclose

import ncs_gym
from ncs_gym import wrappers


def test_a_zero_residual_is_the_controller():
    env = wrappers.residual(make(), "ol")
    assert rollout(env, lambda _: np.zeros(11)).cost == pytest.approx(
        rollout(make(), "ol").cost, rel=1e-6
    )


def test_expected_inputs_are_the_mean_of_what_acts_once_the_network_goes_silent():
    rng, law = np.random.default_rng(0), [0.2, 0.3, 0.1, 0.4]
    packets = rng.uniform(-1, 1, (10, 4))
    env = wrappers.expected_inputs(make(sequence_length=4, network=law, max_force=1.0))
    acted = []
    for delays in rng.choice(4, (1500, 6), p=law):
        env.reset(options={"delays": [*delays, -1, -1, -1]})
        seen = [env.step(packet)[0] for packet in packets[:6]][-1]
        acted.append([env.step(packet)[4]["applied_input"] for packet in packets[6:9]])
    assert_allclose(seen[4:], np.mean(acted, axis=0), atol=0.04)


def test_smooth_packets_run_straight_between_the_knots():
    env = wrappers.smooth_packets(make(), knots=3)
    env.reset(seed=0)
    assert_allclose(
        env.step(np.array([0, 1, -1]))[0][4:14],
        np.interp(range(1, 11), [0, 5, 10], [0, 1, -1]),
        atol=1e-7,
    )


def test_time_features():
    seen = rollout(wrappers.time_aware(make()), lambda _: np.zeros(11)).observations[30]
    assert_allclose(seen, [*seen[:59], *(0.2**3 * seen[:59]), 0.2], rtol=1e-6)


def test_the_shaped_reward_measures_the_distance_from_lqr():
    env = wrappers.shaped_reward(make(), scale=2.0)
    pendulum, episode = env.unwrapped.task, rollout(env)
    A, B = pendulum.plant.A, pendulum.plant.B
    curvature = (
        100 + B.T @ scipy.linalg.solve_discrete_are(A, B, pendulum.Q, pendulum.R) @ B
    ).item()
    misses = episode.inputs + episode.observations[:-1, :4] @ pendulum.lqr_gain[0]
    assert_allclose(episode.rewards, -np.log1p(0.01 * curvature * misses**2 / 2), atol=1e-5)


def test_a_policy_takes_its_wrappers_into_the_plain_env():
    env = wrappers.smooth_packets(
        wrappers.time_aware(wrappers.expected_inputs(wrappers.residual(make())))
    )
    gain = np.random.default_rng(0).normal(0, 0.02, (4, 29))
    policy = ncs_gym.FunctionPolicy(lambda observation: gain @ observation)
    report = ncs_gym.evaluate(
        {"mine": wrappers.for_plain_env(policy, env)}, episodes=2, per_episode=True
    )
    assert_allclose(
        report["mine"].costs, [rollout(env, policy, seed).cost for seed in (0, 1)], rtol=1e-5
    )


def test_a_wrong_order_names_its_cause():
    with pytest.raises(ncs_gym.InputError, match="apply it before"):
        wrappers.residual(wrappers.expected_inputs(make()))
    with pytest.raises(ncs_gym.InputError, match="without memory"):
        wrappers.residual(make(), "pc")
    with pytest.raises(ncs_gym.InputError, match="needs the plain env"):
        ncs_gym.analyze("vci", gym.wrappers.NormalizeObservation(make()))


@pytest.mark.parametrize("batch", [False, True])
def test_a_residual_clips_its_action_and_the_controllers_packet_before_it_adds_them(batch):
    settings = {"max_force": 1.0, "network": [1.0]}
    plain = gym.make_vec("NetworkedPendulum-v0", 1, **settings) if batch else make(**settings)
    env = wrappers.residual(plain, scale=0.25)
    observation, _ = env.reset(seed=0)
    push = np.full(env.action_space.shape, 3, np.float32)
    carried = wrappers.for_plain_env(ncs_gym.FunctionPolicy(lambda _: push.ravel()), env)
    assert carried.predict(observation)[0].flat[0] == env.step(push)[4]["applied_input"] == -0.75


def test_the_time_stops_at_the_end_of_the_episode():
    env = wrappers.time_aware(make(max_episode_steps=2))
    env.reset(seed=0)
    assert [env.step(np.zeros(11))[0][-1] for _ in range(3)] == [0.5, 1, 1]


@pytest.mark.parametrize(
    "make_env",
    [
        lambda: gym.make("Pendulum-v1"),
        lambda: gym.make("CartPole-v1"),
        lambda: wrappers.networked(gym.make("Pendulum-v1"), 1, 2),
        lambda: gym.make_vec("Pendulum-v1", 2),
    ],
    ids=["wide actions", "discrete", "networked", "vector"],
)
def test_time_aware_leaves_the_actions_and_rewards_of_any_env(make_env):
    plain, timed = make_env(), wrappers.time_aware(make_env())
    action = getattr(plain.action_space, "high", 1)  # Pendulum's limit is 2
    plain.reset(seed=0)
    timed.reset(seed=0)
    for _ in range(3):
        seen, reward, *_ = plain.step(action)
        timed_seen, timed_reward, *_ = timed.step(action)
        assert_allclose(timed_seen[..., : seen.shape[-1]], seen)
        assert_allclose(timed_reward, reward)


def test_a_refused_batch_of_actions_steps_no_env():
    refusing, twin = (
        wrappers.time_aware(gym.make_vec("NetworkedPendulum-v0", 3, "sync")) for _ in range(2)
    )
    refusing.reset(seed=0)
    twin.reset(seed=0)
    actions = np.zeros((3, 11))
    with pytest.raises(ncs_gym.InputError, match="of env 2 holds NaN"):
        refusing.step(actions + np.array([[0], [0], [np.nan]]))
    assert_allclose(refusing.step(actions)[0], twin.step(actions)[0])


def test_time_aware_refuses_an_observation_that_is_not_flat():
    with pytest.raises(ncs_gym.InputError, match="FlattenObservation"):
        wrappers.time_aware(gym.make("FrozenLake-v1"))
