import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers.vector import NormalizeObservation, RecordEpisodeStatistics
from helpers import ALL_IDS, LINEAR, REMOTE, make, outages, rollout
from numpy.testing import assert_allclose, assert_array_equal

import ncs_gym
from ncs_gym import wrappers

ENV = "NetworkedPendulum-v0"
WRAPPED = [
    lambda env: wrappers.smooth_packets(
        wrappers.time_aware(
            wrappers.expected_inputs(wrappers.residual(wrappers.shaped_reward(env), scale=5.0))
        )
    )
]


def assert_same(ours, theirs):
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys()
        ours, theirs = [ours[key] for key in theirs], list(theirs.values())
    if isinstance(theirs, list | tuple) or getattr(theirs, "dtype", None) == np.dtype(object):
        for one, other in zip(ours, theirs, strict=True):
            assert_same(one, other)
    elif theirs is None:
        assert ours is None
    else:
        assert (ours.dtype, ours.shape) == (theirs.dtype, theirs.shape)
        assert_allclose(ours, theirs, rtol=1e-4, atol=1e-5)


def race(native, reference, mode, steps=220):
    """Steps both alike, and returns how many episodes crashed and timed out."""
    assert_same(native.reset(seed=[3, 1, 4, 15]), reference.reset(seed=[3, 1, 4, 15]))
    rng, endings = np.random.default_rng(0), np.zeros(2, int)
    for _ in range(steps):
        # The first env is pushed hard, and the others more and more gently.
        actions = rng.uniform(0, 1, native.action_space.shape) * [[1.5], [0.3], [0.05], [0]]
        ours = native.step(actions.astype(np.float32))
        assert_same(ours, reference.step(actions.astype(np.float32)))
        endings += ours[2].sum(), ours[3].sum()
        if mode is AutoresetMode.DISABLED and (ended := ours[2] | ours[3]).any():
            assert_same(
                *(env.reset(options={"reset_mask": ended.copy()}) for env in (native, reference))
            )
    return endings


def pair(env_id, mode, wrap=(), **settings):
    native = gym.make_vec(env_id, 4, autoreset_mode=mode, max_episode_steps=50, **settings)
    for wrapper in wrap:
        native = wrapper(native)
    sync = gym.make_vec(
        env_id, 4, "sync", {"autoreset_mode": mode}, wrap, max_episode_steps=50, **settings
    )
    return native, sync


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize(
    ("env_id", "settings"),
    [
        *((env_id, {}) for env_id in ALL_IDS if "Pendulum" in env_id),
        (ENV, {"warm_start": True, "acknowledge": True, "initial_spread": 0.1}),
        (LINEAR, {"A": 1.0, "B": [[1, 1]], "max_input": 1, "state_limit": 10}),
        ("NetworkedNonlinear-v0", {"state_limit": 8}),
    ],
)
def test_the_native_env_equals_sync_vector_env(env_id, settings, mode):
    native, sync = pair(env_id, mode, **settings)
    assert not isinstance(native, gym.vector.SyncVectorEnv)
    assert native.autoreset_mode is native.metadata["autoreset_mode"] is mode
    steps = 440 if "Random" in env_id else 220  # fewer of its episodes last to their end
    assert race(native, sync, mode, steps).min() >= 3


@pytest.mark.parametrize("mode", AutoresetMode)
def test_the_wrappers_agree_on_single_and_vector_envs(mode):
    assert race(*pair(ENV, mode, WRAPPED), mode).min() >= 3


def test_resetting_one_env_leaves_the_others_untouched():
    disturbed, calm = (gym.make_vec("NetworkedPendulumBursty-v0", 3) for _ in range(2))
    actions = np.random.default_rng(0).uniform(-0.05, 0.05, (25, 3, 11))
    options = {"reset_mask": np.array([False, True, False])}
    disturbed.reset(seed=0)
    calm.reset(seed=0)
    for step, action in enumerate(actions):
        if step == 9:
            observations = disturbed.reset(options=options)[0]
            assert observations[:, 4:].any(axis=1).tolist() == [True, False, True]
        assert_array_equal(disturbed.step(action)[0][::2], calm.step(action)[0][::2])
    assert options["reset_mask"].tolist() == [False, True, False]


def test_one_nan_is_refused_before_any_env_moves():
    env, twin = gym.make_vec(ENV, 5), gym.make_vec(ENV, 5)
    env.reset(seed=0)
    twin.reset(seed=0)
    actions = np.full((5, 11), 0.1, np.float32)
    actions[3, 7] = np.nan
    with pytest.raises(ncs_gym.InputError, match="action of env 3 holds NaN"):
        env.step(actions)
    assert_same(env.step(np.zeros((5, 11))), twin.step(np.zeros((5, 11))))


@pytest.mark.parametrize(("limit", "truncations"), [(None, [150]), (-1, []), (70, [70, 141])])
def test_it_truncates_by_itself(limit, truncations):
    env = gym.make_vec(LINEAR, 2, max_episode_steps=limit)
    env.reset(seed=0)
    assert [step for step in range(1, 200) if env.step(np.zeros((2, 11)))[3].all()] == truncations


def test_returned_arrays_are_the_callers_own():
    env = gym.make_vec(ENV, 2, network=[1.0])
    env.reset(seed=0)
    first = env.step(np.full((2, 11), 0.5))
    kept = pickle.loads(pickle.dumps(first))
    env.step(np.ones((2, 11)))
    assert_same(first, kept)


def test_a_pickled_vector_env_goes_on():
    env = gym.make_vec(ENV, 2, max_episode_steps=10)
    env.reset(seed=0)
    env.step(np.full((2, 11), 0.2))
    twin = pickle.loads(pickle.dumps(env))
    for _ in range(25):
        assert_same(twin.step(np.full((2, 11), 0.1)), env.step(np.full((2, 11), 0.1)))


def test_gymnasiums_vector_wrappers_work():
    inner = RecordEpisodeStatistics(gym.make_vec(ENV, 3))
    policy, observations = ncs_gym.make_policy("vci", inner), inner.reset(seed=5)[0]
    for _ in range(150):
        observations, *_, info = inner.step(policy.predict(observations)[0])
    assert_allclose(-info["episode"]["r"], [rollout(make(), seed=seed).cost for seed in (5, 6, 7)])
    normalised = NormalizeObservation(gym.make_vec(ENV, 64, initial_spread=0.1))
    assert_allclose(normalised.reset(seed=0)[0][:, :4].std(axis=0), 1, atol=0.02)


def test_async_vector_env_works_under_spawn():
    remote = gym.make_vec(ENV, 2, "async", {"context": "spawn"})
    native = gym.make_vec(ENV, 2)
    try:
        policy, observations = (
            ncs_gym.make_policy("optimal-finite", remote),
            remote.reset(seed=0)[0],
        )
        native.reset(seed=0)
        actions = policy.predict(observations)[0]
        for _ in range(8):
            assert_same(native.step(actions), remote.step(actions))
    finally:
        remote.close()


def test_misuse_names_its_cause():
    env = gym.make_vec(ENV, 2, autoreset_mode="Disabled", max_episode_steps=1)
    with pytest.raises(gym.error.ResetNeeded, match="call reset"):
        env.step(np.zeros((2, 11)))
    with pytest.raises(ncs_gym.InputError, match="list of 2"):
        env.reset(seed=[1])
    env.reset()
    env.step(np.zeros((2, 11)))
    with pytest.raises(gym.error.ResetNeeded, match="autoreset is disabled"):
        env.step(np.zeros((2, 11)))
    with pytest.raises(ncs_gym.InputError, match="limit of 1,000,000"):
        gym.make_vec(ENV, 10**8)


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("wrap", [(), (wrappers.shaped_reward, wrappers.estimated_state)])
def test_both_links_equal_sync_vector_env(mode, wrap):
    links = REMOTE | {"when_empty": "hold", "sensor_network": outages(0.1, 0.3)}
    assert race(*pair(ENV, mode, wrap, acknowledge=bool(not wrap), **links), mode, 120).all()
