"""Each named part of an observation holds what the env's info and the packets say."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import LINEAR, make
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import ncs_gym
from ncs_gym.wrappers import networked, time_aware

LARGEST = np.finfo(np.float32).max
PLANT = {"A": np.eye(2) / 2, "B": np.eye(2), "noise_cov": 0, "network": 1}


def pending_of(packets):
    """Of the packets so far, each (S, m): what they hold for the next step and the later ones."""
    newest_first = packets[::-1]
    return np.concatenate([packet[ago + 1 :].ravel() for ago, packet in enumerate(newest_first)])


@given(st.integers(1, 4), st.booleans(), st.booleans(), st.booleans())
def test_the_parts_of_our_envs(S, acknowledge, is_late, tracks):
    settings = PLANT | {"sequence_length": S, "acknowledge": acknowledge}
    settings |= {"sensor_network": 2, "C": [1]} if is_late else {}
    settings |= {"setpoints": [(3, [0.25, -4])]} if tracks else {}
    env = make(LINEAR, **settings)
    env.reset(seed=0)
    packets = np.random.default_rng(S).uniform(-1, 1, (6, S, 2)).astype(np.float32)
    states = []
    for packet in packets:
        observation, *_, info = env.step(packet.ravel())
        states.append(env.unwrapped.loop.state[:, 0].copy())

    expected = {
        "observation": states[-3][1:] if is_late else states[-1],
        "pending_actions": pending_of(packets),
        "age": [info["age"]] * acknowledge,
        "observation_age": [2] * is_late,
        "setpoint": [0.25, -4] * tracks,
    }
    layout = env.get_wrapper_attr("observation_layout")
    assert list(layout.split(observation)) == [name for name in expected if len(expected[name])]
    for name, values in expected.items():
        assert (name in layout) == (len(values) > 0)
        assert_allclose(observation[layout[name]], values, rtol=1e-6)
    assert layout.size == len(observation)
    assert gym.make_vec(LINEAR, 2, **settings).observation_layout.sizes == layout.sizes


def test_behind_networked_the_parts_are_those_of_a_dict_observation():
    def as_dict(env):
        space = gym.spaces.Dict({"observation": env.observation_space})
        return gym.wrappers.TransformObservation(env, lambda seen: {"observation": seen}, space)

    link = {"sequence_length": 3, "acknowledge": True, "sensor_network": 1, "network": 2}
    flat = networked(gym.make("Pendulum-v1"), **link)
    keyed = networked(as_dict(gym.make("Pendulum-v1")), **link)
    packets = np.float32(np.random.default_rng(0).uniform(-2, 2, (4, 3, 1)))
    observations = []
    for env in (flat, keyed):
        env.reset(seed=0)
        observations.append([env.step(packet)[0] for packet in packets][-1])

    parts = flat.observation_layout.split(observations[0])
    assert parts.keys() == observations[1].keys()
    for name, values in parts.items():
        assert_array_equal(values, observations[1][name])
        columns = flat.observation_layout[name]
        assert_array_equal(flat.observation_space.high[columns], keyed.observation_space[name].high)
    assert_array_equal(parts["pending_actions"], pending_of(packets))
    assert (parts["age"], parts["observation_age"]) == (2, 1)
    assert flat.observation_space.high[3:].tolist() == [2, 2, 2, 3, LARGEST]
    assert flat.observation_space.low[3:].tolist() == [-2, -2, -2, 0, 0]
    assert keyed.observation_layout is None
    unchanged = networked(gym.make("Pendulum-v1"), pending=False, sensor_network=1)
    assert unchanged.observation_layout.sizes == {"observation": 3}


def test_a_wrong_name_or_a_changed_observation_is_refused():
    env = time_aware(make())
    assert env.get_wrapper_attr("observation_layout") is None
    layout = env.unwrapped.observation_layout
    with pytest.raises(ncs_gym.InputError, match="Did you mean 'setpoint'"):
        layout["setpoints"]
    with pytest.raises(ncs_gym.InputError, match="59 numbers, and got the shape"):
        layout.split(env.reset(seed=0)[0])
    with pytest.raises(ncs_gym.InputError, match=r"got a tuple.*reset\(\)\[0\]"):
        layout.split(make().reset(seed=0))


def test_a_tensor_keeps_its_gradient():
    torch = pytest.importorskip("torch")
    observations = torch.ones(2, 59, requires_grad=True)
    make().unwrapped.observation_layout.split(observations)["observation"].sum().backward()
    assert observations.grad.sum(dim=0).tolist() == [2] * 4 + [0] * 55
