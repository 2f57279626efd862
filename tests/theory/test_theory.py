import numpy as np
import pytest
import scipy.linalg
from helpers import (
    LINEAR,
    exact,
    facts_of,
    linear_settings,
    make,
    mean_over_all_delays,
    rollout,
    task,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import ncs_gym
from ncs_gym import theory, wording
from ncs_gym.theory import stability
from ncs_gym.theory.riccati import outages_defeat_control

LOSSY = {"delays": "A", "loss": 0.6}


def kronecker_radius(modes, transitions):
    squares = scipy.linalg.block_diag(*(np.kron(A, A) for A in modes))
    mixing = np.kron(transitions.T, np.eye(modes.shape[1] ** 2))
    return np.abs(np.linalg.eigvals(mixing @ squares)).max()


@pytest.mark.parametrize(
    ("network", "S", "costs", "radii"),
    [
        ("A", 11, (377.450, 396.637, 344.282), (0.95380, 0.95380)),
        ("B", 11, (388.271, 420.570, 355.858), (0.95380, 0.95380)),
        ("A", 5, (674.301, 1048.083, 491.949), (0.98149, 0.99795)),
        ("B", 5, (764.888, 1406.008, 527.754), (0.98476, 1.00440)),
        (LOSSY, 11, (556.948, 692.756, 491.438), (0.95732, 0.96871)),
    ],
)
def test_the_reference_table(network, S, costs, radii):
    analysis = exact(["vci", "ol"], network=network, sequence_length=S)
    assert_allclose(
        [*(r.expected_cost for r in analysis.results), analysis.floor], costs, rtol=1e-5
    )
    assert_allclose([r.spectral_radius for r in analysis.results], radii, atol=5e-6)
    assert [r.stable for r in analysis.results] == [radius < 1 for radius in radii]


def test_the_reference_costs_of_cs_and_pc():
    assert_allclose(
        [r.expected_cost for r in exact(["cs", "pc"]).results], [227.420, 1982.687], rtol=1e-5
    )
    assert exact("pc", options={"tau_max": 14})["pc"].expected_cost == pytest.approx(
        1229.939, rel=1e-5
    )


def test_the_long_run_cost_of_cs_is_the_riccati_value():
    pendulum = task()
    P = scipy.linalg.solve_discrete_are(pendulum.plant.A, pendulum.plant.B, pendulum.Q, pendulum.R)
    assert exact("cs")["cs"].long_run_cost == pytest.approx(0.01 * np.trace(P @ pendulum.noise_cov))


@pytest.mark.parametrize("name", ["vci", "pc", "optimal", "vci-filter"])
def test_the_long_run_cost_is_the_slope_of_the_episode_cost(name):
    biased = task(sequence_length=7, default_input=0.5)
    loop = theory.closed_loop(biased, ncs_gym.make_policy(name, biased).law)
    assert loop.long_run_cost() == pytest.approx(
        loop.episode_cost(801) - loop.episode_cost(800), rel=1e-6
    )


def test_a_small_krylov_space_gives_the_same_answers(monkeypatch):
    before = exact("optimal", sequence_length=6)["optimal"]
    monkeypatch.setattr(stability, "_KRYLOV_NUMBERS", 1000)
    after = exact("optimal", sequence_length=6)["optimal"]
    assert after.spectral_radius == pytest.approx(before.spectral_radius, rel=1e-8)
    assert after.long_run_cost == pytest.approx(before.long_run_cost, rel=1e-7)


def test_cocpn_age_chain(cocpn):
    for case in (cocpn["transition_iid"], cocpn["transition_S1"]):
        assert_allclose(
            theory.age_transitions(case["pmf"], case["S"]), case["expected"]["P"], atol=1e-12
        )
    case = cocpn["stationary_of_transition_iid"]
    assert_allclose(theory.stationary_age_law(case["pmf"], case["S"]), case["expected"]["pi"])


def test_the_envs_ages_follow_the_chain():
    ages = rollout(
        make(LINEAR, sequence_length=3, network=[0.1, 0.3, 0.4, 0.2], max_episode_steps=10_000)
    ).ages
    counts = np.histogram2d(ages[:-1], ages[1:], np.arange(5))[0]
    assert_allclose(
        counts / counts.sum(axis=1, keepdims=True),
        theory.age_transitions([0.1, 0.3, 0.4, 0.2], 3),
        atol=0.04,
    )


@pytest.mark.parametrize("name", ["FGHJ_S2", "FGHJ_S4"])
def test_cocpn_augmented_model(cocpn, name):
    case = cocpn[name]
    model = theory.AugmentedModel(case["A"], case["B"], case["S"])
    for key, matrix in case["expected"].items():
        assert_array_equal(getattr(model, key.removesuffix("_aug")), matrix)


@pytest.mark.parametrize("name", ["mjls_1", "mjls_2"])
def test_cocpn_jump_systems(cocpn, name):
    case = cocpn[name]
    assert theory.mean_square_radius(case["A"], case["P"]) == pytest.approx(
        case["expected"]["radius"], abs=1e-9
    )


def test_cocpn_optimal_control(cocpn):
    case = cocpn["tcp_infinite_horizon_S1"]
    common = {"network": case["pmf"], "sequence_length": 1, "max_input": 1, "crash_cost": 1e9}
    made = task(
        LINEAR, **{key: case[key] for key in "ABQR"}, **common, noise_cov=0, initial_state=case["x"]
    )
    gains, expected = theory.stationary_gains(made), case["expected"]
    assert_allclose(gains.at(0)[:, :, :-1], expected["L_by_previous_age"], atol=1e-5)
    assert_allclose(gains.at(0)[1] @ [*case["x"], 1], expected["U"], atol=1e-5)
    assert theory.cost_floor(made, 600) == pytest.approx(expected["cost_to_go"], rel=1e-6)
    assert theory.closed_loop(made, gains).spectral_radius == pytest.approx(
        expected["second_moment_radius"], abs=1e-5
    )
    case = cocpn["tcp_infinite_horizon_impossible"]
    with pytest.raises(theory.NotStabilisableError, match="no controller is stable"):
        theory.stationary_gains(task(LINEAR, A=case["A"], B=case["B"], **common))


def test_a_loop_that_fails_only_through_its_several_modes_is_found_out():
    # Each mode alone would bear this loss, but one input cannot serve both.
    both = task(
        LINEAR,
        A=np.diag([1.3, -1.3]),
        B=[1, 1],
        sequence_length=1,
        network={"delays": [1], "loss": 0.5},
    )
    with pytest.raises(theory.NotStabilisableError, match="grows without bound"):
        theory.stationary_gains(both)


@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(1, 4))
def test_the_matrix_free_radius_equals_the_dense_one(seed, count, size):
    rng = np.random.default_rng(seed)
    modes, transitions = rng.normal(size=(count, size, size)), rng.dirichlet(np.ones(count), count)
    assert theory.mean_square_radius(modes, transitions) == pytest.approx(
        kronecker_radius(modes, transitions), rel=1e-7
    )


@pytest.mark.parametrize("name", ["vci", "ol"])
def test_a_controllers_radius_is_that_of_the_papers_theorem(name):
    short = task(sequence_length=4)
    model, policy = theory.AugmentedModel.of(short), ncs_gym.make_policy(name, short)
    dense = kronecker_radius(
        model.A + model.B @ policy.gain, theory.age_transitions(short.network.delay_law, 4)
    )
    assert theory.closed_loop(short, policy.law).spectral_radius == pytest.approx(dense, rel=1e-8)


@pytest.mark.parametrize("name", ["vci", "ol", "pc", "vci-filter", "optimal", "optimal-finite"])
def test_the_exact_cost_equals_a_sum_over_all_delays(name):
    chances = {0: 0.2, 1: 0.1, 2: 0.4, -1: 0.3}
    env = make(
        LINEAR,
        A=[[1.1, 0.3], [0, 0.8]],
        B=[[0, 1], [1, 0.5]],
        noise_cov=0,
        default_input=0.2,
        sequence_length=3,
        network={"delays": np.array([0.2, 0.1, 0.4]) / 0.7, "loss": 0.3},
        max_episode_steps=4,
        acknowledge=True,
    )
    total = mean_over_all_delays(env, name, chances, 4)
    assert exact(name, env)[name].expected_cost == pytest.approx(total, rel=1e-6)


@pytest.mark.slow
@settings(max_examples=15)
@given(linear_settings())
def test_exact_costs_agree_with_simulation_and_respect_the_floor(plant):
    env = make(LINEAR, acknowledge=True, **plant)
    made = env.unwrapped.task
    gain = 1e-4 * np.random.default_rng(0).normal(size=(made.packet_size, made.augmented_size))
    policies = {name: name for name in ("vci", "ol", "pc", "vci-filter", "optimal-finite")}
    policies["mine"] = ncs_gym.LinearPolicy(made, gain, 1e-4)
    analysis, report = exact(policies, env), ncs_gym.evaluate(policies, env, 3000)
    for name in policies:
        cost = analysis[name].expected_cost
        assert cost == pytest.approx(report[name].mean_cost, abs=5 * report[name].std_error)
        assert cost >= analysis.floor * (1 - 1e-9)
    assert analysis["optimal-finite"].expected_cost == pytest.approx(analysis.floor, rel=1e-8)


def test_a_plain_gain_can_be_analysed():
    gain = ncs_gym.make_policy("vci", make()).gain
    assert exact({"mine": gain})["mine"].expected_cost == pytest.approx(377.450, rel=1e-5)


@pytest.mark.slow
def test_the_packet_length_that_is_needed():
    analysis = ncs_gym.analyze(["vci", "ol"], settings={"network": "B"})
    assert analysis["ol"].packet_length.shortest_stable == 6
    sweep = analysis["vci"].packet_length
    assert sweep.shortest_stable == 5
    best = exact("vci", network="B", sequence_length=20)["vci"].expected_cost
    shorter, enough = (
        exact("vci", network="B", sequence_length=sweep.shortest_near_best + change)[
            "vci"
        ].expected_cost
        for change in (-1, 0)
    )
    assert shorter > 1.01 * best >= enough


@pytest.mark.parametrize(
    ("env_settings", "kind", "cause"),
    [
        ({"nonlinear": True}, wording.IF_LINEAR, ""),
        ({"network": {"transitions": [[1]], "states": ["A"]}}, wording.AS_NOT_INDEPENDENT, ""),
        ({"max_force": 3.0}, wording.SATURATES, ""),
        ({"network": {"loss": 0.95}}, wording.NO_DESIGN, "of 11 entries no controller is stable"),
        ({"sequence_length": 25}, wording.FLOOR_FAILS, "25 is past the limit of 24"),
    ],
)
def test_the_analysis_says_where_it_is_a_poor_guide(env_settings, kind, cause):
    policies = ["vci", "optimal"] if kind == wording.NO_DESIGN else "vci"
    (facts,) = facts_of(kind, exact(policies, **env_settings).notes)
    assert cause in facts.get("cause", "")


def test_sizes_past_the_limit_are_refused():
    with pytest.raises(theory.TooLargeError, match="limit of 24"):
        exact("optimal", sequence_length=100)
    with pytest.raises(theory.TooLargeError, match="10,000 steps"):
        exact("vci", max_episode_steps=20_000)


@pytest.mark.parametrize(("loss", "defeated"), [(0.24, False), (0.26, True)])
def test_outages_defeat_control_from_one_over_the_pole_squared(loss, defeated):
    assert outages_defeat_control(task(LINEAR, A=2.0, B=1.0), loss) is defeated


def test_vcis_short_memory_starts_as_its_gain_on_psi_does_after_a_warm_start():
    env = make(warm_start=True, sequence_length=5, default_input=0.5)
    vci = ncs_gym.make_policy("vci", env)
    analysis = exact(
        {"vci": vci, "gain": ncs_gym.LinearPolicy(vci.task, vci.gain, vci.offset)}, env
    )
    assert analysis["vci"].expected_cost == pytest.approx(analysis["gain"].expected_cost, rel=1e-10)
