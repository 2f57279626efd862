import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from helpers import LINEAR, make, rollout
from numpy.testing import assert_allclose, assert_array_equal

from ncs_gym import InputError


def test_spaces():
    env = make()
    assert env.action_space == gym.spaces.Box(-1, 1, (11,), np.float32)
    assert (env.observation_space.shape, env.observation_space.dtype) == ((59,), np.float32)
    assert_allclose(env.reset(seed=0)[0], [0, 0.2, 0.2, 0] + [0] * 55)


def test_the_import_is_light_and_can_be_left_to_gymnasium():
    code = (
        "import sys, gymnasium;"
        "gymnasium.make('ncs_gym:NetworkedPendulum-v0', render_mode='rgb_array').reset();"
        "print(*{'torch', 'matplotlib', 'PIL', 'pygame', 'stable_baselines3'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == []


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"network": [0.5, 0.4]}, "must sum to 1"),
        ({"network": [1.5, -0.5]}, "not be negative"),
        ({"network": [np.nan, 1]}, "finite"),
        ({"network": "a"}, "Did you mean 'A'"),
        ({"network": {"delay": "A"}}, "Did you mean 'delays'"),
        ({"network": {"loss": 1.2}}, "loss must be at most 1"),
        ({"network": object()}, "network must be"),
        ({"noise_std": -1}, "noise_std must not be negative"),
        ({"noise_std": "loud"}, "finite number"),
        ({"noise_sdt": 1}, "Did you mean 'noise_std'"),
        ({"sequence_length": 10**9}, "limit of 128"),
        ({"sequence_length": 0}, "between 1"),
        ({"sequence_length": 2.5}, "whole number"),
        ({"initial_state": [0, 1]}, r"shape \(4,\)"),
        ({"default_input": 21}, "within the limits"),
        ({"warm_start": "no"}, "true or false"),
        ({"R": 0}, "R must be positive definite"),
        ({"cart_mass": 0}, "cart_mass must be positive"),
    ],
)
def test_bad_settings_name_their_cause(settings, message):
    with pytest.raises(InputError, match=message):
        make(**settings)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda env: env.step(np.zeros(1)), r"shape \(11,\)"),
        (lambda env: env.step(np.zeros((1, 11))), r"shape \(11,\)"),
        (lambda env: env.step(np.full(11, np.nan, np.float32)), "NaN"),
        (lambda env: env.step([np.inf] * 11), "infinity"),
        (lambda env: env.step("left"), "real numbers"),
        (lambda env: env.reset(seed=9, options={"state": [0, 1]}), "'state' must have shape"),
        (lambda env: env.reset(seed=9, options={"delays": [0.5]}), "whole steps"),
        (lambda env: env.reset(seed=9, options={"noise": [0.0] * 150}), "'noise' must have shape"),
        (lambda env: env.reset(seed=9, options={"delay": [1]}), "Did you mean 'delays'"),
    ],
)
def test_bad_calls_leave_the_env_as_it_was(call, message):
    env, twin = make().unwrapped, make().unwrapped
    for one in (env, twin):
        one.reset(seed=0)
        one.step(np.full(11, 0.1))
    with pytest.raises(InputError, match=message):
        call(env)
    for _ in range(12):
        assert_array_equal(env.step(np.zeros(11))[0], twin.step(np.zeros(11))[0])
    assert env.np_random.random() == twin.np_random.random()


def test_a_script_that_is_too_short_says_so():
    env = make()
    with pytest.raises(InputError, match="too short: the option 'delays' covers 10 steps"):
        rollout(env, options={"delays": [1] * 10})
    assert rollout(env, options={"minari_autoseed": False}).cost == rollout(make()).cost


def test_finite_actions_out_of_range_are_clipped():
    env = make(network=[1.0])
    env.reset(seed=0)
    for action, force in ((np.full(11, 3, np.float32), 20), ([-1e300] * 11, -20)):
        observation, *_, info = env.step(action)
        assert info["applied_input"] == force
        assert observation in env.observation_space


def test_a_linear_plant_ends_at_its_state_limit():
    episode = rollout(make(LINEAR, A=2.0, B=1.0, noise_cov=0, state_limit=100, network={"loss": 1}))
    assert episode.crashed
    assert episode.observations[:, 0].tolist() == [1, 2, 4, 8, 16, 32, 64, 128]
