"""What a user's controller sees, which plants it may have, and what the reports explain."""

import warnings

import control
import numpy as np
import pytest
from helpers import HOLDING, LINEAR, NONLINEAR, exact, make

import ncs_gym
from ncs_gym.plots.reports import figure_of

LAG = control.tf(100, [1, 1])
LINK = {"dt": 0.01, "network": 2} | HOLDING
ROD = {"A": [[0, 1], [9.81, -1]], "B": [0, 1], "continuous": True} | LINK
LOAD = {"A": [[-1, 1], [0, 0]], "B": [1, 0], "continuous": True, "noise_cov": [1e-4, 0]} | LINK


def lag_with_output(output):
    return control.nlsys(lambda t, x, u, _: u - x, output, states=1, inputs=1, outputs=1)


def text_of(report):
    return " ".join(str(report).split())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env", "system"),
    [
        (LINEAR, LAG),
        (LINEAR, control.ss(LAG)),
        (NONLINEAR, lag_with_output(lambda t, x, u, _: 100 * x + 7)),
    ],
)
def test_a_controller_sees_the_systems_outputs(env, system):
    result = exact({"five": control.tf(5, 1)}, env, system=system, **LINK)["five"]
    pole = np.exp(-0.01)
    expected = np.abs(np.roots([1, -pole, 0, 500 * (1 - pole)])).max() ** 2
    assert result.spectral_radius == pytest.approx(expected)


def test_as_the_feedback_of_vci_it_sees_them_too():
    def cost(system, gain):
        options = {"feedback": control.tf(gain, 1)}
        settings = LINK | {"system": system, "sequence_length": 4}
        return ncs_gym.evaluate("vci", LINEAR, 3, settings=settings, options=options)[
            "vci"
        ].mean_cost

    assert cost(control.ss(-1, 1, 100, 0), 0.05) == pytest.approx(cost(control.ss(-1, 1, 1, 0), 5))


@pytest.mark.parametrize("output", [lambda t, x, u, _: x**3, lambda t, x, u, _: x + u])
def test_outputs_that_are_not_linear_in_the_state_are_refused_with_the_way_out(output):
    env = make(NONLINEAR, system=lag_with_output(output), **LINK)
    with pytest.raises(ncs_gym.InputError, match=r"C=\[0\]"):
        ncs_gym.make_policy(control.tf(5, 1), env)


def test_an_output_function_that_fails_does_not_stop_the_env():
    system = lag_with_output(lambda t, x, u, parameters: parameters["scale"] * x)
    assert exact("vci", NONLINEAR, system=system, dt=0.01)["vci"].stable


def test_reports_give_the_steps_of_a_time_and_warn_where_it_grows_much():
    settings = ROD | {"dt": 0.001, "network": "0.2ms"}
    for report in (ncs_gym.analyze, ncs_gym.evaluate):
        with pytest.warns(UserWarning, match="5 times as long"):
            assert "0.2ms is 1 step of 1 ms" in text_of(report("vci", LINEAR, settings=settings))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        settings = ROD | {"network": 0, "sensor_network": {"delays": "19ms", "loss": 0.1}}
        assert "sensor_network, a delay of 19ms is 2 steps" in text_of(
            exact("vci", LINEAR, **settings)
        )


def test_an_lqr_gain_passed_as_an_array_gets_a_hint_that_works():
    K, _, _ = control.lqr(ROD["A"], [[0], [1]], np.eye(2), 1)
    env = ROD | {"network": 0, "when_empty": "default"}
    analysis = exact({"K": K}, LINEAR, **env)
    assert analysis["K"].verdict == "unstable"
    assert 'options={"gain": K}' in text_of(analysis)
    assert exact("repeat", LINEAR, {"gain": K}, **env)["repeat"].stable
    assert '"gain"' not in text_of(exact({"right": -K / 100}, LINEAR, **env))
    with pytest.raises(ncs_gym.InputError, match='"gain": K'):
        exact({"K": K}, LINEAR, **env | {"sequence_length": 3})
    with pytest.raises(ncs_gym.InputError, match="pass a dict"):
        exact((K, np.eye(2), np.ones(2)), LINEAR, **env)  # all that lqr returns


def test_a_constant_load_serves_a_users_controller_and_refuses_vci(tmp_path):
    policies = {"mine": control.ss([], [], [], [[3, 1]])}
    expected = exact(policies, LINEAR, **LOAD)["mine"].expected_cost
    report = ncs_gym.evaluate(policies, LINEAR, 400, settings=LOAD)
    assert report["mine"].mean_cost == pytest.approx(expected, rel=0.02)
    assert report["mine"].ratio_to_vci is None
    report.save(tmp_path / "report.json")
    assert ncs_gym.Report.load(tmp_path / "report.json") == report
    with pytest.raises(ncs_gym.InputError, match="compares with VCI"):
        figure_of(ncs_gym.evaluate(policies, LINEAR, 2, settings=LOAD, per_episode=True))
    with pytest.raises(ncs_gym.InputError, match="not stabilisable"):
        ncs_gym.evaluate("vci", LINEAR, settings=LOAD)


@pytest.mark.slow
@pytest.mark.parametrize(("gain", "survives"), [(3, True), (300, False)])
def test_a_dead_zone_is_judged_by_its_runs(gain, survives):
    def dead_zone(x, u):
        return [np.sign(u[0]) * np.maximum(np.abs(u[0]) - 0.1, 0)]

    settings = LINK | {"dynamics": dead_zone, "continuous": True}
    assert exact({"P": control.tf(gain, 1)}, NONLINEAR, **settings)["P"].stable is survives


@pytest.mark.slow
def test_the_floor_is_no_estimate_where_measurements_have_a_constant_delay():
    settings = ROD | {"C": [0], "sensor_noise_std": 0.1}
    constant = exact("vci", LINEAR, **settings, sensor_network=2)
    sampled = exact("vci", LINEAR, **settings, sensor_network={"delays": 2, "loss": 1e-9})
    assert constant.floor == pytest.approx(sampled.floor)
    assert ["an estimate" in text_of(report) for report in (constant, sampled)] == [False, True]


def test_the_title_names_a_system_and_the_verdict_has_its_own_column():
    title, *rest = str(exact({"P": control.tf(0.01, 1)}, LINEAR, system=LAG, **LINK)).splitlines()
    assert "system=<TransferFunction>" in title
    assert "verdict" in " ".join(rest[:3])
