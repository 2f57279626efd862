"""No advice approves a loop that runs away, and no report contradicts itself."""

import numpy as np
import pytest
import scipy.io
import scipy.signal
import scipy.stats
from helpers import (
    BALL_BEAM,
    LINEAR,
    ROOT,
    exact,
    facts_of,
    fixed_delay,
    make,
    says,
    task,
    write_latencies,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ncs_gym
from ncs_gym import theory, wording

BEAM = BALL_BEAM | {"dt": 0.01, "Q": [100, 1, 10, 1], "R": 0.1, "noise_cov": 1e-6}
BEAM |= {"initial_state": [0.2, 0, 0, 0], "max_input": 2}
UNHOLDABLE = {"A": [[0, 1], [2, 0]], "B": [0, 1], "continuous": True, "dt": 0.005}
UNHOLDABLE |= {"max_input": 1, "Q": [100, 1], "R": 0.01}
MOTOR = {"A": [[0, 1], [0, -1]], "B": [0, 1000], "continuous": True, "dt": 0.005, "Q": [1, 0]}


def in_units(plant, unit):
    """Every state in a unit `unit` times smaller."""
    scaled = {"B": unit, "initial_state": unit, "noise_cov": unit**2, "Q": unit**-2}
    return plant | {key: factor * np.array(plant[key]) for key, factor in scaled.items()}


@pytest.mark.slow
def test_a_ball_that_rolls_away_in_an_outage_gets_no_length(tmp_path):
    network = {"trace": write_latencies(tmp_path, [40] * 2700 + [-1] * 300)}
    result = ncs_gym.analyze("vci", LINEAR, settings=BEAM | {"network": network})["vci"]
    assert result.packet_length.shortest_near_best is None
    assert result.long_runs.failures > 40
    assert result.long_runs.worst_value > 10
    assert 0.1 < result.long_runs.saturation_share < 0.5


@pytest.mark.slow
def test_a_plant_that_the_input_cannot_hold_gets_no_length_in_any_unit(tmp_path):
    plant = UNHOLDABLE | {"initial_state": 1.0, "noise_cov": 1e-4}
    for unit in (1e-9, 1.0):
        report = ncs_gym.analyze_network(
            write_latencies(tmp_path, [20] * 9), LINEAR, settings=in_units(plant, unit)
        )
        assert report.recommended_lengths == {"default": None, "hold": None}
    analysis = ncs_gym.analyze("vci", LINEAR, settings=UNHOLDABLE)
    assert analysis["vci"].packet_length.shortest_near_best is None


@pytest.mark.slow
def test_a_state_limit_that_nobody_set_fails_no_run(tmp_path):
    trace = write_latencies(tmp_path, [40] * 9)
    reports = [
        ncs_gym.analyze_network(trace, LINEAR, settings=in_units(BEAM, unit)) for unit in (1, 1e9)
    ]
    assert reports[0].recommended_length == reports[1].recommended_length == 3
    excursions = [report.long_runs.worst_excursion for report in reports]
    assert excursions[0] == pytest.approx(excursions[1], rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("sensor", [{}, {"sensor_noise_std": 1e-9}, {"C": [0]}])
def test_a_loop_that_the_theory_finds_unstable_gets_no_length(sensor):
    given = MOTOR | {"network": fixed_delay(15), "when_empty": "hold", "R": 0.01} | sensor
    result = ncs_gym.analyze("repeat", LINEAR, settings=given)["repeat"]
    assert result.packet_length.shortest_near_best is None


def test_a_hopeless_sensor_link_gets_no_length():
    lossy = {
        "A": 1.25,
        "B": 1.0,
        "network": [1.0],
        "sensor_network": {"delays": [1.0], "loss": 0.65},
    }
    analysis = ncs_gym.analyze("vci", LINEAR, settings=lossy | {"max_input": 1e9, "noise_cov": 0})
    assert says(analysis, wording.HOPELESS_SENSOR)
    assert analysis["vci"].packet_length.shortest_near_best is None


def test_packets_that_are_too_short_are_not_blamed_on_the_loop():
    analysis = exact(["vci", "optimal"], sequence_length=2)
    assert says(analysis, wording.PACKETS_TOO_SHORT, length=2)
    assert not says(analysis, wording.HOPELESS)


def simulate(plant, delays, length, runs=40, steps=4000):
    """The largest |x| over the last quarter, with an actuator written here."""
    problem = task(LINEAR, **plant, sequence_length=length)
    policy, generator = (
        ncs_gym.make_policy("vci-markov", problem).recursive,
        np.random.default_rng(1),
    )
    A, B, root = problem.plant.A, problem.plant.B, np.sqrt(problem.noise_cov.diagonal())
    x, offsets = (
        np.tile(problem.initial_state, (runs, 1)),
        generator.integers(len(delays), size=runs),
    )
    plans, state, largest = np.zeros((runs, steps + length)), None, 0.0
    for step in range(steps):
        seen = np.pad(x.clip(-1e30, 1e30), ((0, 0), (0, problem.pending_size)))
        packets, state = policy.predict(seen, state)
        delay = delays[(offsets + step) % len(delays), None]
        acts = (delay >= 0) & (np.arange(length) >= delay)
        np.copyto(plans[:, step : step + length], packets, where=acts)
        x = (
            x @ A.T
            + problem.max_input * plans[:, step, None] @ B.T
            + generator.normal(size=x.shape) * root
        )
        largest = max(largest, np.abs(x).max() * (4 * step > 3 * steps))
    return largest


@pytest.mark.slow
@settings(max_examples=5)
@given(st.integers(0, 10**6))
def test_a_recommended_length_stays_bounded_and_ignores_a_negligible_noise(tmp_path, seed):
    generator = np.random.default_rng(seed)
    n = generator.integers(1, 4)
    plant = {
        "A": np.eye(n, k=1) + np.diag(generator.choice([-1, 0, 0, 0.5, 2], n)),
        "B": np.eye(n)[-1],
        "continuous": True,
        "dt": 0.05,
        "R": 10 ** generator.uniform(-2, 0),
        "noise_cov": 10 ** generator.uniform(-7, -4),
        "initial_state": 0.1,
        "max_input": 10 ** generator.uniform(-1, 1.5),
    }
    delays = np.append(generator.integers(1, 4, 300), [-1] * generator.choice([0, 3, 10, 20]))
    network = {"trace": write_latencies(tmp_path, np.where(delays < 0, -1, 100 * delays))}
    lengths = [
        ncs_gym.analyze("vci-markov", LINEAR, settings=plant | more | {"network": network})[
            "vci-markov"
        ].packet_length.shortest_near_best
        for more in ({}, {"sensor_noise_std": 1e-9})
    ]
    assert lengths[0] == lengths[1]
    if lengths[0] is not None:
        assert simulate(plant | {"network": network}, delays, lengths[0]) < 50


def test_evaluate_says_when_episodes_run_away_without_a_crash():
    report = ncs_gym.evaluate("vci", LINEAR, 20, settings=UNHOLDABLE)
    assert report["vci"].failure_rate == 0
    assert says(report, wording.RUNS_AWAY, name="vci", count=20, episodes=20)
    assert not says(ncs_gym.evaluate(["vci", "ol"], LINEAR, 200), wording.RUNS_AWAY)
    inside = ncs_gym.wrappers.residual(make(LINEAR, **UNHOLDABLE))
    report = ncs_gym.evaluate({"zero": lambda _: np.zeros(11)}, inside, 2)
    assert says(report, wording.RUNS_AWAY, name="zero", count=2, episodes=2)


def test_evaluate_says_when_a_few_episodes_carry_the_mean():
    rare = {"A": 2.0, "B": 1.0, "network": {"delays": [1.0], "loss": 0.45}, "sequence_length": 1}
    rare |= {"max_input": 1e20, "state_limit": 1e20}
    report = ncs_gym.evaluate("vci", LINEAR, 200, settings=rare, per_episode=True)
    share = np.sort(report["vci"].costs)[-2:].sum() / report["vci"].costs.sum()
    assert says(report, wording.FEW_CARRY_THE_MEAN, name="vci", few=2, episodes=200, share=share)
    assert not says(ncs_gym.evaluate("vci", episodes=200), wording.FEW_CARRY_THE_MEAN)


def test_evaluate_says_when_a_trained_policy_starts_elsewhere():
    folder = ROOT / "baselines/trained/NetworkedPendulumNonlinear-v1/apg"
    for start, outside in (([0.2, 0, 0, 0], False), ([0.4, 0, 0, 0], True)):
        report = ncs_gym.evaluate(
            folder, episodes=2, settings={"initial_state": start, "initial_spread": 0.05}
        )
        assert says(report, wording.OTHER_STARTS) == outside


@pytest.mark.slow
def test_packets_that_count_as_lost_for_being_late_are_stated_and_get_no_plain_verdict():
    lag = {"A": -2.0, "B": 1.0, "continuous": True, "dt": 0.01, "when_empty": "hold"}
    lag |= {"sequence_length": 1, "noise_cov": 0}
    within, beyond = (
        exact("repeat", LINEAR, {"gain": 50}, **lag, network=fixed_delay(d)) for d in (127, 128)
    )
    assert (within["repeat"].verdict, round(within["repeat"].spectral_radius, 5)) == (
        "unstable",
        1.03878,
    )
    assert facts_of(wording.IF_LATE_ARE_LOST, [beyond["repeat"].verdict])
    assert says(beyond, wording.TOO_LATE, percent=100, end="actuator")
    late = [0.75] + [0] * 199 + [0.25]
    report = ncs_gym.evaluate("vci", LINEAR, 2, settings={"sensor_network": late})
    assert says(report, wording.TOO_LATE, percent=25, end="controller")


class Understated:
    delay_law = np.ones(1)

    def start(self, uniforms):
        return uniforms

    def step(self, state, uniforms):
        return np.full(len(uniforms), 3), state


@pytest.mark.parametrize(
    "call",
    [
        lambda: make(network=[1.0], sequence_length=1, when_empty="hold").reset(
            options={"delays": [3]}
        ),
        lambda: make(sensor_network=[1.0]).reset(options={"sensor_delays": [0, 3]}),
        lambda: ncs_gym.evaluate("vci", episodes=1, settings={"sensor_network": Understated()}),
    ],
)
def test_a_delay_beyond_a_holding_link_is_refused(call):
    with pytest.raises(ncs_gym.InputError, match="has a delay of 3 steps"):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("memory", [False, True])
def test_a_sampled_floor_is_marked_and_never_below_the_noise_free_one(memory):
    link = {"delays": [1.0], "loss": 0.634}
    plant = {
        "A": 1.25,
        "B": 1.0,
        "noise_cov": 1,
        "network": [1.0],
        "sequence_length": 1,
        "crash_cost": 1e9,
    }
    exact_floor = theory.cost_floor(task(LINEAR, **plant, sensor_network=link))
    plant["sensor_network"] = (
        {"transitions": [[0.5, 0.5]] * 2, "states": [link] * 2} if memory else link
    )
    quiet, noisy = (
        ncs_gym.evaluate("vci", LINEAR, 2, settings=plant | {"sensor_noise_std": std})
        for std in (0, 1e-9)
    )
    assert_allclose([quiet.floor, noisy.floor], exact_floor, rtol=1e-9)
    assert [says(report, wording.FLOOR_IS_SAMPLED) for report in (quiet, noisy)] == [False, True]


def test_assume_takes_the_plant_in_either_form():
    A, B, other = np.array([[0, 1.0], [2, 0]]), np.array([[0], [1.0]]), np.array([[0, 1.0], [3, 0]])
    systems = [scipy.signal.lti(matrix, B, np.eye(2), np.zeros((2, 1))) for matrix in (A, other)]
    envs = (
        make(LINEAR, system=systems[0], dt=0.05),
        make(LINEAR, A=A, B=B, continuous=True, dt=0.05),
    )
    wanted = ncs_gym.make_policy("vci", make(LINEAR, system=systems[1], dt=0.05)).gain
    for env in envs:
        for assume in ({"A": other}, {"system": systems[1]}):
            assert_allclose(ncs_gym.make_policy("vci", env, assume=assume).gain, wanted)


def test_a_direct_feedthrough_is_never_lost_in_silence():
    system = scipy.signal.lti([[-1.0]], [[1.0]], [[1.0]], [[0.5]])
    with pytest.warns(UserWarning, match="D ≠ 0"):
        make(LINEAR, system=system, dt=0.1)
    for form in ({"system": system, "C": system.C}, {"system": scipy.signal.lti([1, 2], [1, 1])}):
        with pytest.raises(ncs_gym.InputError, match="D ≠ 0"):
            make(LINEAR, **form, dt=0.1)


@pytest.mark.parametrize("vectors", ["row", "column"])
def test_a_plant_from_a_matlab_file_is_the_same_plant(vectors, tmp_path):
    plant = BEAM | {"sequence_length": 4.0, "network": [0.5, 0.5], "acknowledge": True}
    scipy.io.savemat(tmp_path / "plant.mat", plant, oned_as=vectors)
    loaded = {
        key: value
        for key, value in scipy.io.loadmat(tmp_path / "plant.mat").items()
        if key in plant
    }
    costs = [
        exact("vci", make(LINEAR, **settings))["vci"].expected_cost
        for settings in (loaded, plant | {"sequence_length": 4})
    ]
    assert costs[0] == costs[1]
