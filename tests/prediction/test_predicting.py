"""The controllers around a feedback, on a plant whose packets can be worked out by hand."""

import control
import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ncs_gym
from ncs_gym.wrappers import networked


class Integrator(gym.Env):
    """x(k+1) = x(k) + u(k), from 1. Like many envs, it reuses its observation's array."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = gym.spaces.Box(-1, 1, (1,), np.float64)
    dt = 1.0

    def __init__(self):
        self.x = np.ones(1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x[:] = 1
        return self.x, {}

    def step(self, action):
        self.x += action
        return self.x, -float(self.x[0] ** 2), False, False, {}


def model(x, u):
    return x + u


def halve(x):
    return -x / 2


def controller(name, env, feedback=halve, **options):
    return ncs_gym.make_policy(name, env, feedback=feedback, model=model, **options)


def packets(policy, env, xs, state=None):
    """For these observations, whatever the env would have done."""
    sent = []
    for step, x in enumerate(xs):
        observation = np.zeros(env.observation_space.shape)
        observation[0] = x
        packet, state = policy.predict(observation, state, np.array([step == 0]))
        sent.append(packet)
    return sent, state


def test_ol_takes_its_packet_to_act_at_once():
    env = networked(Integrator(), 2, 3)
    assert_allclose(packets(controller("ol", env), env, [1])[0], [[-0.5, -0.25, -0.125]])


def test_vci_mixes_each_entry_with_what_the_older_packets_make_likely():
    env = networked(Integrator(), [0.5, 0.5], 2, default_input=0.2)
    (first, second), _ = packets(controller("vci", env), env, [1, 1])
    assert_allclose(first, [-0.5, -(1 + (-0.5 + 0.2) / 2) / 2])
    assert_allclose(second, [-0.5, -(1 + (-0.5 + first[1]) / 2) / 2])


def test_pc_repeats_what_it_has_fixed_and_predicts_through_it():
    env = networked(Integrator(), 2, 4, default_input=0.1)
    (first, second), _ = packets(controller("pc", env), env, [1, 2])
    assert_allclose(first, [0.1, 0.1, -0.6, -0.3])
    assert_allclose(second, [0.1, -0.6, -0.75, -0.375])


@pytest.mark.parametrize("name", ["ol", "vci", "pc"])
def test_they_predict_through_the_action_within_its_bounds(name):
    env = networked(Integrator(), 0, 3)
    assert_allclose(packets(controller(name, env), env, [3])[0], [[-1, -1, -0.5]])


@pytest.mark.parametrize("name", ["vci", "pc"])
def test_a_new_episode_in_a_batch_forgets_its_packets_and_disturbs_no_other(name):
    env = networked(Integrator(), 2, 3, default_input=lambda x: x / 10)
    policy = controller(name, env)
    size = env.observation_space.shape[0]
    _, state = policy.predict(np.ones((2, size)), None, np.array([True, True]))
    actions, _ = policy.predict(np.full((2, size), 2.0), state, np.array([True, False]))
    assert_allclose(actions[0], packets(policy, env, [2])[0][0])
    assert_allclose(actions[1], packets(policy, env, [1, 2])[0][1])
    assert_allclose(actions[:, 2], [-1, -(2 + 0.1 - 0.6) / 2])


@pytest.mark.parametrize("when_empty", ["hold", "default"])
@pytest.mark.parametrize("name", ["ol", "vci", "pc"])
def test_the_steps_after_a_packets_end_are_predicted_as_the_actuator_plays_them(name, when_empty):
    """Then an old observation, rolled forward, is the present one."""
    link = {"sequence_length": 2, "send_every": 4, "when_empty": when_empty, "default_input": 0.05}
    if name == "pc":
        link["sequence_length"] = 4  # it needs an entry for every step

    def states(sensor_network):
        env = networked(Integrator(), 0, sensor_network=sensor_network, **link)
        policy = controller(name, env)
        observation, _ = env.reset(seed=0)
        state = None
        for _ in range(4):
            action, state = policy.predict(observation, state)
            observation = env.step(action)[0]
            yield env.unwrapped.x.item()

    assert_allclose(list(states(3)), list(states(0)))


@pytest.mark.parametrize(
    ("wrong", "message"),
    [(lambda x, u: x * np.nan, "NaN or infinity"), (lambda x, u: x[:, [0, 0]], "same shape")],
)
def test_a_wrong_prediction_is_refused(wrong, message):
    env = networked(Integrator(), 1, 2)
    with pytest.raises(ncs_gym.InputError, match=message):
        packets(ncs_gym.make_policy("ol", env, feedback=halve, model=wrong), env, [1])


def test_a_model_may_change_its_actions_in_place():
    def careless(x, u):
        u += x
        return u

    env = networked(Integrator(), 0, 3)
    policy = ncs_gym.make_policy("ol", env, feedback=halve, model=careless)
    assert_allclose(packets(policy, env, [1])[0], [[-0.5, -0.25, -0.125]])


def test_a_short_chunk_is_filled_with_its_last_action():
    env = networked(Integrator(), 1, 4)
    policy = ncs_gym.make_policy("repeat", env, feedback=lambda x: np.array([[0.1], [0.2]]))
    assert_allclose(packets(policy, env, [1])[0], [[0.1, 0.2, 0.2, 0.2]])


def test_a_python_control_controller_starts_each_episode_from_a_zero_state():
    env = networked(Integrator(), 0, 1)
    summing = control.tf([0.1, 0], [1, -1], dt=1.0)
    policy = ncs_gym.make_policy(summing, env)
    first, state = packets(policy, env, [1, 1, 1])
    again, _ = packets(policy, env, [1, 1, 1], state)
    assert_allclose(np.ravel(first), [-0.1, -0.2, -0.3])
    assert_array_equal(again, first)


def test_a_late_observation_is_what_was_seen_then_whoever_changes_the_array():
    env = networked(Integrator(), 0, 1, sensor_network=2, pending=False)
    env.reset(seed=0)
    shown = []
    for _ in range(5):
        observation = env.step([1.0])[0]
        shown.append(observation.item())
        observation[:] = -99
    assert shown == [1, 1, 2, 3, 4]
