"""Models of Stable-Baselines3 and torch, in their wrappers and from their files."""

import json

import gymnasium as gym
import numpy as np
import pytest
from helpers import make, says
from numpy.testing import assert_allclose, assert_array_equal

import ncs_gym
from ncs_gym import wording, wrappers

pytest.importorskip("sb3_contrib")

import torch
from sb3_contrib import ARS, RecurrentPPO
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack, VecNormalize

ENV = "ncs_gym:NetworkedPendulum-v0"
VCI = ncs_gym.make_policy("vci", make())


def costs(agent, env=None):
    return ncs_gym.evaluate({"agent": agent}, env, 3, per_episode=True)["agent"].costs


def trained(env, algorithm=PPO, **keywords):
    return algorithm("MlpPolicy", env, seed=0, device="cpu", **keywords).learn(64)


def test_vci_in_disguise_scores_one_under_sb3s_wrappers():
    normaliser = VecNormalize(make_vec_env(ENV, 2), clip_obs=1e6)
    env = VecFrameStack(normaliser, 3)
    env.reset()
    for _ in range(20):
        env.step(np.random.default_rng(0).uniform(-1, 1, (2, 11)))
    before = normaliser.obs_rms.copy()

    def agent(frames):
        return VCI.predict(normaliser.unnormalize_obs(frames[-59:]))[0]

    assert_allclose(costs(agent, env), costs("vci"), rtol=1e-4)
    assert ncs_gym.evaluate(agent, env, 17).results[0].ratio_to_vci == pytest.approx(1, abs=1e-4)
    assert_array_equal(normaliser.obs_rms.mean, before.mean)
    assert normaliser.training


@pytest.mark.slow
def test_a_zero_residual_in_subprocesses_is_vci():
    env = make_vec_env(ENV, 2, wrapper_class=wrappers.residual, vec_env_cls=SubprocVecEnv)
    assert_allclose(costs(lambda _: np.zeros(11), env), costs("vci"), rtol=1e-5)
    carried = wrappers.for_plain_env(lambda _: np.zeros(11), env)
    assert_allclose(costs(carried), costs("vci"), rtol=1e-5)
    env.close()
    with pytest.raises(ncs_gym.InputError, match="is closed"):
        costs(lambda _: np.zeros(11), env)


@pytest.fixture(scope="module")
def normalised():
    env = VecNormalize(make_vec_env(ENV, 2))
    model = trained(env, n_steps=32)

    def by_hand(observation):
        return model.predict(env.normalize_obs(observation), deterministic=True)[0]

    return model, env, costs(by_hand)


@pytest.mark.slow
def test_a_model_is_scored_through_its_own_normaliser(normalised):
    model, env, expected = normalised
    unchanged = gym.wrappers.TransformObservation(make(), lambda o: o, None)
    for place in (None, ENV, env, unchanged):
        assert_allclose(costs(model, place), expected, rtol=1e-4)
    assert_allclose(costs(wrappers.for_plain_env(model, make())), expected, rtol=1e-4)
    with pytest.raises(ncs_gym.InputError, match="other statistics"):
        costs(model, VecNormalize(make_vec_env(ENV)))


def test_a_zip_that_has_lost_its_normaliser_is_refused_without_it(normalised, tmp_path):
    model, env, expected = normalised
    model.save(tmp_path / "model.zip")
    assert_allclose(costs(tmp_path / "model.zip", env), expected, rtol=1e-4)
    for saved in (tmp_path / "model.zip", PPO.load(tmp_path / "model.zip")):
        with pytest.raises(ncs_gym.InputError, match="trained under VecNormalize"):
            costs(saved)


def test_a_model_outside_its_wrappers_says_so():
    env = gym.wrappers.DelayObservation(make(), 2)
    model = trained(env, n_steps=64)
    assert_array_equal(costs(model), costs(model, env))
    assert says(
        ncs_gym.evaluate(model, ENV, 1), wording.LACKS_WRAPPERS, wrappers="DelayObservation"
    )
    with pytest.raises(ncs_gym.InputError, match="Pass the env that it was trained in"):
        costs(trained(gym.wrappers.TimeAwareObservation(make()), n_steps=64), ENV)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: PPO("MlpPolicy", make(), use_sde=True, policy_kwargs={"squash_output": True}),
        lambda: SAC("MlpPolicy", make(), buffer_size=10),
        lambda: TD3("MlpPolicy", make(), buffer_size=10),
        lambda: ARS("MlpPolicy", make(), zero_policy=False),
        lambda: RecurrentPPO("MlpLstmPolicy", make(), policy_kwargs={"lstm_hidden_size": 4}),
    ],
    ids=["ppo", "sac", "td3", "ars", "recurrent"],
)
def test_a_zip_scores_as_its_model(build, cli):
    model = build()
    model.save("model.zip")
    out = cli("evaluate", "model.zip", "--episodes", 3, "--per-episode", "--json")[1]
    assert_allclose(json.loads(out)["results"][0]["costs"], costs(model), rtol=1e-6)


def test_a_torch_module_is_scored_in_eval_mode(cli, tmp_path):
    module = torch.nn.Sequential(torch.nn.Dropout(), torch.nn.Linear(59, 11, bias=False)).double()
    module[1].weight.data = torch.tensor(VCI.gain)
    assert_allclose(costs(module), costs("vci"), rtol=1e-5)
    assert module[0].training
    torch.save(module, "whole.pt")
    results = json.loads(cli("evaluate", "whole.pt", "--episodes", 3, "--json")[1])["results"]
    assert results[0]["ratio_to_vci"] == pytest.approx(1)
    torch.save(module.state_dict(), "weights.pt")
    assert "not a whole module" in cli("evaluate", "weights.pt")[2]
    (tmp_path / "other.zip").write_text("no archive")
    assert "model.save()" in cli("evaluate", "other.zip")[2]
    with pytest.raises(ncs_gym.InputError, match="fails on a batch"):
        costs(torch.nn.Linear(4, 11))


def test_sb3_logs_episode_returns_unasked():
    env = ncs_gym.make_sb3_env(ENV, 2, max_episode_steps=10)
    assert [info["l"] for info in trained(env, n_steps=32).ep_info_buffer] == [10] * 6


def test_a_model_serves_as_feedback_through_its_normaliser_and_trains_behind_networked():
    normaliser = VecNormalize(make_vec_env("Pendulum-v1"))
    model = trained(normaliser, n_steps=64)
    env = VecNormalize(make_vec_env("Pendulum-v1", 2, wrapper_class=wrappers.networked))
    seen = env.venv.reset()
    packets = ncs_gym.make_policy("repeat", env, feedback=model).predict(seen)[0]
    wanted = model.predict(normaliser.normalize_obs(seen[:, :3]), deterministic=True)[0]
    assert_allclose(packets, np.tile(wanted, 11))
    report = ncs_gym.evaluate({"ppo": trained(env, n_steps=32)}, episodes=2)
    assert (report.env, report.max_episode_steps) == ("Pendulum-v1", 200)
    with pytest.raises(ncs_gym.InputError, match="VecNormalize around that"):
        ncs_gym.evaluate("repeat", env, options={"feedback": model})


def feedback_actions(feedback, plant, observations):
    env = wrappers.networked(plant, [1.0], 1)
    return ncs_gym.make_policy("repeat", env, feedback=feedback).predict(observations)[0]


def test_feedback_takes_its_own_rescaling_and_normaliser_along_once():
    home = gym.wrappers.NormalizeObservation(
        gym.wrappers.RescaleAction(gym.make("Pendulum-v1"), -1, 1)
    )
    model = trained(home, n_steps=64)
    home.update_running_mean = False
    raw = np.random.default_rng(0).uniform(-1, 1, (5, 3)).astype(np.float32)
    unit = model.predict(home.observation(raw), deterministic=True)[0]
    assert_allclose(feedback_actions(model, gym.make("Pendulum-v1"), raw), 2 * unit, rtol=1e-5)
    assert_allclose(feedback_actions(model, home.env, raw), unit, rtol=1e-5)
    assert_allclose(feedback_actions(model, home, home.observation(raw)), unit, rtol=1e-5)


def test_a_zip_as_feedback_owns_up_to_the_wrappers_that_it_may_have_lost(tmp_path):
    path, plant, raw = tmp_path / "model.zip", gym.make("Pendulum-v1"), np.zeros((1, 3))
    SAC("MlpPolicy", gym.wrappers.RescaleAction(plant, -1, 1), buffer_size=10).save(path)
    with pytest.raises(ncs_gym.InputError, match="its action_space is"):
        feedback_actions(path, plant, raw)
    bare = {"network": [1.0], "sequence_length": 1}
    normalised = VecNormalize(make_vec_env(ENV, env_kwargs=bare))
    SAC("MlpPolicy", normalised, buffer_size=99).learn(9).save(path)
    with pytest.warns(UserWarning, match="VecNormalize"):
        feedback_actions(path, make(**bare), np.zeros((1, 4)))


@pytest.mark.parametrize(
    ("wrap", "other", "message"),
    [
        (
            lambda env: wrappers.residual(env, scale=0.01),
            lambda env: wrappers.residual(env, "cs", scale=1.0),
            "'scale': 0.01",
        ),
        (gym.wrappers.NormalizeObservation, gym.wrappers.NormalizeObservation, "other statistics"),
        (
            lambda env: gym.wrappers.DelayObservation(env, 1),
            lambda env: gym.wrappers.DelayObservation(env, 2),
            "'delay': 1",
        ),
    ],
)
def test_wrappers_are_equal_by_their_keywords_and_statistics(wrap, other, message):
    home = wrap(make())
    model = trained(home, n_steps=64)
    with pytest.warns(UserWarning, match=message):
        assert message in ncs_gym.evaluate(model, other(make()), 1).notes[-1]
    same = wrap(make())
    if hasattr(home, "obs_rms"):
        same.obs_rms = home.obs_rms
    assert "trained" not in " ".join(ncs_gym.evaluate(model, same, 1).notes)


def test_the_live_training_env_is_left_alone_or_its_reset_is_announced(normalised):
    model, env, expected = normalised
    before = env.env_method("get_total_steps")
    assert_allclose(costs(model), expected, rtol=1e-4)
    assert env.env_method("get_total_steps") == before
    with pytest.warns(UserWarning, match="the env that it trains in, which is reset"):
        costs(trained(gym.wrappers.DelayObservation(make(), 2), n_steps=64))


@pytest.mark.slow
def test_a_subprocess_survives_set_attr():
    env = make_vec_env(ENV, 2, wrapper_class=wrappers.residual, vec_env_cls=SubprocVecEnv)
    env.set_attr("network", "B")
    assert_allclose(costs(lambda _: np.zeros(11), env), costs("vci"), rtol=1e-5)
    env.close()


def test_a_monitor_without_early_resets_is_scored_or_refused_in_words():
    def build():
        return Monitor(wrappers.residual(make()), allow_early_resets=False)

    assert_allclose(costs(lambda _: np.zeros(11), build()), costs("vci"), rtol=1e-5)
    with pytest.raises(ncs_gym.InputError, match="pass a single env"):
        costs(lambda _: np.zeros(11), DummyVecEnv([build]))


def test_a_module_that_overrides_train_is_scored_in_eval_mode():
    class Exploring(torch.nn.Module):
        noise = 1.0

        def train(self, mode=True):
            self.noise = float(mode)
            return super().train(mode)

        def forward(self, observations):
            return observations @ torch.tensor(VCI.gain.T).float() + self.noise

    module = Exploring()
    assert_allclose(costs(module), costs("vci"), rtol=1e-4)
    assert (module.training, module.noise) == (True, 1.0)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_frozen_legacy_and_slimmed_files_open(tmp_path):
    module = torch.nn.Linear(59, 11, bias=False)
    module.weight.data = torch.tensor(VCI.gain).float()
    torch.jit.freeze(torch.jit.script(module.eval())).save(str(tmp_path / "frozen.pt"))
    torch.save(module, tmp_path / "legacy.pt", _use_new_zipfile_serialization=False)
    for name in ("frozen.pt", "legacy.pt"):
        assert_allclose(costs(tmp_path / name), costs("vci"), rtol=1e-4)
    model = PPO("MlpPolicy", make())
    model.save(tmp_path / "slim.zip", exclude=["_last_obs"])
    assert_allclose(costs(tmp_path / "slim.zip"), costs(model))


def test_a_cnn_policy_acts_on_its_own_env():
    def pictured():
        space = gym.spaces.Box(0, 255, (36, 40, 3), np.uint8)
        plant = gym.make("Pendulum-v1", max_episode_steps=4)
        return gym.wrappers.TransformObservation(
            plant, lambda seen: np.resize(100 + 12 * seen, space.shape).astype(np.uint8), space
        )

    env = wrappers.networked(pictured(), [1.0], 1, pending=False)
    model = PPO("CnnPolicy", env, seed=0)
    observation, total = env.reset(seed=0)[0], 0.0
    for _ in range(4):
        observation, reward, *_ = env.step(model.predict(observation, deterministic=True)[0])
        total -= reward
    assert costs(model, env)[0] == pytest.approx(total)
