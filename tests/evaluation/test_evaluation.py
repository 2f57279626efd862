import csv
import json
import re
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from helpers import ROOT, facts_of, make, rollout
from numpy.testing import assert_allclose, assert_array_equal

import ncs_gym
from ncs_gym import storage, wording
from ncs_gym.reports.statistics import paired_ratio


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "exact"), [("A", (377.450, 396.637)), ("B", (388.271, 420.570))]
)
def test_monte_carlo_means_agree_with_the_exact_costs(network, exact):
    report = ncs_gym.evaluate(
        ["vci", "ol", "cs", "pc"], make(network=network), 10_000, options={"tau_max": 14}
    )
    for result, cost in zip(report.results, [*exact, 227.420, 1229.939], strict=True):
        assert result.mean_cost == pytest.approx(cost, abs=3 * result.std_error)
        assert result.std_error < 0.004 * cost


def test_an_episode_of_the_harness_is_an_episode_of_the_env():
    env = make("NetworkedPendulumShort-v0", network="B")
    policies = {"ol": "ol", "pc": "pc", "idle": lambda observation: np.zeros(5)}
    report = ncs_gym.evaluate(policies, env, episodes=5, seed=3, per_episode=True)
    for name, policy in policies.items():
        episodes = [rollout(env, policy, 3 * 2**32 + index) for index in range(5)]
        costs = [episode.cost for episode in episodes]
        assert_allclose(report[name].costs, costs, rtol=1e-6)
        assert report[name].std_error == pytest.approx(np.std(costs, ddof=1) / 5**0.5, rel=1e-4)
        assert report[name].failure_rate == np.mean([episode.crashed for episode in episodes])
    assert report["idle"].failure_rate == 1


@pytest.mark.parametrize("env", ["NetworkedPendulumBursty-v0", "NetworkedPendulumNonlinear-v0"])
def test_results_do_not_depend_on_the_batch_size(env):
    whole, *others = (
        ncs_gym.evaluate("vci", env, 15, per_episode=True, batch_size=size)["vci"].costs
        for size in (None, 1, 4)
    )
    for costs in others:
        assert_allclose(costs, whole, rtol=1e-6)


def test_a_vector_env_stands_for_its_task():
    env = gym.make_vec("NetworkedPendulumShort-v0", 3, network="B", max_episode_steps=40)
    report = ncs_gym.evaluate("vci", env, episodes=2)
    assert report.env == "NetworkedPendulumShort-v0"
    assert report.settings == {"network": "B", "max_episode_steps": 40}


@pytest.mark.slow
def test_memory_grows_by_a_few_numbers_an_episode():
    def peak(episodes):
        tracemalloc.start()
        ncs_gym.evaluate(
            "vci", "NetworkedPendulumNonlinear-v0", episodes, settings={"max_episode_steps": 3}
        )
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(25_000) - peak(5000) < 20_000 * 8 * 3


def test_the_interval_covers_the_true_ratio():
    rng, hits = np.random.default_rng(0), []
    for _ in range(2000):
        reference = rng.gamma(4, size=200)
        low, high = paired_ratio(0.5 * reference + rng.gamma(1, size=200), reference)[1]
        hits.append(low < 0.75 < high)
    assert np.mean(hits) == pytest.approx(0.95, abs=0.015)


def test_the_floor_is_given_only_where_it_holds():
    report = ncs_gym.evaluate(["vci", "cs"], episodes=20)
    assert report["vci"].ratio_to_floor == pytest.approx(
        report["vci"].mean_cost / 344.282, rel=1e-5
    )
    assert report["cs"].ratio_to_floor is None
    bursty = ncs_gym.evaluate("vci", "NetworkedPendulumBursty-v0", 20)
    assert bursty.floor is bursty["vci"].ratio_to_floor is None
    assert "delays are not independent" in str(bursty)


def test_the_ratio_is_to_plain_vci_even_if_vci_gets_options():
    report = ncs_gym.evaluate("vci", episodes=200, options={"assume": {"network": [1.0]}})
    assert report["vci"].ratio_interval[0] > 1


@pytest.mark.parametrize("env", ["NetworkedPendulumBursty-v0", "NetworkedPendulumNonlinear-v0"])
def test_vci_suffers_on_the_hard_tasks_yet_mostly_holds_on(env):
    result = ncs_gym.evaluate("vci", env, 2000)["vci"]
    assert 0 < result.failure_rate < 0.1
    assert result.mean_cost > 3 * 377


@pytest.mark.slow
def test_the_paper_is_reproduced():
    reproduction = ncs_gym.reproduce()
    assert len(reproduction.cells) == 80
    assert {(c.network, c.noise_std) for c in reproduction.cells if not c.consistent} == {
        ("B", 0.003),
        ("B", 0.006),
    }
    assert (reproduction.cost_scale, reproduction.start_scale) == pytest.approx(
        (0.883, 0.108), abs=5e-4
    )
    errors = [
        abs(c.cost / c.paper - 1)
        for c in reproduction.cells
        if c.consistent and c.protocol == "calibrated"
    ]
    assert len(errors) == 32
    assert np.median(errors) <= 0.08
    assert max(errors) <= 0.27
    text = " ".join(str(reproduction).split())
    assert "fitted to the CS column" in text
    worst = max(c.cost / c.paper for c in reproduction.cells if c.consistent)
    assert f"to {worst:.0f} times the paper's" in text.split("Calibrated")[0]
    assert text.count("%)") == len(re.findall(r"\dx", text)) == 40


def test_a_saved_report_opens_whole(tmp_path):
    report = ncs_gym.evaluate(
        ["ol"], episodes=3, seed=2, settings={"network": "B"}, per_episode=True
    )
    report.save(tmp_path / "report.json")
    loaded = ncs_gym.Report.load(tmp_path / "report.json")
    assert loaded.to_dict() == report.to_dict()
    assert (loaded.settings, loaded.seed, loaded.versions["numpy"]) == (
        {"network": "B"},
        2,
        np.__version__,
    )
    assert_array_equal(loaded["ol"].costs, report["ol"].costs)


def test_a_report_of_format_version_1_opens():
    report = ncs_gym.Report.load(ROOT / "tests/data/evaluation-v1.json")
    again = ncs_gym.evaluate(
        "ol", report.env, report.episodes, report.seed, settings=report.settings, per_episode=True
    )
    assert_allclose(report["ol"].costs, again["ol"].costs, rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99}, "upgrade ncs-gym"),
        ({"format": "other"}, "not an ncs-gym evaluation"),
        ({"results": [{}]}, "damaged"),
        ({"episodes": "many"}, "damaged"),
    ],
)
def test_a_bad_report_names_its_cause(tmp_path, change, message):
    data = json.loads((ROOT / "tests/data/evaluation-v1.json").read_text())
    (tmp_path / "bad.json").write_text(json.dumps(data | change))
    with pytest.raises(ncs_gym.InputError, match=message):
        ncs_gym.Report.load(tmp_path / "bad.json")


def test_users_text_stays_text():
    name = '=SUM(1,"2") [red]|<b>\x1b[2J'
    report = ncs_gym.evaluate({name: "vci"}, episodes=2)
    (row,) = csv.DictReader(report.to_csv().splitlines())
    assert (row["policy"], row["format_version"], row["seed"]) == ("'" + name, "1", "0")
    assert r"[red]|<b>\x1b[2J" in str(report)
    assert r"\[red\]\|\<b\>" in report.table().markdown()


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("no space")

    path = tmp_path / "report.json"
    path.write_text("old")
    monkeypatch.setattr(storage.os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        ncs_gym.evaluate("vci", episodes=2).save(path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [
        ("report.json", "old")
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"policies": {}}, "at least one policy"),
        (
            {"policies": {"short": lambda _: np.zeros(3)}},
            "policy 'short': the action must have shape",
        ),
        ({"policies": {"nan": lambda _: np.full(11, np.nan)}}, "policy 'nan'.*NaN"),
        ({"policies": [lambda _: 0, lambda _: 1]}, "two policies are called"),
        ({"episodes": 0}, "episodes must be between"),
        ({"episodes": 10**12}, "limit of 10,000,000"),
        ({"seed": -1}, "seed must be between"),
        ({"env": "NetworkedPendulum-v1"}, "Did you mean 'NetworkedPendulum-v0'"),
        ({"options": {"tau_max": 3}}, "unknown option for these policies 'tau_max'"),
    ],
)
def test_bad_calls_name_their_cause(arguments, message):
    with pytest.raises(ncs_gym.InputError, match=message):
        ncs_gym.evaluate(**{"policies": "vci", "episodes": 2} | arguments)


def test_nothing_counts_after_a_crash():
    def push_at_rest(observation):  # a crashed episode idles at rest
        return np.full(11, float(not observation[:4].any()))

    env = make(network=[1.0], initial_spread=0.2)
    result = ncs_gym.evaluate(push_at_rest, env, 20, per_episode=True).results[0]
    episodes = [rollout(env, push_at_rest, seed) for seed in range(20)]
    assert len({len(episode.inputs) for episode in episodes}) > 1
    assert result.saturation_rate == 0
    assert_allclose(result.costs, [episode.cost for episode in episodes])
    assert ncs_gym.evaluate(lambda _: np.ones(11), env, 20).results[0].saturation_rate == 1


def test_an_agent_that_mostly_crashes_is_sent_to_the_tutorial_and_a_controller_is_not():
    policies = {"idle": lambda observation: np.zeros(5), "pc": "pc"}
    report = ncs_gym.evaluate(policies, "NetworkedPendulumShort-v0", 20)
    of_agent, of_controller = [[note] for note in report.notes if facts_of(wording.CRASHES, [note])]
    assert [facts["name"] for facts in facts_of(wording.MEETS_LIMITS, of_agent)] == ["idle"]
    assert facts_of(wording.CRASHES, of_agent) == [{"count": 20}]
    assert facts_of(wording.HOW_TO_TRAIN, of_agent)
    assert not facts_of(wording.POOR_GUIDE, of_agent)
    assert [facts["name"] for facts in facts_of(wording.MEETS_LIMITS, of_controller)] == ["pc"]
    assert not facts_of(wording.HOW_TO_TRAIN, of_controller)
