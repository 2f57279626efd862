"""Networks with memory."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from helpers import CONGESTED, LINEAR, exact, linear_settings, make, outages, rollout, task
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ncs_gym
from ncs_gym import theory


@st.composite
def markov_networks(draw):
    rng, states = np.random.default_rng(draw(st.integers(0, 10**6))), draw(st.integers(2, 3))
    laws = [
        {"delays": rng.dirichlet(np.ones(4) / 2), "loss": rng.choice([0, 0.2, 0.9])}
        for _ in range(states)
    ]
    return {"transitions": rng.dirichlet(np.ones(states), states), "states": laws}


@pytest.mark.parametrize(
    ("network", "figures"),
    [
        (outages(0.04, 0.1), [5733.026, 1.02090, 6593.940, 1.02278]),
        (outages(0.05, 0.15), [866.543, 0.98913, 1052.282, 0.99348]),
        (CONGESTED, [806.738, 0.98121, 1259.387, 0.98990]),
    ],
)
def test_the_reference_table(network, figures):
    analysis = exact(["vci", "ol"], network=network)
    found = [(result.expected_cost, result.spectral_radius) for result in analysis.results]
    assert_allclose(np.ravel(found), figures, rtol=1e-5)
    assert analysis.exact
    assert analysis["vci"].verdict == ("stable" if figures[1] < 1 else "unstable")


@pytest.mark.slow
@settings(max_examples=12)
@given(linear_settings(), markov_networks())
def test_exact_costs_agree_with_simulation(plant, network):
    env = make(LINEAR, **plant | {"network": network})
    made = env.unwrapped.task
    gain = 1e-4 * np.random.default_rng(0).normal(size=(made.packet_size, made.augmented_size))
    policies = {name: name for name in ("cs", "vci", "vci-markov", "ol", "pc")}
    policies["mine"] = ncs_gym.LinearPolicy(made, gain, 1e-4)
    analysis, report = exact(policies, env), ncs_gym.evaluate(policies, env, 3000)
    for name in policies:
        assert analysis[name].expected_cost == pytest.approx(
            report[name].mean_cost, abs=5 * report[name].std_error
        )


@pytest.mark.parametrize("name", ["vci", "pc"])
def test_the_long_run_cost_is_the_slope_of_the_episode_cost(name):
    biased = task(network=outages(0.05, 0.4), default_input=0.5)
    loop = theory.closed_loop(biased, ncs_gym.make_policy(name, biased).law)
    slope = loop.episode_cost(1501) - loop.episode_cost(1500)
    assert loop.long_run_cost() == pytest.approx(slope, rel=1e-6)


@settings(max_examples=8)
@given(markov_networks(), st.integers(1, 2))
def test_the_ages_equal_a_sum_over_all_histories(setting, S):
    network = task(network=setting).network
    outcomes = np.column_stack([network.laws[:, :S], 1 - network.laws[:, :S].sum(axis=1)])
    joint = np.zeros((S + 1, S + 1))
    for delays in itertools.product(range(S + 1), repeat=S + 1):  # the oldest packet first
        weights = network.shares
        for delay in delays:
            weights = weights * outcomes[:, delay] @ network.transitions
        ages = (next((i for i in range(S) if delays[k - i] <= i), S) for k in (S - 1, S))
        joint[tuple(ages)] += weights.sum()
    assert_allclose(theory.age_law(network, S), joint.sum(axis=0), atol=1e-12)
    assert_allclose(theory.age_chain(network, S), joint / joint.sum(axis=1)[:, None], atol=1e-9)


class Handover:
    delay_law = np.array([0, 0.7])

    def start(self, uniforms):
        return np.floor(10 * uniforms)

    def step(self, state, uniforms):
        return np.where(state % 10 < 3, -1, 1), state + 1


def test_the_ages_of_a_trace_and_of_a_users_model_are_counted(tmp_path):
    (tmp_path / "trace.csv").write_text("rtt_ms\n" + "-1\n" * 3 + "20\n" * 7)
    for setting in (Handover(), {"trace": tmp_path / "trace.csv"}):
        env = make(network=setting, sequence_length=4)
        network, ages = env.unwrapped.task.network, rollout(env, "optimal-markov").ages[50:]
        assert_allclose(theory.age_law(network, 4), np.bincount(ages) / 100, atol=1e-3)
        assert_allclose(theory.age_chain(network, 4)[1], [0, 6 / 7, 1 / 7, 0, 0], atol=1e-3)


def test_vci_markov_has_the_papers_weights_on_the_true_law():
    env = make(network=CONGESTED, default_input=0.3)
    made, seen = env.unwrapped.task, rollout(env).observations[40].astype(float)
    batch = gym.make_vec("NetworkedPendulum-v0", 4000, network=CONGESTED, initial_state=0)
    batch.reset(seed=0)
    ages = [batch.step(np.zeros((4000, 11)))[4]["age"] for _ in range(20)][-1]
    alpha = theory.age_law(made.network, 11)
    assert_allclose(alpha, np.bincount(ages) / 4000, atol=0.025)
    x, older, packet = seen[:4], np.split(20 * seen[4:], np.cumsum(range(10, 1, -1))), []
    for m in range(11):
        packet.append(-made.lqr_gain[0] @ x)
        candidates = [packet[m], *(older[i][m] for i in range(10 - m)), 0.3]
        x = made.plant.A @ x + made.plant.B[:, 0] * np.average(candidates, weights=alpha[m:])
    assert_allclose(20 * ncs_gym.make_policy("vci-markov", env).predict(seen)[0], packet, atol=1e-5)


@pytest.mark.parametrize("name", ["vci", "optimal"])
@pytest.mark.parametrize("law", ["B", {"delays": [0, 0.5, 0.5], "loss": 0.3}])
def test_with_independent_delays_the_new_controllers_are_the_old(name, law):
    disguised = {"transitions": [[0.3, 0.7], [0.9, 0.1]], "states": [law, law]}
    for env in (make(network=law), make(network=disguised)):
        assert_allclose(rollout(env, f"{name}-markov").inputs, rollout(env, name).inputs, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("network", "most"), [(CONGESTED, 0.6), (outages(0.04, 0.1), 0.8)])
def test_optimal_markov_is_well_ahead_of_vci(network, most):
    report = ncs_gym.evaluate("optimal-markov", episodes=5000, settings={"network": network})
    assert report.results[0].ratio_to_vci <= most
