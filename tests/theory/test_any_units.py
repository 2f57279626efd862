"""Verdicts that depend neither on units nor on how slow the plant is."""

import itertools

import numpy as np
import pytest
import scipy.linalg
from helpers import (
    BALL_BEAM,
    LINEAR,
    MAGLEV,
    SLOW_LAG,
    exact,
    facts_of,
    linear_settings,
    make,
    task,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ncs_gym
from ncs_gym import theory, wording
from ncs_gym.loop.disturbances import noise_root
from ncs_gym.theory import stability


def figures(made):
    found = []
    for name in ("vci", "ol", "pc", "optimal"):
        loop = theory.closed_loop(made, ncs_gym.make_policy(name, made).law)
        found += [loop.spectral_radius, loop.long_run_cost(), loop.episode_cost(20)]
    return [*found, theory.cost_floor(made, 20)]


def in_other_units(made, factors, max_input):
    squares = np.outer(factors, factors)
    changes = {
        "A": made.plant.A * factors[:, None] / factors,
        "B": made.plant.B * factors[:, None],
        "continuous": False,
        "Q": made.Q / squares,
        "noise_cov": made.noise_cov * squares,
        "initial_state": made.initial_state * factors,
        "initial_spread": made.initial_spread * factors,
        "state_limit": made.state_limit * factors,
        "max_input": max_input,
    }
    return made.with_settings(changes)


SHORT = {"network": {"delays": [0.2, 0.5, 0.3], "loss": 0.1}, "sequence_length": 4}
PLANTS = st.sampled_from([BALL_BEAM | SHORT, MAGLEV | SHORT]) | linear_settings().map(
    lambda plant: plant | {"network": SHORT["network"]}
)


@pytest.mark.slow
@settings(max_examples=30)
@given(PLANTS, st.lists(st.floats(-5, 5), min_size=4, max_size=4), st.floats(0, 12))
def test_figures_depend_neither_on_the_states_units_nor_on_the_input_limit(plant, powers, limit):
    made = task(LINEAR, **plant)
    other = in_other_units(made, 10 ** np.array(powers[: made.states]), 10**limit)
    assert_allclose(figures(other), figures(made), rtol=1e-6)


@pytest.mark.parametrize("max_force", [1e6, 1e12])
def test_the_pendulums_radius_ignores_its_force_limit(max_force):
    analysis = exact(["vci", "pc", "optimal"], max_force=max_force)
    assert_allclose([result.spectral_radius for result in analysis.results], 0.95380, atol=5e-6)
    assert analysis.exact


def test_simulated_costs_hold_in_very_unlike_units():
    full = np.array([[2, 1, 0.5], [1, 2, 1], [0.5, 1, 2]])
    made = task(LINEAR, A=np.eye(3) / 2, B=np.ones(3), Q=full, noise_cov=full, crash_cost=1e9)
    other = in_other_units(made, np.array([1e-6, 1, 1e6]), 100).origin[1]
    result = ncs_gym.evaluate("vci", make(LINEAR, **other), 400)["vci"]
    wanted = exact("vci", LINEAR, **made.origin[1])["vci"].expected_cost
    assert result.mean_cost == pytest.approx(wanted, abs=4 * result.std_error)


def test_a_nilpotent_loop_has_the_radius_zero():
    analysis = exact(["vci", "optimal"], LINEAR, A=[[0, 1e6], [0, 0]], B=[0, 1])
    assert [result.spectral_radius for result in analysis.results] == [0, 0]


@pytest.mark.parametrize("plant", [SLOW_LAG, BALL_BEAM | {"dt": 1e-4}, MAGLEV])
def test_on_a_perfect_network_a_slow_plants_optimum_is_lqr(plant):
    made = task(LINEAR, network=[1.0], **plant)
    A, B = made.plant.A, made.plant.B
    P = scipy.linalg.solve_discrete_are(A, B, made.Q, made.R)
    result = exact("optimal", LINEAR, network=[1.0], acknowledge=True, **plant)["optimal"]
    assert result.verdict == "stable"
    assert result.long_run_cost == pytest.approx(made.dt * np.trace(P @ made.noise_cov), rel=1e-6)
    slowest = np.abs(np.linalg.eigvals(A - B @ made.lqr_gain)).max()
    assert 1 - result.spectral_radius == pytest.approx(1 - slowest**2, rel=1e-4)


@pytest.mark.parametrize("factor", [0.999, 1.001])
@pytest.mark.parametrize(
    "A",
    [
        [[2.0]],
        [[1.3, 0], [0, -1.3]],
        [[1.1, 0, 0], [0, 1.2, 0], [0, 0, 0.5]],
        [[0.9, 0.8], [-0.8, 0.9]],
        [[1.2, 1], [0, 1.2]],
    ],
)
def test_the_critical_loss_is_judged_rightly_close_by(A, factor):
    poles = np.abs(np.linalg.eigvals(A))
    network = {"delays": [1], "loss": factor / np.prod(poles[poles > 1]) ** 2}
    plant = {"A": A, "B": np.ones(len(A)), "sequence_length": 1, "acknowledge": True}
    analysis = exact("optimal", LINEAR, network=network, max_episode_steps=5, **plant)
    assert analysis["optimal"].verdict == ("stable" if factor < 1 else "unstable")


def test_running_out_of_work_is_undecided(monkeypatch):
    monkeypatch.setattr(stability.MomentMap, "_slow_part", lambda self, source: 0 * source)
    analysis = exact(["vci", "optimal"], LINEAR, **SLOW_LAG, sequence_length=2, network=[0.5, 0.5])
    assert analysis["optimal"].verdict == "undecided"
    assert analysis["optimal"].stable is None
    assert analysis["vci"].long_run_cost is None
    assert "unstable" not in str(analysis)


def test_repeated_poles_on_the_unit_circle_are_not_called_stable():
    gain = np.zeros((1, 4))
    analysis = exact({"none": gain}, LINEAR, **BALL_BEAM, sequence_length=1, network=[1.0])
    assert not analysis["none"].stable


def test_a_mode_that_q_does_not_see_is_named():
    plant = {"A": np.diag([1.05, 0.5]), "B": [1, 1], "Q": [0, 1], "acknowledge": True}
    analysis = exact(["vci", "optimal"], LINEAR, **plant)
    assert (analysis["vci"].stable, analysis["optimal"].stable) == (True, False)
    assert facts_of(wording.UNWEIGHED_MODE, analysis.notes) == [{"pole": pytest.approx(1.05)}]
    assert "Q does not see" not in str(exact("vci"))


@pytest.mark.parametrize("factors", list(itertools.permutations([1e-6, 1, 1e6])))
def test_the_noise_has_its_covariance_in_very_unlike_units(factors):
    covariance = (np.eye(3) + 1) * np.outer(factors, factors)
    root = noise_root(covariance)
    assert_allclose(root @ root.T, covariance, rtol=1e-5)
