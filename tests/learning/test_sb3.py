import warnings

import gymnasium as gym
import numpy as np
import pytest
from helpers import ALL_IDS, make, rollout
from numpy.testing import assert_allclose, assert_array_equal

import ncs_gym
from ncs_gym import wrappers

pytest.importorskip("stable_baselines3")

from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecMonitor, VecNormalize

ENV = "NetworkedPendulum-v0"


@pytest.mark.parametrize("env_id", ALL_IDS)
def test_sb3s_checker_passes_without_a_warning(env_id):
    env = make(env_id)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(env)


@pytest.mark.parametrize("name", ["vci", "pc", "optimal-finite"])
def test_evaluate_policy_runs_the_controllers(name):
    single = DummyVecEnv([lambda: Monitor(make())])
    for env in (single, VecMonitor(ncs_gym.make_sb3_env(ENV, 1))):
        env.seed(4)
        returns, _ = evaluate_policy(
            ncs_gym.make_policy(name, env), env, 2, return_episode_rewards=True
        )
        plain = make()
        assert_allclose(
            np.negative(returns), [rollout(plain, name, seed).cost for seed in (4, None)], rtol=1e-5
        )


def test_the_adapter_equals_dummy_vec_env():
    # With no noise and no delay, a full push crashes at a known step: there both endings meet.
    settings = {"noise_std": 0.0, "network": [1.0]}
    crash_step = len(rollout(make(**settings), lambda _: np.full(11, 0.3)).rewards)
    settings["max_episode_steps"] = crash_step
    native, dummy = (
        ncs_gym.make_sb3_env(ENV, 3, **settings),
        DummyVecEnv([lambda: Monitor(make(**settings))] * 3),
    )
    assert_array_equal(native.reset(), dummy.reset())
    actions, endings = np.repeat([[0.0], [0.3], [1.0]], 11, axis=1).astype(np.float32), set()
    for step in range(1, 3 * crash_step):
        ours, theirs = native.step(actions), dummy.step(actions)
        for one, other in zip(ours[:3], theirs[:3], strict=True):
            assert one.dtype == other.dtype
            assert_allclose(one, other, rtol=1e-6)
        for env, (one, other) in enumerate(zip(ours[3], theirs[3], strict=True)):
            assert one.keys() == other.keys()
            for key in "rl" if "episode" in other else "":
                assert one["episode"][key] == pytest.approx(other["episode"][key], rel=1e-6)
            for key in other.keys() - {"episode"}:
                assert_allclose(one[key], other[key], rtol=1e-6)
            if ours[2][env] and step <= crash_step:
                endings.add((env, step == crash_step, one["TimeLimit.truncated"]))
    assert endings == {(0, True, True), (1, True, False), (2, False, False)}


def test_seeds_and_options_reach_each_env():
    native, dummy = ncs_gym.make_sb3_env(ENV, 2), DummyVecEnv([make] * 2)
    for env in (native, dummy):
        env.seed(11)
        env.set_options([{"state": [0.1, 0, 0, 0]}, {}])
    assert_array_equal(native.reset(), dummy.reset())
    for _ in range(10):
        assert_allclose(*(env.step(np.full((2, 11), 0.1))[0] for env in (native, dummy)), rtol=1e-6)


def test_set_attr_raises_and_get_attr_answers():
    env = ncs_gym.make_sb3_env(ENV, 2, sequence_length=4)
    with pytest.raises(AttributeError, match="Make a new VecEnv"):
        env.set_attr("noise_std", 0.1)
    assert [task.sequence_length for task in env.get_attr("task")] == [4, 4]


def test_ppo_trains_under_sb3s_wrappers_and_is_scored_on_the_plain_env():
    def build():
        wrapped = wrappers.expected_inputs(gym.make_vec(ENV, 4, autoreset_mode="SameStep"))
        return VecNormalize(VecMonitor(ncs_gym.make_sb3_env(wrapped, seed=0)))

    env, callback = build(), EvalCallback(build(), eval_freq=64, verbose=0)
    model = PPO("MlpPolicy", env, n_steps=32, seed=0, device="cpu").learn(512, callback)
    assert -20_000 < callback.best_mean_reward < 0
    assert model.ep_info_buffer

    def act(observation):
        return model.predict(env.normalize_obs(observation), deterministic=True)[0]

    report = ncs_gym.evaluate({"ppo": wrappers.for_plain_env(model, env)}, episodes=1)
    assert report["ppo"].mean_cost == pytest.approx(
        rollout(wrappers.expected_inputs(make()), act).cost, rel=1e-5
    )


def test_a_plain_sb3_model_is_scored_deterministically():
    model = PPO("MlpPolicy", make_vec_env(ENV), seed=0, device="cpu")
    report = ncs_gym.evaluate({"ppo": model}, episodes=1)
    episode = rollout(make(), lambda observation: model.predict(observation, deterministic=True)[0])
    assert report["ppo"].mean_cost == pytest.approx(episode.cost, rel=1e-5)


@pytest.mark.slow
def test_subproc_vec_env_works_under_spawn():
    remote = make_vec_env(
        f"ncs_gym:{ENV}",
        2,
        seed=0,
        vec_env_cls=SubprocVecEnv,
        vec_env_kwargs={"start_method": "spawn"},
    )
    native = ncs_gym.make_sb3_env(ENV, 2, seed=0)
    try:
        actions = ncs_gym.make_policy("vci", remote).predict(remote.reset())[0]
        native.reset()
        for _ in range(8):
            assert_allclose(remote.step(actions)[0], native.step(actions)[0], rtol=1e-6)
    finally:
        remote.close()
