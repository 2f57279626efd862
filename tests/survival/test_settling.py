"""A plant that falls and stays near has not survived, and one that is merely noisy has."""

import ast

import control
import numpy as np
import pytest
import scipy.optimize
from helpers import (
    HOLDING,
    LINEAR,
    NONLINEAR,
    exact,
    make,
    rollout,
    says,
    write_latencies,
)

import ncs_gym
from ncs_gym import wording


def static_gain(*gains):
    return control.ss([], [], [], [gains])


def is_settled(report):
    return not says(report, wording.DOES_NOT_SETTLE) and not says(report, wording.SETTLING_UNKNOWN)


def rod_in(unit):
    """A damped rod whose angle and rate are measured in radians times `unit`."""

    def rod(x, u):
        return [x[1], unit * (9.81 * np.sin(x[0] / unit) + u[0]) - x[1]]

    plant = {"dynamics": rod, "continuous": True, "dt": 0.02, "max_input": 6}
    return plant | {"initial_state": [0.5 * unit, 0], "noise_cov": 1e-4 * unit**2, "Q": unit**-2}


def reactor(x, u):
    rate = 7.2e10 * np.exp(-8750 / x[1]) * x[0]
    return [1 - x[0] - rate, 350 - x[1] + 209.2 * rate + 2.092 * (u[0] - x[1])]


ROD = rod_in(1.0)
ROD_GAIN = static_gain(12, 3.5)
REACTOR = {"dynamics": reactor, "continuous": True, "dt": 0.02, "max_input": 5}
REACTOR |= {"initial_state": [0, 5], "noise_cov": [1e-8, 1e-4]}
HOT_POINT = scipy.optimize.fsolve(lambda x: reactor(x, [300]), [0.5, 350], xtol=1e-13)


def on_trace(controller, latencies, folder, env=NONLINEAR, **settings):
    network = {"trace": write_latencies(folder, latencies)}
    return exact({"mine": controller}, env, network=network, **HOLDING | settings)["mine"]


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1.0, 1000.0])
def test_a_rod_that_falls_and_hangs_does_not_survive_in_any_unit(tmp_path, unit):
    gain = static_gain(12 / unit, 3.5 / unit)
    result = on_trace(gain, [400] * 200, tmp_path, **rod_in(unit))
    assert (result.verdict, result.stable) == ("does not survive the long runs", False)
    assert result.long_runs.failures == result.long_runs.runs


@pytest.mark.slow
def test_evaluate_says_that_the_rod_hangs_and_is_silent_where_it_stands():
    def report_and_last_angle(delay):
        env = make(NONLINEAR, **ROD | HOLDING, network=delay, max_episode_steps=600)
        report = ncs_gym.evaluate({"mine": ROD_GAIN}, env, 10)
        return report, abs(rollout(env, ROD_GAIN).observations[-100:, 0].mean())

    report, angle = report_and_last_angle(10)
    assert angle == pytest.approx(np.pi - np.arcsin(6 / 9.81), abs=0.15)
    assert says(report, wording.DOES_NOT_SETTLE, name="mine", count=10, episodes=10)
    report, angle = report_and_last_angle(1)
    assert angle < 0.3
    assert is_settled(report)


@pytest.mark.slow
def test_a_fallen_rod_gets_no_packet_length(tmp_path):
    report = ncs_gym.analyze_network(
        write_latencies(tmp_path, [400] * 200), NONLINEAR, settings=ROD
    )
    assert "Use a packet length" not in str(report)
    assert "by not settling" in " ".join(str(report).split())


@pytest.mark.slow
def test_a_reactor_that_ignites_again_and_again_does_not_survive(tmp_path):
    point = {"operating_point": (HOT_POINT, [300])}
    result = on_trace(static_gain(0, 3), [230] * 200, tmp_path, **REACTOR | point)
    assert result.verdict == "does not survive the long runs"
    assert result.long_runs.unsettled > 0


@pytest.mark.slow
def test_a_second_well_is_no_survival_though_no_input_saturates(tmp_path):
    def wells(x, u):  # stable at 0 and near 2.6, with a ridge near 0.4
        return [-x[0] * (1 - 3 * x[0] + x[0] ** 2) + u[0]]

    plant = {"dynamics": wells, "continuous": True, "dt": 0.02, "initial_state": 0.7}
    late = on_trace(static_gain(1), [2000] * 200, tmp_path, **plant)
    assert late.long_runs.saturation_share == 0
    assert late.long_runs.unsettled == late.long_runs.runs
    assert on_trace(static_gain(1), [30] * 200, tmp_path, **plant).stable


def test_runs_that_end_in_an_outage_with_a_default_input_are_not_lost(tmp_path):
    plant = {"A": -1, "B": 1, "continuous": True, "dt": 0.02, "noise_cov": 1e-10}
    plant |= {"initial_state": 0, "default_input": 2, "when_empty": "default"}
    result = on_trace(static_gain(5), [0] * 380 + [-1] * 20, tmp_path, LINEAR, **plant)
    assert result.long_runs.worst_value == pytest.approx(2 * -np.expm1(-0.4), abs=0.05)
    assert result.long_runs.failures == 0


@pytest.mark.slow
def test_a_loop_that_is_many_times_noisier_for_the_delay_survives(tmp_path):
    def soft(x, u):
        return [np.tanh(u[0])]

    plant = {"dynamics": soft, "continuous": True, "dt": 0.02, "initial_state": 0}
    plant |= {"noise_cov": 1e-7}
    prompt = on_trace(static_gain(7.4), [30] * 200, tmp_path, **plant)
    late = on_trace(static_gain(7.4), [400] * 200, tmp_path, **plant)
    assert late.long_runs.long_run_cost > 50 * prompt.long_runs.long_run_cost
    assert late.verdict == "survives the long runs"


def test_swings_that_bursts_cause_in_the_linear_twin_too_are_no_failure_to_settle():
    assert is_settled(ncs_gym.evaluate("pc", "NetworkedPendulumBursty-v1", 100))


def test_noise_that_often_meets_the_limit_is_no_failure(tmp_path):
    plant = {"A": -1, "B": 1, "continuous": True, "dt": 0.02, "noise_cov": 0.01, "max_input": 0.5}
    result = on_trace(static_gain(5), [100] * 200, tmp_path, LINEAR, **plant)
    assert result.long_runs.saturation_share > 0.5
    assert result.verdict == "survives the long runs"


def gene_switch(x, u):  # the input cannot switch it on again
    return [2.5 * x[0] ** 2 / (1 + x[0] ** 2) - x[0] + u[0] * x[0] ** 2]


def nerve_cell(x, u):
    return [10 * (x[0] * (x[0] - 0.1) * (1 - x[0]) - x[1] + u[0]), 0.4 * (x[0] - 2 * x[1])]


def tank_with_dead_zone(x, u):
    return [np.clip(u[0] - np.clip(u[0], -0.1, 0.1), -1, 1)]


def motor_that_ignites(x, u):
    return [u[0] - x[0], 0.5 * (4 * x[1] ** 2 / (1 + x[1] ** 2) - x[1] + u[0] ** 2)]


def cycle_around_a_weak_focus(x, u):
    return [x[1], (2 * x[0] ** 2 - x[0] ** 4 - 0.002) * x[1] - x[0] + u[0]]


def valve_with_high_gain_at_its_centre(x, u):
    return [0.2 * u[0] + 0.2 * np.tanh(5 * u[0])]


def motor_with_heat(x, u):
    return [u[0] - x[0], 0.2 * (u[0] ** 2 - x[1])]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("gains", "settings", "survives"),
    [
        pytest.param(
            [12],
            {"dynamics": gene_switch, "operating_point": ([0.5], [0]), "network": 4}
            | {"initial_state": 0.05, "noise_cov": 4e-4},
            False,
            id="another equilibrium within the noise of a barely stable loop",
        ),
        pytest.param(
            [-0.1, 0],
            {"dynamics": nerve_cell, "network": 80, "initial_state": [0.5, 0], "noise_cov": 1e-5},
            False,
            id="a cycle of short spikes",
        ),
        pytest.param(
            [2, 0],
            {"dynamics": motor_that_ignites, "network": 10}
            | {"initial_state": 0, "noise_cov": [2e-3, 0]},
            False,
            id="a state with no start and no noise ignites",
        ),
        pytest.param(
            [0, 1.5],
            {"dynamics": cycle_around_a_weak_focus, "network": {"loss": 1 - 1e-6, "delays": 0}}
            | {"initial_state": [1.5, 0], "when_empty": "default"},
            False,
            id="a cycle as large as the slowly dying linear twin",
        ),
        pytest.param(
            [1],
            {"dynamics": valve_with_high_gain_at_its_centre, "network": 20, "initial_state": 10},
            False,
            id="a small cycle after a long move",
        ),
        pytest.param(
            [1, 0],
            {"dynamics": motor_with_heat, "initial_state": [1, 0], "noise_cov": [1e-2, 1e-10]},
            True,
            id="a state that only the noise's square drives",
        ),
        pytest.param(
            [2],
            {"dynamics": lambda x, u: [u[0] - 0.2 * x[0]], "network": 5}
            | {"noise_cov": 1e-2, "max_input": 0.4},
            True,
            id="saturated half of the time by noise",
        ),
    ],
)
def test_long_runs_tell_a_lasting_failure_from_noise(gains, settings, survives):
    settings = HOLDING | {"continuous": True, "dt": 0.1, "network": 1} | settings
    analysis = exact({"mine": static_gain(*gains)}, NONLINEAR, **settings)
    assert (analysis["mine"].long_runs.failures == 0) == analysis["mine"].stable == survives
    assert not survives or not says(analysis, wording.RUNS_AWAY)


@pytest.mark.filterwarnings("ignore:a policy does not always give")
def test_a_policy_that_cannot_act_past_its_episode_keeps_its_score():
    actions = iter([[0.0]] * 150)
    settings = ROD | HOLDING | {"network": 1}
    report = ncs_gym.evaluate({"list": lambda _: next(actions)}, NONLINEAR, 1, settings=settings)
    assert (
        report["list"].mean_cost
        == ncs_gym.evaluate({"zero": lambda _: [0.0]}, NONLINEAR, 1, settings=settings)[
            "zero"
        ].mean_cost
    )
    assert says(report, wording.SETTLING_UNKNOWN, name="list")


def slow_actuator(x, u):
    return [0.3 * np.tanh(u[0])]


def sticky(x, u):  # under u = −3x it comes to rest near 0.026
    return [u[0] + 0.09 * x[0] ** 2 / (x[0] ** 2 + 1e-4)]


@pytest.mark.parametrize(
    ("gain", "settings", "settles"),
    [
        pytest.param(50, {"network": 5, "max_input": 1}, False, id="chatters at the limit"),
        pytest.param(
            30,
            {"dynamics": slow_actuator, "network": 12, "initial_state": 0.1},
            False,
            id="cycles within the limit",
        ),
        pytest.param(
            2,
            {"dynamics": tank_with_dead_zone, "network": 12, "dt": 0.1},
            False,
            id="cycles across a dead zone",
        ),
        pytest.param(
            10, {"dynamics": slow_actuator, "initial_state": 40}, True, id="is still on its way"
        ),
        pytest.param(
            3, {"dynamics": sticky, "noise_cov": 0, "dt": 0.05}, True, id="keeps a small rest"
        ),
    ],
)
def test_what_counts_as_settled(gain, settings, settles):
    plant = {"dynamics": lambda x, u: [u[0] - 0.5 * x[0]], "continuous": True, "dt": 0.02}
    settings = plant | HOLDING | {"network": 1, "noise_cov": 1e-8} | settings
    report = ncs_gym.evaluate({"mine": static_gain(gain)}, NONLINEAR, 5, settings=settings)
    assert says(report, wording.DOES_NOT_SETTLE) != settles


def test_a_rounded_operating_point_gets_one_to_paste():
    with pytest.raises(ncs_gym.InputError, match="one nearby") as refusal:
        make(NONLINEAR, **REACTOR, operating_point=([0.5, 350], [300]))
    text = str(refusal.value).split("operating_point=")[1].rstrip(".")
    x0, u0 = ast.literal_eval(text)
    assert (x0, u0) == (pytest.approx(HOT_POINT), [300])
    make(NONLINEAR, **REACTOR, operating_point=(x0, u0))
    with pytest.raises(ncs_gym.InputError, match="fsolve finds one"):
        make(NONLINEAR, **ROD, operating_point=([1, 1], [0]))
