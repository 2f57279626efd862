"""`vecnormalize` and `frame_stack`, against Stable-Baselines3's own wrappers."""

import json

import gymnasium as gym
import numpy as np
import pytest
from helpers import says, swing
from numpy.testing import assert_allclose

import ncs_gym
from ncs_gym import wording
from ncs_gym.wrappers import networked

sb3 = pytest.importorskip("stable_baselines3")
vec_env = pytest.importorskip("stable_baselines3.common.vec_env")

STEPS = 25


def pendulum():
    return gym.make("Pendulum-v1", max_episode_steps=STEPS)


def in_parts():
    parts = gym.spaces.Dict(a=gym.spaces.Box(-1, 1, (2,)), b=gym.spaces.Box(-8, 8, (1,)))
    return gym.wrappers.TransformObservation(pendulum(), lambda x: {"b": x[2:], "a": x[:2]}, parts)


WRAPPERS = {
    "normalise": vec_env.VecNormalize,
    "rewards": lambda env: vec_env.VecNormalize(env, norm_obs=False),
    "stack": lambda env: vec_env.VecFrameStack(env, 3),
}


def trained(folder, order, make=pendulum):
    """The model, and the keywords that its file in `folder` needs."""
    env = vec_env.DummyVecEnv([make])
    for name in order:
        env = WRAPPERS[name](env)
    policy = "MultiInputPolicy" if make is in_parts else "MlpPolicy"
    model = sb3.PPO(policy, env, n_steps=64, n_epochs=1, seed=0).learn(64)
    model.policy.action_net.weight.data *= 100  # so that the observation matters
    model.save(folder / "agent.zip")
    keywords = {"frame_stack": 3} if "stack" in order else {}
    normaliser = model.get_vec_normalize_env()
    if normaliser:
        normaliser.training = normaliser.norm_reward = False
        normaliser.save(folder / "statistics.pkl")
        keywords["vecnormalize"] = folder / "statistics.pkl"
    return model, keywords


def own_return(model, episodes=3):
    env = model.get_env()
    total = 0
    for seed in range(episodes):
        env.seed(seed)
        observation, done = env.reset(), False
        while not done:
            action, _ = model.predict(observation, deterministic=True)
            observation, (reward,), (done,), _ = env.step(action)
            total += reward
    return total / episodes


def undelayed(agent, make=pendulum, **keywords):
    report = ncs_gym.sweep(make, agent, [1], 3, controllers=[], **keywords)
    return report.undelayed.mean_return


@pytest.mark.slow
@pytest.mark.parametrize("make", [pendulum, in_parts])
@pytest.mark.parametrize(
    "order", [["normalise"], ["stack"], ["normalise", "stack"], ["stack", "normalise"], ["rewards"]]
)
def test_a_file_and_a_live_model_act_as_in_their_own_wrappers(order, make, tmp_path):
    model, keywords = trained(tmp_path, order, make)
    expected = pytest.approx(own_return(model), rel=1e-5)
    assert undelayed(tmp_path / "agent.zip", make, **keywords) == expected
    assert undelayed(sb3.PPO.load(tmp_path / "agent.zip"), make, **keywords) == expected
    assert undelayed(model, make) == expected


def test_an_exact_prediction_reaches_the_ceiling_under_both(tmp_path):
    model, keywords = trained(tmp_path, ["normalise", "stack"])
    report = ncs_gym.sweep(pendulum, tmp_path / "agent.zip", [4], 3, model=swing, **keywords)

    class Waits(gym.Wrapper):
        def reset(self, **arguments):
            super().reset(**arguments)
            steps = [self.env.step(np.zeros(1)) for _ in range(4)]
            self.owed = sum(step[1] for step in steps)
            return steps[-1][0], {}

        def step(self, action):
            observation, reward, *rest = super().step(action)
            reward, self.owed = reward + self.owed, 0
            return observation, reward, *rest

    pc = report.results[2]
    assert pc.mean_return == pytest.approx(undelayed(model, lambda: Waits(pendulum())), rel=1e-3)


@pytest.mark.slow
def test_every_call_that_takes_a_file_takes_the_keywords(cli, tmp_path):
    model, keywords = trained(tmp_path, ["normalise", "stack"])
    expected = pytest.approx(own_return(model), rel=1e-5)
    flags = ["--vecnormalize", "statistics.pkl", "--frame-stack", 3]
    flags += ["--set", f"max_episode_steps={STEPS}"]
    scoring = [*flags, "--episodes", 3, "--json"]
    feedback = ["repeat", "--env", "Pendulum-v1", "--set", "network=0"]
    feedback += ["--option", "feedback=agent.zip"]

    evaluation = json.loads(cli("evaluate", *feedback, *scoring)[1])
    assert -evaluation["results"][0]["mean_cost"] == expected
    alone = ["--network", 1, "--controller", "repeat", "--jobs", 2]
    sweep = json.loads(cli("sweep", "Pendulum-v1", "agent.zip", *alone, *scoring)[1])
    assert sweep["undelayed"]["mean_return"] == expected
    assert cli("show", *feedback, *flags)[0] == 0
    assert undelayed(ncs_gym.make_policy("agent.zip", pendulum(), **keywords)) == expected
    with pytest.warns(UserWarning, match="linear model misses"):
        from_file, live = (
            ncs_gym.fit_model(pendulum, agent, steps=500, **more)
            for agent, more in [("agent.zip", keywords), (model, {})]
        )
    assert_allclose(from_file.A, live.A)


def test_a_stack_on_one_of_our_envs_scores_as_in_its_training_env(tmp_path):
    def make():
        return gym.make("NetworkedPendulum-v0", sequence_length=2)

    model, keywords = trained(tmp_path, ["normalise", "stack"], make)
    from_file = ncs_gym.evaluate(tmp_path / "agent.zip", make(), 6, **keywords)
    assert from_file.results[0].mean_cost == pytest.approx(-own_return(model, 6), rel=1e-4)


@pytest.mark.slow
def test_a_model_that_normalises_only_rewards_goes_to_workers(tmp_path):
    model, _ = trained(tmp_path, ["rewards"])
    assert undelayed(model, jobs=2) == pytest.approx(own_return(model), rel=1e-5)


def test_an_rl_zoo_folder_supplies_both(tmp_path):
    model, _ = trained(tmp_path, ["normalise", "stack"])
    records = tmp_path / "Pendulum-v1"
    records.mkdir()
    (records / "config.yml").write_text("- - - frame_stack\n    - 3\n  - - normalize\n    - true\n")
    (tmp_path / "statistics.pkl").rename(records / "vecnormalize.pkl")
    model.save(tmp_path / "Pendulum-v1.zip")
    model.save(tmp_path / "best_model.zip")
    expected = pytest.approx(own_return(model), rel=1e-5)
    for agent in (tmp_path, tmp_path / "Pendulum-v1.zip", tmp_path / "best_model.zip"):
        report = ncs_gym.sweep(pendulum, agent, [1], 3, controllers=[])
        assert report.undelayed.mean_return == expected
        assert says(report, wording.ZOO_STATISTICS, file=str(records / "vecnormalize.pkl"))
    wrapped = gym.wrappers.TransformObservation(pendulum(), lambda x: x, None)
    with pytest.raises(ncs_gym.InputError, match="vecnormalize=PATH"):
        undelayed(tmp_path, wrapped)
    assert undelayed(tmp_path, wrapped, vecnormalize=records / "vecnormalize.pkl") == expected
    with pytest.raises(ncs_gym.InputError, match="frame_stack"):  # it is no file of the run
        undelayed(tmp_path / "agent.zip")


def test_statistics_beside_a_file_count_only_in_a_copy_from_the_hub(tmp_path):
    model, _ = trained(tmp_path, ["normalise"])
    (tmp_path / "statistics.pkl").rename(tmp_path / "vec_normalize.pkl")
    with pytest.raises(ncs_gym.InputError, match="vecnormalize=PATH"):
        undelayed(tmp_path / "agent.zip")
    for name in ("config.yml", "args.yml"):
        (tmp_path / name).touch()
    assert undelayed(tmp_path / "agent.zip") == pytest.approx(own_return(model), rel=1e-5)


def test_an_env_that_normalises_is_not_normalised_twice(tmp_path):
    def make():
        return networked(pendulum(), network=0, sequence_length=1)

    model, keywords = trained(tmp_path, ["normalise"], make)
    (tmp_path / "agent").mkdir()
    model.get_env().save(tmp_path / "agent/vecnormalize.pkl")
    expected = pytest.approx(own_return(model), rel=1e-5)
    for given in ({}, keywords):
        report = ncs_gym.evaluate(tmp_path / "agent.zip", model.get_env(), 3, **given)
        assert report.results[0].mean_return == expected


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"vecnormalize": None}, "vecnormalize=PATH"),
        ({"vecnormalize": "absent.pkl"}, "cannot open absent.pkl"),
        ({"vecnormalize": True}, "must be the path"),
        ({"frame_stack": 2}, "the right frame_stack"),
        ({"frame_stack": 0}, "frame_stack must"),
        ({"make": lambda: gym.make("MountainCarContinuous-v0")}, "is for observations in"),
        ({"agent": lambda _: [0.0]}, "there is none here"),
    ],
)
def test_mistakes_name_their_fix(change, message, tmp_path):
    _, keywords = trained(tmp_path, ["normalise", "stack"])
    with pytest.raises(ncs_gym.InputError, match=message):
        undelayed(**{"agent": tmp_path / "agent.zip"} | keywords | change)


def test_a_plain_off_policy_file_can_be_declared_plain(tmp_path):
    sb3.SAC("MlpPolicy", pendulum(), buffer_size=10).learn(5).save(path := tmp_path / "sac.zip")
    with pytest.warns(UserWarning, match="vecnormalize=False"):
        undelayed(path)
    assert ncs_gym.sweep(pendulum, path, [0], 2, controllers=[], vecnormalize=False).notes == []


def test_one_file_of_statistics_does_not_serve_two_models(tmp_path):
    model, keywords = trained(tmp_path, ["normalise"])
    model.save(tmp_path / "other.zip")
    with pytest.raises(ncs_gym.InputError, match="statistics of its own"):
        ncs_gym.evaluate(list(tmp_path.glob("*.zip")), **keywords)


@pytest.mark.parametrize("shape", [(6, 5, 3), (3, 6, 5)])
def test_images_are_stacked_on_their_channels(shape):
    from ncs_gym.agents.frame_stack import FrameStacked

    class Shows:
        def predict(self, observations, state, starts, deterministic):
            return observations, state

    space = gym.spaces.Box(0, 255, shape, np.uint8, seed=0)
    theirs = vec_env.StackedObservations(1, 3, space)
    ours = FrameStacked(Shows(), space, theirs.stacked_observation_space)
    state = None
    for start in (True, False, False, False, True, False):
        frame = space.sample()[None]
        expected, _ = theirs.update(frame, [start], [{"terminal_observation": frame[0]}])
        stack, state = ours.predict(frame, state, np.array([start]))
        assert np.array_equal(stack, expected)
