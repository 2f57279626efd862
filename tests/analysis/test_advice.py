"""What the reports say, and the packet lengths that they recommend."""

import numpy as np
import pytest
from helpers import LINEAR, MAGLEV, SLOW_LAG, exact, facts_of, make, outages, rollout, says, task
from numpy.testing import assert_allclose

import ncs_gym
from ncs_gym import wording
from ncs_gym.analysis.long_runs import long_runs
from ncs_gym.analysis.obstacles import survived_gap


@pytest.fixture
def trace(tmp_path):
    def write(*runs):
        rows = "".join(f"{latency}\n" * count for latency, count in runs)
        (tmp_path / "trace.csv").write_text("rtt_ms\n" + rows)
        return tmp_path / "trace.csv"

    return write


def test_outages_that_defeat_every_controller_are_called_so():
    analysis = exact(["cs", "vci", "optimal-markov"], "NetworkedPendulumBursty-v0")
    assert [result.verdict for result in analysis.results] == ["stable", "unstable", "unstable"]
    (odds,) = facts_of(wording.ODDS, analysis.notes)
    assert odds == pytest.approx({"persistence": 0.9001, "bearable": 0.8947}, abs=5e-5)
    assert "No controller" not in str(exact("vci", network=outages(0.05, 0.15)))


def test_a_stand_in_says_so_in_its_own_cells(trace):
    cases = [
        ("vci", {"network": {"trace": trace((40, 5), (-1, 1))}}, "delays were independent"),
        ("vci", {"nonlinear": True}, "the plant were linear"),
        ("optimal", {"network": outages(0.05, 0.5)}, "the age were a Markov chain"),
    ]
    for name, settings, assumed in cases:
        analysis = exact(name, **settings)
        radius, verdict, *costs = analysis.table().rows[0][1:5]
        assert verdict == f"stable if {assumed}"
        assert all(cell.endswith("(stand-in)") for cell in [radius, *costs])
        assert not analysis.exact


@pytest.mark.slow
def test_no_length_is_recommended_where_the_runs_crash(trace):
    report = ncs_gym.analyze_network(trace((760, 5)))
    assert report.recommended_length is None
    assert "Use a packet length" not in report.answer
    assert "input limit of 20" in report.answer


def test_a_late_crash_counts_and_the_input_limit_is_named(trace):
    report = ncs_gym.analyze_network(trace((36, 9), (-1, 1)), LINEAR, settings=MAGLEV)
    assert report.recommended_length is None
    assert "400 of 400 runs" in report.answer
    assert "input limit of 100" in report.answer


@pytest.mark.slow
def test_an_outage_is_set_against_the_gap_that_the_plant_survives(trace):
    report = ncs_gym.analyze_network(trace((20, 3000), (-1, 120)))
    assert report.recommended_length is None
    assert "longest outage, 121 steps (1,210 ms)" in report.answer
    assert "the plant survives a gap of about" in report.answer
    assert report.bearable_loss == pytest.approx(0.8947, abs=1e-4)


def test_the_gap_that_a_plant_survives_is_that_in_which_its_noise_outgrows_the_input():
    # From x ≈ 1e-3·2^k, no input within ±1 brings back a state beyond 1: k is about 9.
    doubling = task(LINEAR, A=2.0, B=1.0, noise_cov=1e-6, max_input=1, initial_state=0)
    assert survived_gap(doubling, 20) in (6, 7, 8)


def test_the_runs_cover_a_long_trace(trace):
    rare = task(network={"trace": trace((20, 300_000), (-1, 200))})
    trial = long_runs(ncs_gym.make_policy("vci", rare), rare, 150)
    assert trial.runs * trial.steps >= 600_000
    assert trial.failures in (2, 3)


@pytest.mark.slow
def test_a_slow_plant_gets_the_length_that_the_long_run_needs(trace):
    lag = SLOW_LAG | {"B": 1.0, "initial_state": 0.0, "max_episode_steps": 10}
    network = {"delays": [0.02] * 5 + [0.9]}
    sweep = ncs_gym.analyze("vci", LINEAR, settings=lag | {"network": network})["vci"].packet_length
    assert sweep.points[0].expected_cost <= 1.01 * sweep.best_cost
    assert sweep.shortest_near_best == 6
    report = ncs_gym.analyze_network(trace((0, 1), (100, 49)), LINEAR, settings=lag)
    assert (report.recommended_length, report.empty_share) == (6, 0)


def test_analyze_recommends_no_length_at_which_the_limit_makes_runs_fail():
    analysis = ncs_gym.analyze("vci", settings={"max_force": 1.0})
    assert analysis["vci"].packet_length.shortest_stable == 5
    assert analysis["vci"].packet_length.shortest_near_best is None
    assert "input limit of 1:" in " ".join(analysis.notes)


def test_delays_beyond_every_packet_get_no_length(trace):
    report = ncs_gym.analyze_network(
        trace((4000, 5)), LINEAR, settings=SLOW_LAG | {"B": [[1] * 16]}
    )
    assert report.recommended_length is None
    assert "too late for even 16 entries" in report.answer


def test_the_share_of_an_empty_buffer_is_the_envs():
    ages = rollout(make(LINEAR, sequence_length=4, max_episode_steps=20_000)).ages
    share = exact("vci", LINEAR, sequence_length=4).empty_share
    assert share == pytest.approx((ages == 4).mean(), abs=0.015)


def test_evaluate_warns_of_saturation_without_a_floor():
    report = ncs_gym.evaluate("vci", "NetworkedPendulumNonlinear-v0", 50)
    assert report.floor is None
    assert says(report, wording.SATURATES)


@pytest.mark.parametrize("name", ["vci", "vci-markov"])
def test_the_recursive_form_of_vci_sends_the_same_packets(name):
    env = make(network=outages(0.1, 0.3), max_force=3.0, default_input=0.2, warm_start=True)
    episode, recursive = rollout(env, name), ncs_gym.make_policy(name, env).recursive
    state = None
    assert np.abs(episode.actions).max() == 1
    for observation, action in zip(episode.observations, episode.actions, strict=False):
        packet, state = recursive.predict(observation, state)
        assert_allclose(packet, action, atol=1e-5)
