"""`sweep`, against `evaluate` and against loops written here."""

import dataclasses
import functools
import importlib.util
import json

import gymnasium as gym
import numpy as np
import pytest
from helpers import says

import ncs_gym
from ncs_gym import wording
from ncs_gym.reports.statistics import paired_share
from ncs_gym.wrappers import networked

PLANT = functools.partial(gym.make, "CartPole-v1", max_episode_steps=100)


def lean(observation):
    return int(observation @ [0.1, 0.3, 5, 1] > 0)


@pytest.fixture(scope="module")
def model():
    return ncs_gym.fit_model(PLANT(), lean)


@pytest.mark.slow
def test_each_row_is_evaluates_and_the_answer_follows_from_them(model, tmp_path):
    report = ncs_gym.sweep(PLANT, lean, [1, 3, "A"], 4, model=model)
    assert [(row.network, row.controller) for row in report.results[3:6]] == [
        ("3 steps", name) for name in ("repeat", "ol", "pc")
    ]
    for row, network in zip(report.results, np.repeat([1, 3, "A"], 3).tolist(), strict=True):
        env = networked(PLANT(), int(network) if network != "A" else network, row.sequence_length)
        options = {"feedback": lean} | ({} if row.controller == "repeat" else {"model": model})
        assert (
            row.mean_return
            == ncs_gym.evaluate(row.controller, env, 4, options=options).results[0].mean_return
        )
        assert row.kept == pytest.approx(
            (row.mean_return - report.random_return) / (100 - report.random_return)
        )
    kept = [1, 1, 0, 0.5, 0.2, 0.95, 0.1, 0.9, 0]  # for repeat, ol and pc on each network
    results = [
        dataclasses.replace(row, kept=share, kept_interval=None)
        for row, share in zip(report.results, kept, strict=True)
    ]
    assert dataclasses.replace(report, results=results).answer == (
        "Alone, the agent keeps 90% of its lead over random actions up to a constant delay of 1 "
        "step; with ol or pc, it keeps that up to a constant delay of 3 steps, the longest tried, "
        "and on A."
    )
    failing = [dataclasses.replace(row, success_rate=0.5) for row in results]
    undelayed = dataclasses.replace(report.undelayed, success_rate=0.7)
    assert (
        dataclasses.replace(report, results=failing, undelayed=undelayed).answer.count("does not")
        == 2
    )
    report.save(tmp_path / "sweep.json")
    assert ncs_gym.Sweep.load(tmp_path / "sweep.json").to_dict() == report.to_dict()


class Still(gym.Wrapper):
    """Pays for a pendulum that does not move."""

    def __init__(self, shift):
        super().__init__(gym.make("Pendulum-v1", max_episode_steps=60))
        self.shift = shift

    def step(self, action):
        observation, _, *rest = super().step(action)
        return observation, self.shift - float(observation[2]) ** 2, *rest


def test_the_share_that_is_kept_does_not_depend_on_the_sign_of_the_returns():
    rows = [
        ncs_gym.sweep(Still(shift), lambda x: -x[2:], [4], 8, controllers=["repeat"]).results[0]
        for shift in (0, 50)
    ]
    assert rows[0].mean_return < 0 < rows[1].mean_return
    assert rows[0].kept == pytest.approx(rows[1].kept)
    assert rows[0].kept < 1


def test_the_interval_of_the_share_covers_a_known_truth_95_times_in_100():
    rng = np.random.default_rng(0)
    covered = []
    for _ in range(2000):
        luck, *noise = rng.normal(size=(4, 20))
        random = 10 + 5 * luck + 10 * noise[0]
        undelayed = 110 + 30 * luck + 60 * noise[1]
        delayed = 90 + 20 * luck + 20 * noise[2]
        _, (low, high) = paired_share(delayed - random, undelayed - random)
        covered.append(low <= 0.8 <= high)
    assert np.mean(covered) == pytest.approx(0.95, abs=0.012)


def test_the_answer_claims_only_what_the_intervals_show():
    report = ncs_gym.sweep(PLANT, lean, np.arange(1, 4), 4, controllers=["repeat"])

    def answer(*intervals):
        results = [
            dataclasses.replace(row, kept=(low + high) / 2, kept_interval=(low, high))
            for row, (low, high) in zip(report.results, intervals, strict=True)
        ]
        return dataclasses.replace(report, results=results, episodes=20).answer

    assert answer((0.95, 1), (0.84, 1.04), (0, 0.5)).endswith(
        "up to a constant delay of 1 step. The question is open for repeat on 2 steps, as the "
        "interval spans 90%: about 130 episodes would settle it, if the shares stay as they are."
        # 20 · (0.1 / 0.04)²
    )
    assert "is not shown to keep" in answer((0.5, 1), (0, 0.5), (0, 0.5))
    assert answer((0, 0.5), (0.95, 1), (0, 0.5)).endswith("over random actions on 2 steps.")


@pytest.mark.slow
@pytest.mark.parametrize(("env_id", "action"), [("CartPole-v1", 0), ("Pendulum-v1", np.zeros(1))])
def test_the_random_return_is_the_same_for_an_id_and_an_env(env_id, action):
    by_id, by_env = [
        ncs_gym.sweep(env, lambda _: action, [1], 30, controllers=["repeat"]).random_return
        for env in (env_id, gym.make(env_id))
    ]
    env = gym.make(env_id)
    env.action_space.seed(0)
    total = 0
    for seed in range(60):
        env.reset(seed=seed)
        ended = False
        while not ended:
            _, reward, terminated, truncated, _ = env.step(env.action_space.sample())
            total += reward
            ended = terminated or truncated
    assert by_id == by_env == pytest.approx(total / 60, rel=0.2)


def test_normalisers_keep_their_statistics_and_get_their_notes():
    env = gym.wrappers.NormalizeReward(gym.wrappers.NormalizeObservation(PLANT()))
    ncs_gym.fit_model(env, lean, steps=500)
    report = ncs_gym.sweep(env, lean, [1], 2, controllers=["repeat"])
    assert env.env.obs_rms.count < 1
    assert env.env.update_running_mean
    assert says(report, wording.NORMALISED_REWARD)
    assert says(report, wording.EMPTY_NORMALISER)


@pytest.mark.parametrize(("success", "rate"), [(1.0, 1), (np.False_, 0), ({"task": False}, None)])
def test_success_counts_under_its_short_name_too(success, rate):
    class Succeeds(gym.Wrapper):
        def step(self, action):
            *outcome, _ = super().step(action)
            return *outcome, {"success": success}

    report = ncs_gym.sweep(Succeeds(PLANT()), lean, [1], 2, controllers=["repeat"])
    assert report.undelayed.success_rate == rate


class ThreeWays:
    action_space = gym.spaces.Discrete(3)

    def predict(self, observations, state=None, episode_start=None, deterministic=True):
        return np.zeros(len(observations), int), state


def test_an_agent_that_is_no_better_than_chance_gets_no_share():
    report = ncs_gym.sweep(PLANT, lambda _: 0, [1], 4, controllers=[], sensor_network=3)
    assert "sensor_network=3" in report.table().title
    assert report.results[0].kept is None
    assert "not clearly better than random" in report.answer


def test_without_torch_it_runs_repeat_and_says_what_the_extra_adds(monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(
        "importlib.util.find_spec",
        lambda name, *more: None if name == "torch" else find(name, *more),
    )
    report = ncs_gym.sweep(PLANT, lean, episodes=2)
    assert [row.delay for row in report.results] == [1, 2, 3, 5, 8, 12]
    assert says(report, wording.NO_TORCH)


@pytest.mark.slow
def test_the_command_fits_draws_and_saves_and_its_workers_agree(cli, tmp_path):
    pytest.importorskip("loky")
    (tmp_path / "leaner.py").write_text(
        "def agent(env):\n    return lambda x: int(x[2] + x[3] > 0)\n"
    )
    (tmp_path / "log.csv").write_text("rtt_ms\n80\n40\n-1\n")
    command = ["sweep", "CartPole-v1", "leaner:agent", "--network", "log.csv", "--network", "40ms"]
    command += [
        "--set",
        "dt=0.02",
        "--set",
        "max_episode_steps=60",
        "--episodes",
        3,
        "--both-ways",
        "--json",
    ]
    files = ["--save-model", "model.npz", "--plot", "sweep.png", "--out", "sweep.csv"]
    first = json.loads(cli(*command, "--fit-steps", 1000, *files)[1])
    assert json.loads(cli(*command, "--model", "model.npz", "--jobs", 2)[1]) == first
    assert first["trace_sha256"] == {"log.csv": ncs_gym.read_trace("log.csv").sha256}
    assert [row["delay"] for row in first["results"]] == [None] * 3 + [2] * 3
    assert len((tmp_path / "sweep.csv").read_text().splitlines()) == 8
    assert (tmp_path / "sweep.png").stat().st_size > 9999


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"env": "CartPol-v1"}, "Did you mean 'CartPole-v1'"),
        ({"env": "NetworkedPendulum-v0"}, "use evaluate"),
        ({"networks": ["absent.log"]}, "absent.log"),
        ({"env": PLANT(), "jobs": 2}, "as an id or as a function"),
        ({"agent": ThreeWays()}, r"action_space is Discrete\(3\)"),
        ({"networks": []}, "number of networks"),
        ({"send_evry": 2}, "Did you mean 'send_every'"),
        ({"controllers": ["vci"]}, "Discrete actions have none"),
    ],
)
def test_mistakes_are_refused_before_the_fit(arguments, message):
    with pytest.raises(ncs_gym.InputError, match=message):
        ncs_gym.sweep(**{"env": PLANT, "agent": lean} | arguments)


def test_workers_find_a_module_in_the_working_folder(cli, tmp_path):
    pytest.importorskip("loky")
    (tmp_path / "local_agent.py").write_text(
        "def act(x):\n    return int(x[2] + x[3] > 0)\n\ndef agent(env):\n    return act\n"
    )
    command = ["sweep", "CartPole-v1", "local_agent:agent", "--network", 2, "--episodes", 2]
    command += ["--controller", "repeat"]
    assert cli(*command, "--jobs", 2)[:2] == cli(*command)[:2]
