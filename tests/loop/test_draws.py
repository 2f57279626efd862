"""`one_of` and `vary`: an episode equals that of the fixed env with its draw."""

import control
import gymnasium as gym
import numpy as np
import pytest
import scipy.stats
from helpers import (
    CONGESTED,
    HOLDING,
    LAG,
    LINEAR,
    NONLINEAR,
    make,
    rollout,
    says,
    write_latencies,
)
from numpy.testing import assert_allclose, assert_equal

import ncs_gym
from ncs_gym import InputError, wording
from ncs_gym.leaderboard.oracle import ORACLE, with_oracle
from ncs_gym.user_envs.scenario import Scenario

PENDULUM = "NetworkedPendulum-v0"
PHYSICS = {
    "cart_mass": (0.4, 0.7),
    "pole_mass": (0.1, 0.4),
    "friction": (0, 0.5),
    "pole_length": (0.2, 0.4),
    "pole_inertia": (0, 0.01),
    "gravity": (9, 10),
}


def replayed(env, actions, seed):
    env.reset(seed=seed)
    return [env.step(action)[0][:4] for action in actions]


@pytest.mark.parametrize("settings", [{}, {"nonlinear": True}, {"nonlinear": True, "dt": 0.025}])
def test_a_drawn_pendulum_is_the_one_with_those_keywords(settings):
    networks = [1, "A", {"delays": "B", "loss": 0.3}]
    env = make(**settings, vary=PHYSICS, network={"one_of": networks})
    actions = np.random.default_rng(0).uniform(-0.1, 0.1, (15, 11))
    for seed in range(6):
        info = env.reset(seed=seed)[1]
        drawn = {name: info[name] for name in PHYSICS} | {"network": networks[info["network"]]}
        fixed = make(**settings, **drawn)
        assert_allclose(replayed(env, actions, seed), replayed(fixed, actions, seed), atol=1e-6)
        assert env.observation_space == fixed.observation_space


def test_the_input_gain_scales_the_input_but_neither_the_load_nor_the_cost():
    plant = {"dynamics": lambda x, u: 0.5 * x + u, "noise_cov": 0, "initial_state": 0}
    env = make(
        NONLINEAR, **plant, **HOLDING, network=0, vary={"input_gain": (2, 3)}, loads=[(0, 7)]
    )
    env.reset(seed=0)
    seen, reward, _, _, info = env.step([0.5])
    assert (seen[0], reward) == pytest.approx((50 * info["input_gain"] + 7, -2500))


def test_the_draws_have_their_laws_and_are_independent():
    mixture = {"one_of": range(3), "weights": [1, 0, 3]}
    settings = {"network": mixture, "sensor_network": mixture}
    _, info = gym.make_vec(PENDULUM, 3000, **settings, vary=PHYSICS).reset(seed=0)
    assert_allclose(np.bincount(info["network"]) / 3000, [0.25, 0, 0.75], atol=0.03)
    for name, (low, high) in PHYSICS.items():
        assert scipy.stats.kstest(info[name], "uniform", (low, high - low)).pvalue > 0.001
    draws = [info[name] for name in [*PHYSICS, *settings]]
    assert_allclose(np.corrcoef(draws), np.eye(8), atol=0.07)
    alone = make(vary={"gravity": PHYSICS["gravity"]}).reset(seed=5)[1]
    assert alone["gravity"] == info["gravity"][5]


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_a_batch_equals_single_envs(mode, tmp_path):
    trace = {"trace": write_latencies(tmp_path, [20, 40, 90, 60, 10])}
    settings = {
        "network": {"one_of": [2, CONGESTED, trace]},
        "sensor_network": {"one_of": [0, trace]},
        "vary": PHYSICS | {"input_gain": (0.5, 2)},
        "setpoints": [(3, 0.5)],
        "loads": [(5, 1)],
        "max_episode_steps": 25,
    }
    native = gym.make_vec(PENDULUM, 6, autoreset_mode=mode, **settings)
    singles = gym.vector.SyncVectorEnv([lambda: make(**settings)] * 6, autoreset_mode=mode)
    native.reset(seed=1)
    singles.reset(seed=1)
    for actions in np.random.default_rng(0).uniform(-0.2, 1, (70, 6, 11)):
        *ours, info = native.step(actions)
        *theirs, expected = singles.step(actions)
        for one, other in zip(ours, theirs, strict=True):
            assert_allclose(one, other, rtol=1e-5, atol=1e-6)
        for name in ("network", "sensor_network", "pole_mass", "input_gain", "age"):
            assert_equal(info[name], expected[name])


def test_a_member_with_memory_keeps_its_law(tmp_path):
    trace = {"trace": write_latencies(tmp_path, [20, 40, 60, 80]), "replay": True}
    envs = gym.make_vec(PENDULUM, 4000, network={"one_of": [9, trace]})
    chosen = envs.reset(seed=0)[1]["network"]
    envs.step(np.zeros((4000, 11)))
    first_delays = envs.unwrapped.loop.recent_delays()[0]
    assert set(first_delays[chosen == 0]) == {9}
    assert_allclose(np.bincount(first_delays[chosen == 1])[1:] / chosen.sum(), 0.25, atol=0.04)


def test_networked_draws_a_network_for_each_episode():
    env = ncs_gym.wrappers.networked(gym.make("Pendulum-v1"), {"one_of": range(2, 6)})
    env = gym.make(gym.envs.registration.EnvSpec.from_json(env.spec.to_json()))
    drawn = set()
    for seed in range(20):
        index = env.reset(seed=seed)[1]["network"]
        infos = [env.step(np.zeros(11))[4] for _ in range(8)]
        assert (infos[-1]["age"], infos[-1]["network"]) == (2 + index, index)
        drawn.add(index)
    assert drawn == {0, 1, 2, 3}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"network": (0, 5)}, r'\{"one_of": range\(0, 6\)\}'),
        ({"network": range(2, 5)}, r'\{"one_of": range\(2, 5\)\}'),
        ({"network": [2, "A"]}, "one_of"),
        ({"network": {"one_of": []}}, "between 1 and"),
        ({"network": {"one_of": range(10**9)}}, "limit of 256"),
        ({"network": {"one_of": "A"}}, "must be a list"),
        ({"network": {"one_of": [1, "C"]}}, r"one_of\[1\]: unknown network"),
        ({"network": {"one_of": [{"one_of": [1]}]}}, "cannot hold another"),
        ({"network": {"one_of": [1], "loss": 0.1}}, "key beside one_of"),
        ({"network": {"one_of": [1, 2], "weights": [1]}}, "weights must have shape"),
        ({"network": {"one_of": [1, 2], "weights": [0, 0]}}, "nor all 0"),
        ({"network": {"delays": {"one_of": [1, 2]}, "loss": 0.1}}, "one_of goes outermost"),
        ({"vary": {"pole_mas": (1, 2)}}, "Did you mean 'pole_mass'"),
        ({"vary": {"pole_mass": 1}}, "a pair"),
        ({"vary": {"pole_mass": (0, 1)}}, "must be positive"),
        ({"vary": {"pole_mass": (2, 1)}}, "least value first"),
        ({"vary": ["pole_mass"]}, "must be a dict"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(InputError, match=message):
        make(**settings)


def analysis_of(policy, env_id=LINEAR, **settings):
    return ncs_gym.analyze({"it": policy}, env_id, settings=settings, packet_lengths=False)


@pytest.mark.slow
def test_a_mixture_is_stable_only_if_each_network_is():
    gain = np.array([[-0.05]])  # u = −5 x is stable up to a delay of 2 steps
    settings = LAG | {"sequence_length": 1, "when_empty": "hold", "initial_state": 1}
    system = control.tf([-100 * gain.item()], [1])
    alone = [analysis_of(system, **settings, network=delay)["it"] for delay in (0, 2, 4)]
    assert [one.stable for one in alone] == [True, True, False]

    rare = analysis_of(system, **settings, network={"one_of": [0, 4], "weights": [999, 1]})
    assert (rare["it"].stable, rare["it"].verdict) == (False, "unstable")
    assert rare["it"].spectral_radius == pytest.approx(alone[2].spectral_radius)
    assert says(rare, wording.FAILS_IN_CASES, failing=1, cases=2, examples="network's one_of[1]")

    mixture = {"one_of": [0, 2, 4], "weights": [1, 3, 0]}
    good = analysis_of(system, **settings, network=mixture)
    mean = 0.25 * alone[0].expected_cost + 0.75 * alone[1].expected_cost
    assert (good["it"].verdict, good.exact) == ("stable", True)
    assert good["it"].expected_cost == pytest.approx(mean)


def test_the_exact_cost_of_a_mixture_is_its_simulated_one():
    settings = {"network": {"one_of": [1, "A", 7]}}
    simulated = ncs_gym.evaluate("vci", PENDULUM, 3000, settings=settings)["vci"]
    exact = analysis_of("vci", PENDULUM, **settings)["it"].expected_cost
    assert exact == pytest.approx(simulated.mean_cost, abs=3 * simulated.std_error)


@pytest.mark.parametrize("largest", [1.5, 30])
def test_vary_is_judged_at_its_corners_and_said_to_be_no_proof(largest):
    settings = LAG | HOLDING | {"network": 0, "initial_state": 1, "R": 0.1}
    analysis = analysis_of("repeat", **settings, vary={"input_gain": (0.5, largest)})
    task = make(LINEAR, **settings).unwrapped.task
    poles = task.plant.A - task.plant.B * task.lqr_gain * [0.5, largest]
    assert analysis["it"].spectral_radius == pytest.approx((poles**2).max())
    assert analysis["it"].stable == (largest == 1.5)
    assert analysis["it"].verdict != "stable"
    assert np.isnan(analysis["it"].expected_cost)
    assert (analysis.exact, analysis.floor) == (False, None)
    assert says(analysis, wording.CORNERS_ARE_NO_PROOF)


def test_a_loop_that_is_unstable_only_between_the_corners_is_found_at_the_middle():
    """This plant is stable under gains of up to 14, and again from 64 on."""
    s = control.tf("s")
    plant = control.ss((s**2 + 2 * s + 4) / (s * (s + 4) * (s + 6) * (s**2 + 1.4 * s + 1)))
    sampled = plant.sample(0.002)
    radii = [abs(control.feedback(gain * sampled).poles()).max() ** 2 for gain in (10, 45, 80)]
    assert radii[0] < 1 < radii[1] and radii[2] < 1
    settings = {"system": plant, "dt": 0.002, "network": 0, "sequence_length": 1, "max_input": 1}
    analysis = analysis_of(-10 * plant.C, **settings, vary={"input_gain": (1, 8)})
    assert analysis["it"].spectral_radius == pytest.approx(radii[1], rel=1e-7)
    assert says(analysis, wording.FAILS_IN_CASES, failing=1, examples="input_gain = 4.5")


def test_the_oracle_is_optimal_for_each_draw():
    settings = {"network": {"one_of": [1, 3]}, "vary": {"pole_mass": (0.1, 0.6)}}
    settings["sequence_length"] = 4
    references = ncs_gym.evaluate("vci", PENDULUM, 3, settings=settings)
    oracle = with_oracle(references, Scenario.of(PENDULUM, settings))[ORACLE]
    costs = []
    for seed in range(3):
        info = make(**settings).reset(seed=seed)[1]
        told = make(network=1 + 2 * info["network"], pole_mass=info["pole_mass"], sequence_length=4)
        costs.append(rollout(told, "optimal", seed).cost)
    assert oracle.mean_cost == pytest.approx(np.mean(costs), rel=1e-5)
