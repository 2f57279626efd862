"""One observation is told from a batch by the space, whatever its form."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.vector.utils import batch_space
from hypothesis import given
from hypothesis import strategies as st

import ncs_gym
from ncs_gym.envs.spaces import axes_of
from ncs_gym.policies.batches import is_single
from ncs_gym.wrappers import networked

shapes = st.lists(st.integers(1, 3), max_size=3).map(tuple)
leaves = shapes.map(lambda shape: spaces.Box(0, 1, shape)) | st.just(spaces.Discrete(3))
any_space = st.recursive(
    leaves,
    lambda parts: (
        st.lists(parts, min_size=1, max_size=3).map(spaces.Tuple)
        | st.dictionaries(st.sampled_from("abc"), parts, min_size=1).map(spaces.Dict)
    ),
    max_leaves=5,
)


def with_keys_reversed(value):
    if isinstance(value, dict):
        return {key: with_keys_reversed(value[key]) for key in reversed(value)}
    return value


@given(any_space, st.integers(1, 3))
def test_a_sample_is_single_and_a_batch_is_not(space, size):
    assert is_single(with_keys_reversed(space.sample()), axes_of(space))
    assert not is_single(with_keys_reversed(batch_space(space, size).sample()), axes_of(space))


@pytest.mark.parametrize("acknowledge", [False, True])
def test_a_function_gets_one_observation_at_a_time(acknowledge):
    env = networked(gym.make("FrozenLake-v1"), 1, 2, acknowledge=acknowledge)

    def agent(observation):
        assert np.ndim(observation["observation"]) == 0
        return [1, 2]

    assert ncs_gym.make_policy(agent, env).predict(env.reset(seed=0)[0])[0].tolist() == [1, 2]
    assert ncs_gym.evaluate(agent, env, 2).episodes == 2
