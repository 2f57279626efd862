import dataclasses
import json
import warnings

import gymnasium as gym
import numpy as np
import pytest
from helpers import LINEAR
from numpy.testing import assert_allclose, assert_array_equal

import ncs_gym
from ncs_gym import wrappers
from ncs_gym.wrappers import networked

pytest.importorskip("sb3_contrib")

from stable_baselines3.common.callbacks import CheckpointCallback, EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv, VecNormalize

from ncs_gym.learning.packet_ppo_learner import as_actor
from ncs_gym.sb3 import PacketPolicy, PacketPPO

pytestmark = pytest.mark.filterwarnings("ignore:PacketPPO needs millions")

PENDULUM = "NetworkedPendulum-v0"
REMOTE = "NetworkedPendulumRemote-v0"
EASY = {"A": 1.02, "B": 0.2, "sequence_length": 3, "network": [0.5, 0.5], "max_episode_steps": 40}
QUICK = {"n_steps": 16, "batch_size": 256, "seed": 0}


def learned(env, steps, count=64, settings=None, **keywords):
    envs = ncs_gym.make_sb3_env(env, count, **(settings or {}))
    return PacketPPO("MlpPolicy", envs, **QUICK | keywords).learn(steps)


def ratio_to_optimal(model, settings):
    report = ncs_gym.evaluate({"mine": model, "optimal": "optimal"}, LINEAR, 200, settings=settings)
    return report["mine"].mean_cost / report["optimal"].mean_cost


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"when_empty": "hold", "sequence_length": 1, "network": 3},
        {"sensor_network": 2, "sensor_noise_std": 0.01},
        {"sensor_network": 2, "sensor_noise_std": 0.01, "max_episode_steps": 150},
    ],
    ids=["plain", "hold", "sensor link", "sensor link, longer"],
)
def test_it_comes_near_the_optimum_with_inputs_of_a_hundredth_of_their_limit(changes):
    settings = EASY | changes
    assert ratio_to_optimal(learned(LINEAR, 300_000, settings=settings), settings) < 1.08


@pytest.mark.slow
def test_it_catches_a_plant_that_grows_a_millionfold_in_an_episode():
    settings = {"A": 1.1, "B": 0.2, "max_input": 10, "sequence_length": 4, "network": 2}
    model = learned(LINEAR, 600_000, settings=settings, n_steps=64, batch_size=512)
    assert ratio_to_optimal(model, settings) < 1.1


@pytest.mark.slow
def test_it_learns_where_the_inputs_limit_is_a_hundred_thousand_times_too_wide():
    settings = EASY | {"max_input": 1e5}
    assert ratio_to_optimal(learned(LINEAR, 300_000, settings=settings), settings) < 1.08


class Bonus(gym.vector.VectorRewardWrapper):
    def __init__(self, env, bonus):
        super().__init__(env)
        self.bonus = bonus

    def rewards(self, rewards):
        return rewards + self.bonus


@pytest.mark.parametrize("bonus", [0.5, -20])
def test_a_constant_in_the_reward_changes_nothing(bonus):
    def trained(bonus):
        envs = gym.make_vec(LINEAR, 64, autoreset_mode="SameStep", **EASY, max_input=4)
        model = PacketPPO("MlpPolicy", ncs_gym.make_sb3_env(Bonus(envs, bonus)), **QUICK)
        return model.learn(5000).predict(np.float32([0.5, 0.1, -0.1, 0.2]))[0]

    plain = trained(0)
    assert np.abs(plain).max() > 0.01
    assert_allclose(trained(bonus), plain, atol=1e-3)


@pytest.mark.slow
def test_it_learns_to_stay_alive_for_a_reward_of_one_a_step():
    class Alive(gym.vector.VectorRewardWrapper):
        def rewards(self, rewards):
            return np.ones_like(rewards)

    settings = EASY | {"A": 1.1, "max_input": 2, "state_limit": 3}
    envs = Alive(gym.make_vec(LINEAR, 64, autoreset_mode="SameStep", **settings))
    model = PacketPPO("MlpPolicy", ncs_gym.make_sb3_env(envs), **QUICK)
    for steps, failure_rate in [(0, 1), (60_000, 0)]:
        report = ncs_gym.evaluate(model.learn(steps), LINEAR, 50, settings=settings)
        assert report.results[0].failure_rate == failure_rate
    assert model.policy.best_reward == 0  # counted from 1, all values but a few would vanish


def test_a_policy_with_a_memory_warns_if_that_is_dropped():
    model, env = PacketPPO("MlpPolicy", REMOTE), gym.make(REMOTE)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        action, state = model.predict(env.reset(seed=0)[0])
        observation, *_ = env.step(action)
        model.predict(observation, state)
        ncs_gym.evaluate(model, REMOTE, 5)
    with pytest.warns(UserWarning, match="has a memory"):
        model.predict(observation)


def test_units_do_not_matter():
    """Powers of two, so that rounding is the same."""
    base = EASY | {"max_input": 4, "noise_cov": 2.0**-10, "Q": 1, "R": 1}
    state, force, cost = 1024, 1 / 64, 2.0**-30
    other = base | {
        "B": base["B"] * state / force,
        "initial_state": state,
        "noise_cov": base["noise_cov"] * state**2,
        "max_input": base["max_input"] * force,
        "Q": cost / state**2,
        "R": cost / force**2,
    }
    observation = np.float32([0.5, 0.1, -0.1, 0.2])
    first, _ = learned(LINEAR, 10_000, settings=base).predict(observation)
    second, _ = learned(LINEAR, 10_000, settings=other).predict(observation * [state, 1, 1, 1])
    assert np.abs(first).max() > 0.01
    assert_allclose(second, first, atol=1e-5)


@pytest.fixture(scope="module", params=[PENDULUM, REMOTE])
def model_and_env(request):
    return learned(request.param, 5000), request.param


def costs(agent, env):
    return ncs_gym.evaluate(agent, env, 20).results[0].mean_cost


@pytest.mark.slow
def test_a_saved_model_scores_the_same_in_every_form(model_and_env, cli, tmp_path):
    model, env = model_and_env
    model.save("model")
    model.policy.save("policy.pt")
    expected = costs(model, env)
    assert expected != costs(PacketPPO("MlpPolicy", env), env)
    for agent in ("model.zip", PacketPPO.load("model"), PacketPolicy.load("policy.pt")):
        assert costs(agent, env) == expected
    assert costs(as_actor(model.policy), env) == pytest.approx(expected, rel=1e-5)
    status, out, err = cli("evaluate", "model.zip", "--env", env, "--episodes", 20, "--json")
    assert (status, err) == (0, "")
    assert json.loads(out)["results"][0]["mean_cost"] == expected


@pytest.mark.slow
def test_a_loop_by_hand_with_the_state_gives_the_score(model_and_env):
    model, env_id = model_and_env
    env = gym.make(env_id)
    total, state = 0.0, None
    for seed in range(20):
        observation, _ = env.reset(seed=seed)
        starts, done = True, False
        while not done:
            action, state = model.predict(observation, state, np.array([starts]))
            observation, reward, terminated, truncated, _ = env.step(action)
            total -= reward
            starts, done = False, terminated or truncated
    assert total / 20 == pytest.approx(costs(model, env_id), rel=1e-5)


def test_in_training_without_noise_it_acts_as_predict_does():
    """So the history that it learns with is the one that it is scored with."""
    model = learned(REMOTE, 5000, count=16)
    seen = []

    def compare(variables, _):
        seen.append((variables["new_obs"][15], variables["actions"][15], variables["dones"][15]))
        return len(seen) < 15

    model.learn(5000, compare)
    assert not any(done for _, _, done in seen)
    observation, state = np.float32([0, 0.2, *np.zeros(56)]), None
    observation[:2] = model.rollout_buffer.steps[0].features[15, :2]
    for next_observation, action, _ in seen:
        predicted, state = model.predict(observation, state)
        assert_allclose(predicted, action, atol=1e-6)
        observation = next_observation


@pytest.mark.parametrize("net_arch", [[], [8], {"pi": [8, 4, 6]}])
def test_the_exported_actor_acts_as_the_model(net_arch):
    settings = {"A": np.eye(2), "B": np.eye(2), "sequence_length": 3, "network": 1}
    model = learned(LINEAR, 4000, settings=settings, policy_kwargs={"net_arch": net_arch})
    observations = (
        np.random.default_rng(0).normal(size=(50, 8)) * np.geomspace(0.01, 9, 50)[:, None]
    )
    expected, _ = model.predict(observations)
    assert expected.std() > 0.01
    assert_allclose(as_actor(model.policy).predict(observations)[0], expected, atol=1e-5)


def test_a_loaded_model_goes_on_as_the_first_would(tmp_path):
    first = learned(PENDULUM, 3000)
    first.save(tmp_path / "model")
    second = PacketPPO.load(tmp_path / "model", ncs_gym.make_sb3_env(PENDULUM, 64))
    actions = []
    for model in (first, second):
        model.set_random_seed(1)
        actions.append(model.learn(3000).predict(np.full(59, 0.01))[0])
    assert_array_equal(*actions)
    assert second.policy.horizon == pytest.approx(200)
    assert PacketPPO.load(tmp_path / "model", PENDULUM).n_envs == 256
    with pytest.raises(ncs_gym.InputError, match="no env to learn in"):
        PacketPPO.load(tmp_path / "model").learn(1)


def test_a_model_from_a_newer_version_is_refused(tmp_path):
    model = PacketPPO("MlpPolicy", PENDULUM)
    model.policy_kwargs["format_version"] += 1
    model.save(tmp_path / "model")
    with pytest.raises(ncs_gym.InputError, match="upgrade ncs-gym"):
        ncs_gym.evaluate(tmp_path / "model.zip")


def test_callbacks_tensorboard_and_the_progress_bar(tmp_path, capsys):
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    scoring = EvalCallback(ncs_gym.make_sb3_env(REMOTE, 4), eval_freq=50, verbose=0, warn=False)
    saving = CheckpointCallback(50, tmp_path)
    model = PacketPPO("MlpPolicy", REMOTE, n_steps=40, tensorboard_log=str(tmp_path))
    model.learn(30_720, [scoring, saving], progress_bar=True)
    assert "30,720/30,720" in capsys.readouterr().out
    assert np.isfinite(scoring.best_mean_reward)
    assert PacketPPO.load(tmp_path / "rl_model_25600_steps.zip").num_timesteps == 25_600
    log = events.EventAccumulator(str(tmp_path / "PacketPPO_1")).Reload()
    wanted = {"rollout/ep_rew_mean", "rollout/noise_free_ep_rew_mean", "train/std"}
    assert wanted <= set(log.Tags()["scalars"])


@pytest.mark.slow
def test_it_learns_behind_networked_in_subprocesses():
    def make_env():
        return networked(gym.make("Pendulum-v1"), 2, 3)

    envs = make_vec_env(make_env, 2, vec_env_cls=SubprocVecEnv)
    try:
        model = PacketPPO("MlpPolicy", envs, n_steps=250, seed=0).learn(1000)
    finally:
        envs.close()
    action, _ = model.predict(np.float32([1, 0, 1000, 0, 0, 0]))
    assert action in envs.action_space
    assert np.abs(action).max() > 1, "the range is ±2"


def test_behind_networked_an_offset_in_the_observation_changes_little():
    def trained(offset):
        def make_env():
            env = gym.make("Pendulum-v1")
            space = gym.spaces.Box(-2000, 2000, (3,))
            return networked(gym.wrappers.TransformObservation(env, offset.__radd__, space), 1, 2)

        model = PacketPPO("MlpPolicy", make_vec_env(make_env, 16), **QUICK).learn(1000)
        return model.predict(np.append(offset + np.float32([0, 1, 0.5]), 0))[0]

    first = trained(np.full(3, 10, np.float32))
    assert np.abs(first).max() > 0.01
    assert_allclose(trained(np.full(3, -1000, np.float32)), first, atol=2e-3)


def test_a_few_envs_get_advice():
    with pytest.warns(UserWarning, match=r"batch of 1: .*make_sb3_env\(id, 256"):
        PacketPPO("MlpPolicy", gym.make(PENDULUM), n_steps=5).learn(5)


def behind(env="Pendulum-v1", **settings):
    return lambda: networked(gym.make(env), 2, 4, **settings)


def reversed_entries(env):
    return gym.wrappers.TransformAction(env, lambda packet: packet[::-1].copy(), env.action_space)


def as_dict():
    env = gym.wrappers.TimeAwareObservation(gym.make("Pendulum-v1"), flatten=False)
    return networked(env, 2, 4)


@pytest.mark.parametrize(
    ("make_env", "message"),
    [
        (behind(blend=0.5), "blend mixes several"),
        (behind(blend="ensemble"), "blend mixes several"),
        (behind(stamped=False), "stamped=False"),
        (behind(send_every=2), "plays several"),
        (behind(request_at=1), "plays several"),
        (behind("CartPole-v1"), "needs Box actions"),
        (as_dict, "FlattenObservation"),
        (lambda: gym.make("Pendulum-v1"), "takes no packets"),
        (lambda: "Pendulum-v1", "takes no packets"),
        (lambda: gym.make_vec(PENDULUM, 2), "make_sb3_env"),
        (lambda: wrappers.smooth_packets(gym.make(PENDULUM)), "mixes or changes the actions"),
        (lambda: wrappers.expected_inputs(gym.make(PENDULUM)), "inside expected_inputs"),
        (lambda: reversed_entries(gym.make(PENDULUM)), "inside TransformAction"),
        (lambda: reversed_entries(behind(pending=False)()), "mixes or changes the actions"),
        (lambda: VecNormalize(ncs_gym.make_sb3_env(PENDULUM, 4)), "needs no VecNormalize"),
        (lambda: gym.make(PENDULUM, network=8, sequence_length=3), "none ever does"),
        (lambda: ncs_gym.make_sb3_env(PENDULUM, 256, sequence_length=128), "over its limit"),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_what_it_cannot_credit_is_refused_with_the_reason(make_env, message):
    with pytest.raises(ncs_gym.InputError, match=message):
        PacketPPO("MlpPolicy", make_env(), n_steps=64).learn(10)


@pytest.mark.parametrize(
    "keywords",
    [
        {"gamma": 1},
        {"n_steps": 0},
        {"batch_size": 0},
        {"learning_rate": -1},
        {"policy_kwargs": {"log_std_init": -1}},
        {"policy_kwargs": {"net_arch": {"qf": [4]}}},
    ],
)
def test_bad_settings_are_refused(keywords):
    with pytest.raises(ncs_gym.InputError, match=next(iter(keywords))):
        PacketPPO("MlpPolicy", PENDULUM, **keywords)


def test_a_reward_that_is_no_number_is_refused():
    env = gym.wrappers.TransformReward(gym.make(PENDULUM), lambda _: np.nan)
    with pytest.raises(ncs_gym.InputError, match="not a finite number"):
        PacketPPO("MlpPolicy", env, n_steps=5).learn(5)


@pytest.mark.slow
def test_the_recipe_follows_one_schedule_over_all_rounds(tmp_path):
    recipe = dataclasses.replace(ncs_gym.RECIPES["packet-ppo"], envs=64, parameters={"n_steps": 16})
    policy = ncs_gym.train(recipe, tmp_path, LINEAR, settings=EASY, steps=300_000)
    steps = [point.steps for point in policy.training.curve]
    assert_allclose(steps, np.linspace(0, 300_000, 21), atol=1100)
    assert ratio_to_optimal(tmp_path, EASY) < 1.08
    assert recipe.labels == ["uses no model"]
