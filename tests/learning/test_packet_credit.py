"""PacketPPO's samples, against a loop by hand over scripted delays."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import LINEAR
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

from ncs_gym.wrappers import networked

pytest.importorskip("stable_baselines3")

from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import DummyVecEnv

from ncs_gym.sb3 import PacketPPO, returns
from ncs_gym.sb3.algorithm import _Samples

pytestmark = pytest.mark.filterwarnings("ignore:PacketPPO needs millions|Until the first packet")

S, STEPS, LONGEST = 3, 20, 5
LAW = np.full(LONGEST + 1, 1 / (LONGEST + 1))
PLANT = {"A": np.eye(2), "B": np.eye(2), "max_input": [2, 30], "sequence_length": S}
LOW, HIGH = np.float32([0, -5]), np.float32([4, 1])


class Drift(gym.Env):
    observation_space = gym.spaces.Box(-1e3, 1e3, (2,))
    action_space = gym.spaces.Box(LOW, HIGH)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.normal(size=2).astype(np.float32)
        return self.x, {}

    def step(self, action):
        self.x = self.x + 0.1 * action
        return self.x, -float(self.x @ self.x), False, False, {}


class Scripted(gym.Wrapper):
    """Keeps each episode's delays, packets and applied inputs."""

    def __init__(self, env, seed):
        super().__init__(env)
        self.generator = np.random.default_rng(seed)
        self.episodes = []

    def reset(self, *, seed=None, options=None):
        delays = self.generator.choice([-1, -1, *range(LONGEST + 1)], STEPS)
        self.episodes.append({"delays": delays, "sent": [], "applied": []})
        return self.env.reset(seed=seed, options={"delays": delays})

    def step(self, action):
        *rest, info = self.env.step(action)
        self.episodes[-1]["sent"].append(np.reshape(action, (S, 2)))
        self.episodes[-1]["applied"].append(info.get("applied_action", info.get("applied_input")))
        return *rest, info


class Kept(BaseCallback):
    """Keeps the steps of all rollouts, and the policy's packet for each step's features."""

    def __init__(self):
        super().__init__()
        self.steps, self.means = [], []

    def _on_step(self):
        step = self.model.rollout_buffer.steps[-1]
        self.steps.append(step)
        self.means.append(self.model.policy.packets(step.features).reshape(-1, S, 2))
        return True


def ours(**settings):
    return lambda: gym.make(LINEAR, network=LAW, max_episode_steps=STEPS, **PLANT, **settings)


def other(**settings):
    return lambda: networked(gym.wrappers.TimeLimit(Drift(), STEPS), LAW, S, **settings)


CASES = {
    "default": (ours(), False),
    "warm start": (ours(warm_start=True), False),
    "hold": (ours(when_empty="hold"), True),
    "sensor link": (ours(sensor_network=1, acknowledge=True), False),
    "networked": (other(), True),
    "networked, default": (other(when_empty="default", default_input=[1, -1]), False),
    "networked, no pending": (other(pending=False, sensor_network=1), True),
}


def trained(make_env):
    """Rollouts end in mid-episode, so some packets act in the rollout after their own."""
    envs = [Scripted(make_env(), seed) for seed in range(3)]
    vec_env = DummyVecEnv([lambda env=env: env for env in envs])
    model = PacketPPO("MlpPolicy", vec_env, n_steps=7, learning_rate=0.02, seed=0)
    kept = Kept()
    model.learn(3 * 3 * STEPS, kept)
    return model, envs, kept


def each_step(envs):
    """The env's number, its episode, the step within that, and the step since training began."""
    for number, env in enumerate(envs):
        for index, episode in enumerate(env.episodes[:3]):
            for k in range(STEPS):
                yield number, episode, k, index * STEPS + k


@pytest.mark.parametrize("case", CASES)
def test_each_sample_is_the_entry_that_the_actuator_played(case):
    make_env, holds = CASES[case]
    model, envs, kept = trained(make_env)
    low, high = envs[0].action_space.low[:2], envs[0].action_space.high[:2]
    unit = 1 if case.startswith("networked") else np.array(PLANT["max_input"])
    credited = 0
    for env, episode, k, t in each_step(envs):
        played = kept.steps[t].played
        delays = episode["delays"]
        arrived = [j for j in range(k + 1) if 0 <= delays[j] <= k - j]
        age = k - max(arrived) if arrived else np.inf
        if age > (LONGEST if holds else S - 1):
            assert not played.credited[env].any()
            continue
        entry = min(age, S - 1)
        credited += 1
        assert_array_equal(played.credited[env], np.arange(S) == entry)
        assert_array_equal(played.features[env], kept.steps[t - age].features[env])
        assert_allclose(played.means[env], kept.means[t - age][env], atol=1e-6)
        drawn = (played.means[env, entry] + played.noise[env, entry]).clip(-1, 1)
        action = low + (drawn + 1) / 2 * (high - low)
        assert_allclose(action, episode["sent"][k - age][entry], atol=1e-5)
        assert_allclose(action * unit, episode["applied"][k], atol=1e-4)
    assert 60 < credited < 175
    assert np.abs(kept.means[-1]).min() > 0, "the policy has moved, so the means tell packets apart"
    assert model.num_timesteps == 3 * len(kept.steps)


@pytest.mark.parametrize("case", ["default", "hold", "networked"])
def test_the_policy_sees_the_inputs_that_it_has_sent_without_their_noise(case):
    make_env, holds = CASES[case]
    _, envs, kept = trained(make_env)
    # How many steps ago each pending input was sent, and its entry.
    shown = [(1, 1), (1, 2), (2, 2)] + [(ago, 2) for ago in (3, 4, 5) if holds]
    default = [-1, 2 / 3] if case == "networked" else [0, 0]  # the action 0, in a range of ±1
    for env, _, k, t in each_step(envs):
        expected = [
            kept.means[t - ago][env, entry].clip(-1, 1) if ago <= k else default
            for ago, entry in shown
        ]
        assert_allclose(kept.steps[t].features[env, 2:], np.ravel(expected), atol=1e-6)


def test_with_a_lambda_of_one_an_advantage_is_that_of_the_discounted_return(monkeypatch):
    """A time limit is no end, so the critic's value of the last observation follows it."""
    import torch

    found = []
    monkeypatch.setattr(returns, "relative", lambda advantages, values: advantages)
    monkeypatch.setattr(PacketPPO, "train", lambda model: found.append(model.rollout_buffer))
    model = PacketPPO("MlpPolicy", DummyVecEnv([ours()]), n_steps=30, gae_lambda=1, seed=0)
    model.learn(30)
    policy = model.policy
    policy.horizon.fill_(10)
    policy.value_unit.fill_(1)
    rollout = found[0].stacked()

    def value(features, age):
        with torch.no_grad():
            return np.sinh(policy.log_values(torch.tensor(features), torch.tensor(age)).item())

    ((step, _, final),) = found[0].cut_short
    assert step == STEPS - 1
    assert not np.array_equal(final[0], rollout.features[STEPS, 0]), "it is not the next start"
    with torch.no_grad():
        *_, advantages = returns.estimates(policy, found[0], rollout, gae_lambda=1)
    after = {
        STEPS: value(final[0], rollout.ages[step, 0]),
        30: value(found[0].last_features[0], found[0].last_ages[0]),
    }
    for t in range(30):
        end = STEPS if t < STEPS else 30
        total = np.append(rollout.rewards[t:end, 0], after[end]) @ 0.9 ** np.arange(end - t + 1)
        baseline = value(rollout.features[t, 0], rollout.last_ages[t, 0])
        assert advantages[t, 0] == pytest.approx(total - baseline, rel=1e-4, abs=1e-4)


def test_one_gradient_step_is_that_of_the_clipped_objective():
    import torch

    model = PacketPPO("MlpPolicy", DummyVecEnv([ours()]), clip_range=0.2, seed=0)
    policy = model.policy
    policy.optimizer = torch.optim.SGD(policy.parameters(), lr=1)
    generator = np.random.default_rng(0)
    count, deviation = 40, 0.1
    features = generator.normal(size=(count, policy.observation_size))
    means, noise = generator.normal(size=(2, count, S, 2)) * deviation
    means *= 0.3
    credited = np.eye(S, dtype=bool)[generator.integers(S, size=count)]
    advantages = generator.normal(size=count) / 100
    columns = [features, means, noise, np.full((count, 1, 2), deviation), credited, advantages]
    *tensors, seen = [torch.tensor(column).float() for column in (*columns, features)]
    model.set_logger(Logger(None, []))
    model._descend(_Samples(*tensors, seen, torch.zeros(count).long(), torch.zeros(count)))

    # The policy's packets start at 0, and the inputs were drawn around the old `means`.
    drawn = means + noise
    log_ratios = norm.logpdf(drawn, 0, deviation) - norm.logpdf(drawn, means, deviation)
    ratios = np.exp(log_ratios[credited].sum(axis=1))
    is_above = (advantages > 0) & (ratios > 1.2)
    is_below = (advantages < 0) & (ratios < 0.8)
    assert min(is_above.sum(), is_below.sum()) >= 3
    weights = advantages * ratios * ~(is_above | is_below) / count
    by_packet = (weights[:, None, None] * credited[..., None] * drawn / deviation**2).reshape(-1, 6)
    expected = (by_packet @ policy.smoothing.numpy()).T @ features
    assert_allclose(policy.linear.weight.detach(), expected, rtol=1e-3, atol=1e-7)
