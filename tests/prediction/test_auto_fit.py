"""`steps="auto"`, and the model that takes the last few observations."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ncs_gym
from ncs_gym.prediction.history import History
from ncs_gym.prediction.models.exploring_env import WINDOW, ExploringEnv

pytest.importorskip("torch")


class Mass(gym.Env):
    """A unit mass, to be brought to rest at 0. It shows its position, and perhaps its speed."""

    action_space = gym.spaces.Box(-1, 1, (1,))
    steps_taken = 0

    def __init__(self, shown=2):
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (shown,))

    def observe(self):
        return np.float32([self.position, self.speed][: self.observation_space.shape[0]])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.position, self.speed, self.steps = self.np_random.uniform(-1, 1), 0.0, 0
        return self.observe(), {}

    def step(self, action):
        self.speed += 0.3 * float(action[0])
        self.position += 0.3 * self.speed
        self.steps += 1
        self.steps_taken += 1
        return self.observe(), -min(abs(self.position), 2), False, self.steps == 60, {}


def brake(observation):
    return [-observation @ [1, 1.5]]


class BrakesFromPositions:
    def predict(self, positions, state=None, episode_start=None, deterministic=True):
        last = positions if state is None else np.where(episode_start[:, None], positions, state)
        return -positions - 1.5 * (positions - last) / 0.3, positions.copy()


@pytest.mark.slow
def test_the_fit_stops_early_once_the_ceiling_is_reached():
    env = Mass()
    model = ncs_gym.fit_model(env, brake, kind="neural", steps="auto", network=5)
    assert env.steps_taken < 6000
    alone, _, pc = ncs_gym.sweep(env, brake, [5], 10, model=model).results
    assert alone.kept < 0.6
    assert pc.kept == pytest.approx(pc.ceiling, abs=0.03)


@pytest.mark.slow
def test_the_fit_stops_when_more_data_do_not_help(monkeypatch):
    monkeypatch.setattr("ncs_gym.prediction.models.neural_fit._AUTO_ROUNDS", [(1200, 60)] * 9)
    env = Mass()
    noise = gym.wrappers.TransformObservation(env, lambda _: env.np_random.normal(size=2), None)
    with pytest.warns(UserWarning, match="is poor"):
        ncs_gym.fit_model(noise, kind="neural", steps="auto")
    assert 3600 <= env.steps_taken <= 6000


@pytest.mark.slow
def test_a_hidden_speed_is_predicted_from_the_last_observations(tmp_path):
    report = ncs_gym.sweep(lambda: Mass(shown=1), BrakesFromPositions(), [5], 10)
    alone, vci, pc = report.results
    assert alone.kept < 0.6
    assert min(vci.kept, pc.kept) > pc.ceiling - 0.05
    assert pc.model_error < 0.2

    report.model.save(tmp_path / "model.npz")
    env = ncs_gym.wrappers.networked(Mass(shown=1), 5, 6)
    options = {"feedback": BrakesFromPositions(), "model": tmp_path / "model.npz"}
    again = ncs_gym.evaluate("pc", env, 10, options=options)
    assert again["pc"].mean_return == pytest.approx(pc.mean_return, rel=1e-3)


@given(st.lists(st.integers(0, 6), min_size=1, max_size=8), st.integers(1, 3))
def test_the_history_of_a_steady_motion_is_exact_whatever_arrives(gaps, send_every):
    history = History.starting_with(np.zeros((1, 1)), frames=4)
    now = measured_at = 0
    for gap in gaps:
        measured_at = min(measured_at + gap, now)
        ages = np.array([now - measured_at])
        stacks = history.stacks_up_to(np.full((1, 1), measured_at, float), ages, np.array([False]))
        assert_allclose(stacks.ravel(), np.arange(measured_at - 3, measured_at + 1).clip(0))
        history = History(stacks, ages + send_every)
        now += send_every


def test_a_rollout_is_cut_once_its_rewards_stay_low():
    explorer = ExploringEnv(gym.make("Pendulum-v1"), np.random.default_rng(0))
    lengths = []
    for explorer.reward_floor in (-0.01, -100):
        explorer.reset(seed=0)
        while not explorer.step(np.zeros(1, np.float32))[3]:
            pass
        lengths.append(len(explorer.trajectories[-1].actions))
    assert lengths == [WINDOW, 200]


def test_another_word_is_refused():
    with pytest.raises(ncs_gym.InputError, match='whole number or "auto"'):
        ncs_gym.sweep(Mass, brake, fit_steps="many")
