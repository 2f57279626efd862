"""Other people's libraries, themselves. They come with the `tools` extra."""

import numpy as np
import pytest
import scipy.stats
from helpers import LINEAR, make, rollout
from numpy.testing import assert_allclose

import ncs_gym
from ncs_gym import wrappers


def test_torchrl_makes_and_steps_the_env():
    envs = pytest.importorskip("torchrl.envs")
    env = envs.GymEnv("NetworkedPendulum-v0")
    envs.check_env_specs(env)
    env.set_seed(3)
    steps, twin = env.rollout(10), make()
    twin.reset(seed=3)
    twin.reset()  # set_seed has begun an episode
    rewards = [twin.step(action)[1] for action in steps["action"].numpy()]
    assert_allclose(steps["next", "reward"][:, 0], rewards, rtol=1e-6)


def under_our_wrappers():
    env = wrappers.residual(wrappers.shaped_reward(make(max_episode_steps=9)), scale=np.float32(1))
    return wrappers.smooth_packets(wrappers.time_aware(wrappers.expected_inputs(env)), 3)


@pytest.mark.filterwarnings("ignore::UserWarning")  # Minari asks for an author and a link
@pytest.mark.parametrize(
    "build",
    [
        lambda: make(max_episode_steps=9, network=scipy.stats.poisson(3)),
        lambda: make(LINEAR, A=np.eye(2) / 2, B=np.eye(2), max_episode_steps=9),
        under_our_wrappers,
    ],
)
def test_minari_collects_and_recovers(build, tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    collector = minari.DataCollector(build(), record_infos=True)
    packet = np.full(collector.action_space.shape, 0.1, np.float32)
    played = rollout(collector, ncs_gym.FunctionPolicy(lambda _: packet), seed=2**63 + 1)
    collector.create_dataset("ncs/test-v0")
    dataset = minari.load_dataset("ncs/test-v0")
    assert dataset[0].infos["age"][1:].tolist() == played.ages.tolist()
    again = rollout(dataset.recover_environment(), lambda _: packet, seed=2**63 + 1)
    assert_allclose(again.rewards, dataset[0].rewards)
    assert_allclose(again.observations, dataset[0].observations)
