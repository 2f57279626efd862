"""The theory and the controllers, with an actuator that holds."""

import numpy as np
import pytest
from helpers import LINEAR, exact, linear_settings, make, mean_over_all_delays, outages, rollout
from hypothesis import given, settings
from numpy.testing import assert_allclose

import ncs_gym
from ncs_gym import wrappers


@pytest.mark.parametrize(
    ("S", "cost", "radius"),
    [(1, 493.527, 0.95760), (3, 413.478, 0.95635), (5, 393.078, 0.95428), (11, 396.637, 0.95380)],
)
def test_the_reference_table(S, cost, radius):
    result = exact("ol", when_empty="hold", sequence_length=S)["ol"]
    assert_allclose([result.expected_cost, result.spectral_radius], [cost, radius], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("S", [1, 2, 4])
@pytest.mark.parametrize("name", ["vci", "pc", "vci-filter", "optimal", "optimal-finite"])
def test_the_exact_cost_equals_a_sum_over_all_delays(name, S):
    chances = {0: 0.3, 2: 0.4, -1: 0.3}
    env = make(
        LINEAR,
        A=[[1.1, 0.3], [0, 0.8]],
        B=[[0, 1], [1, 0.5]],
        noise_cov=0,
        default_input=0.2,
        sequence_length=S,
        network={"delays": [3 / 7, 0, 4 / 7], "loss": 0.3},
        max_episode_steps=5,
        acknowledge=True,
        when_empty="hold",
    )
    total = mean_over_all_delays(env, name, chances, 5)
    assert exact(name, env)[name].expected_cost == pytest.approx(total, rel=1e-6)


@settings(max_examples=8)
@given(linear_settings())
def test_exact_costs_agree_with_simulation_and_respect_the_floor(plant):
    env = make(LINEAR, **plant | {"warm_start": False}, acknowledge=True, when_empty="hold")
    made = env.unwrapped.task
    gain = 1e-4 * np.random.default_rng(0).normal(size=(made.packet_size, made.augmented_size))
    policies = {"vci": "vci", "best": "optimal-finite", "mine": ncs_gym.LinearPolicy(made, gain)}
    analysis, report = exact(policies, env), ncs_gym.evaluate(policies, env, 2000)
    for name in policies:
        cost = analysis[name].expected_cost
        assert cost == pytest.approx(report[name].mean_cost, abs=5 * report[name].std_error)
        assert cost >= analysis.floor * (1 - 1e-9)


@pytest.mark.parametrize(
    ("name", "network"),
    [("optimal", {"delays": [0.5, 0.5], "loss": 0.5}), ("vci-markov", outages(0.05, 0.5))],
)
def test_the_exact_cost_holds_in_the_env_without_acknowledgements(name, network):
    env = make(network=network, when_empty="hold", sequence_length=2, max_force=1e3)
    result = ncs_gym.evaluate(name, env, 4000)[name]
    assert exact(name, env)[name].expected_cost == pytest.approx(
        result.mean_cost, abs=3 * result.std_error
    )


def test_holding_equals_longer_packets_that_repeat_their_last_entry():
    holding, padded = make(when_empty="hold", sequence_length=3), make(sequence_length=19)
    episode = rollout(holding)
    padded.reset(seed=0)
    inputs = [padded.step(np.pad(a, (0, 16), "edge"))[4]["applied_input"] for a in episode.actions]
    assert_allclose(inputs, episode.inputs)


def test_vci_predicts_through_the_mean_of_what_a_silent_network_leaves():
    rng, law = np.random.default_rng(0), [0.2, 0.3, 0.1, 0.1, 0.3]
    plain = make(sequence_length=3, network=law, max_force=5.0, when_empty="hold")
    env, vci = wrappers.expected_inputs(plain), ncs_gym.make_policy("vci", plain)
    observation, state, packets = plain.reset(seed=0)[0], None, []
    for _ in range(7):
        packet, state = vci.predict(observation, state)
        packets.append(packet)
        observation = plain.step(packet)[0]
    acted = []
    for delays in rng.choice(5, (1000, 7), p=law):
        env.reset(options={"delays": [*delays, -1, -1]})
        seen = [env.step(packet)[0] for packet in packets][-1]
        acted.append([env.step(packet)[4]["applied_input"] / 5 for packet in packets[:2]])
    assert_allclose(seen[4:], np.mean(acted, axis=0), atol=0.02)
    assert_allclose(state[0][0, :2], seen[4:], atol=1e-6)


def test_a_holding_actuator_is_stable_with_one_entry():
    sweep = ncs_gym.analyze("ol", settings={"when_empty": "hold"})["ol"].packet_length
    assert (sweep.shortest_stable, sweep.shortest_near_best) == (1, 5)
