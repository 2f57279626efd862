"""What a sweep makes of its networks, ways and controllers, and of the episodes' returns."""

import csv
import dataclasses
import functools
import math

import gymnasium as gym
import numpy as np
import pytest
import scipy.stats
from helpers import facts_of

import ncs_gym
from ncs_gym import wording
from ncs_gym.sweeps import lineup
from ncs_gym.wrappers import networked

PENDULUM = functools.partial(gym.make, "Pendulum-v1", max_episode_steps=12)
CARTPOLE = functools.partial(gym.make, "CartPole-v1", max_episode_steps=100)


def damp(observation):
    return -0.3 * observation[2:]


def damp_in_chunks(observation):
    return damp(observation) * np.linspace(1, 0, 6)[:, None]


def lean(observation):
    return int(observation @ [0.1, 0.3, 5, 1] > 0)


def unchanging(observations, actions):
    return observations


def alone(networks, agent=damp, env=PENDULUM, episodes=2, **keywords):
    return ncs_gym.sweep(env, agent, networks, episodes, controllers=["repeat"], **keywords)


def returns(env, agent, episodes):
    report = ncs_gym.evaluate(
        "repeat", env, episodes, options={"feedback": agent}, per_episode=True
    )
    return -report.results[0].costs


def test_both_ways_delays_the_observations_too_but_not_the_undelayed_row():
    report = alone([3], both_ways=True)
    both = returns(networked(PENDULUM(), 3, 4, sensor_network=3), damp, 2).mean()
    one = returns(networked(PENDULUM(), 3, 4), damp, 2).mean()
    assert report.results[0].mean_return == both != one
    undelayed = returns(networked(PENDULUM(), 0, 1), damp, 2).mean()
    assert report.undelayed.mean_return == undelayed
    assert alone([3], sensor_network=3).undelayed.mean_return == undelayed


@pytest.mark.parametrize("loss", [0.3, 0.5, 0.7])
def test_packets_are_used_up_in_one_step_of_a_thousand(loss):
    """With a delay of 2, a packet of S entries is used up once S − 2 in a row are lost."""
    (row,) = alone([{"delays": 2, "loss": loss}]).results
    assert row.sequence_length == 2 + math.ceil(math.log(0.001, loss))
    assert row.delay is None


def test_rare_long_outages_do_not_make_packets_endless():
    median_age = math.ceil(math.log(0.5, 0.9)) - 1
    (row,) = alone([{"delays": 0, "loss": 0.9}]).results
    assert row.sequence_length == median_age + 48 + 1


@pytest.mark.parametrize(
    ("keywords", "length"),
    [({}, 4), ({"send_every": 5}, 8), ({"sequence_length": 2}, 2), ({"request_at": 9}, 9)],
)
def test_a_packet_lasts_until_the_next_one_arrives(keywords, length):
    assert alone([3], **keywords).results[0].sequence_length == length


def test_a_chunk_is_a_packet_and_pc_puts_it_behind_the_fixed_actions():
    report = ncs_gym.sweep(PENDULUM, damp_in_chunks, [3], 2, model=unchanging)
    assert [(row.controller, row.sequence_length) for row in report.results] == [
        ("repeat", 6),
        ("pc", 9),
    ]


def test_each_way_gets_its_keywords_and_the_controllers_that_suit_it():
    ways = {"plain": {}, "blended": {"blend": 0.5}}
    report = ncs_gym.sweep(
        PENDULUM, damp_in_chunks, [2], 2, model=unchanging, ways=ways, controllers=["pc"], blend=1
    )
    assert [(row.way, row.controller) for row in report.results] == [
        ("plain", "repeat"),
        ("plain", "pc"),
        ("blended", "repeat"),
    ]
    blended = returns(networked(PENDULUM(), 2, 6, blend=0.5), damp_in_chunks, 2).mean()
    assert report.results[2].mean_return == blended != report.results[0].mean_return
    assert [
        (one["name"], one["way"]) for one in facts_of(wording.LEFT_OUT_OF_WAY, report.notes)
    ].count(("pc", "blended")) == 1
    assert "jump" in report.table().header


def test_the_model_is_fitted_on_the_network_nearest_to_ten_steps(monkeypatch):
    pytest.importorskip("torch")
    fits = []

    def fit(env, agent, link, *, steps, seed, progress):
        fits.append((link["network"], steps, seed))
        return unchanging

    monkeypatch.setattr(lineup, "fit_neural", fit)
    ncs_gym.sweep(PENDULUM, damp, [1, 8, 20], 1, seed=3, fit_steps=1234)
    assert fits == [(8, 1234, 3)]


def test_the_interval_is_students_and_the_file_holds_it(tmp_path):
    report = alone([5], lean, CARTPOLE, episodes=6)
    each = returns(networked(CARTPOLE(), 5, 6), lean, 6)
    interval = scipy.stats.ttest_1samp(each, 0).confidence_interval()
    assert report.results[0].interval == pytest.approx(tuple(interval))
    report.save(tmp_path / "sweep.csv")
    undelayed, row = csv.DictReader((tmp_path / "sweep.csv").read_text().splitlines())
    assert (undelayed["network"], row["network"]) == ("none", "5 steps")
    assert (float(row["low"]), float(row["high"])) == pytest.approx(tuple(interval))


class PaysTheAction(gym.Env):
    observation_space = gym.spaces.Box(0, 1, (1,))

    def __init__(self, action_space):
        self.action_space = action_space

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.steps += 1
        return np.zeros(1, np.float32), float(np.sum(action)), False, self.steps == 100, {}


@pytest.mark.slow
@pytest.mark.parametrize("space", [gym.spaces.Discrete(3, start=1), gym.spaces.Box(0, 4, (1,))])
def test_random_actions_are_uniform_over_the_whole_space(space):
    report = alone([0], lambda _: np.full(space.shape, 3), PaysTheAction(space), episodes=20)
    assert report.random_return == pytest.approx(200, abs=10)  # 4 standard errors


def test_a_lead_that_may_be_chance_is_no_lead():
    space = gym.spaces.Box(-1, 1, (1,))
    slight = alone(
        [0], lambda _: [0.0], PaysTheAction(space), episodes=5, default_input=0
    ).random_return
    report = alone([0], lambda _: [slight / 100 + 0.001], PaysTheAction(space), episodes=5)
    assert report.undelayed.mean_return > report.random_return
    assert report.undelayed.kept is None


def test_the_answer_stops_at_the_first_delay_that_fails_and_the_table_never_rounds_up():
    report = alone([1, 2, 3], lean, CARTPOLE, episodes=4, dt=0.02, both_ways=True)
    rows = [
        dataclasses.replace(row, kept=kept, kept_interval=(kept, kept + 0.0005))
        for row, kept in zip(report.results, [0.9, 0.899, 1.0], strict=True)
    ]
    report = dataclasses.replace(report, results=rows)
    assert report.answer.endswith(
        "up to a constant delay of 1 step (20 ms) each way, and on 3 steps."
    )
    table = report.table()
    cells = [row[table.header.index("kept [95%]")] for row in table.rows]
    assert cells == ["100% [100, 100]", "90% [90, 90]", "89% [89, 89]", "100% [100, 100]"]
