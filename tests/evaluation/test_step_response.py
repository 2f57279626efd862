import control
import numpy as np
import pytest
from helpers import HOLDING, LAG, LINEAR, NONLINEAR, make, says

import ncs_gym
from ncs_gym import wording
from ncs_gym.survival.sizes import usual_sizes

PLANT = control.tf([4], [1, 1.5, 2])
PI = control.tf([1, 0.8], [1, 0])


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, -3])
@pytest.mark.parametrize(
    "controller",
    [control.tf([0.3, -0.285], [1, -1], 0.05), control.tf([1.5], [1], 0.05)],
    ids=["PI", "P, which leaves an offset"],
)
def test_the_figures_are_python_controls(controller, size):
    """The env's noise is left out, and a later set-point does not count as an overshoot."""
    links = HOLDING | {"network": 0, "max_episode_steps": 1200, "initial_state": 0}
    env = make(LINEAR, system=PLANT, dt=0.05, **links, setpoints=[(7, size), (600, 2 * size)])
    result = ncs_gym.evaluate({"mine": controller}, env, 2)["mine"]
    info = control.step_info(control.feedback(control.c2d(PLANT, 0.05) * controller), T=30)
    assert result.overshoot == pytest.approx(info["Overshoot"], abs=0.01)
    assert result.settling_time == pytest.approx(info["SettlingTime"])
    error = abs(2 * size * (1 - info["SteadyStateValue"]))
    assert result.remaining_error == pytest.approx(error, abs=1e-4)


def test_a_response_that_does_not_settle_has_no_settling_time():
    env = make(LINEAR, **LAG, **HOLDING, network=12, setpoints=[(10, 1.0)], state_limit=5)
    policies = {"swings": PI, "crashes": 9 * PI, "idle": lambda _: [0]}
    swings, crashes, idle = ncs_gym.evaluate(policies, env, 2).results
    assert (swings.settling_time, swings.overshoot > 50) == (None, True)
    assert (crashes.overshoot, crashes.settling_time, crashes.remaining_error) == (None,) * 3
    assert (idle.overshoot, idle.settling_time, idle.remaining_error) == (0, None, 1)


def test_a_note_counts_the_episodes_that_a_median_hides():
    network = {"one_of": [1, 30], "weights": [3, 1]}
    env = make(LINEAR, **LAG, **HOLDING, network=network, setpoints=[(10, 1.0)])
    report = ncs_gym.evaluate({"pi": PI}, env, 20)
    slow = sum(env.reset(seed=seed)[1]["network"] for seed in range(20))
    assert report["pi"].settling_time is not None
    assert says(report, wording.NO_SETTLING_TIME, count=slow, episodes=20)


@pytest.mark.parametrize(("gain", "cycles"), [(2, True), (0.2, False)])
def test_a_cycle_at_the_set_point_is_found_though_the_operating_point_is_stable(gain, cycles):
    plant = {"dynamics": lambda x, u: -x + u + u**3, "continuous": True, "dt": 0.1}
    links = {"network": 1, "sequence_length": 4, "max_input": 2.5, "max_episode_steps": 200}
    env = make(NONLINEAR, **plant, **links, initial_state=0, noise_cov=1e-6, setpoints=[(5, 10)])
    report = ncs_gym.evaluate({"pi": control.tf([gain, gain / 2], [1, 0])}, env, 5)
    assert says(report, wording.DOES_NOT_SETTLE) == cycles


def test_the_command_line_stores_the_figures(cli):
    settings = ["--set", "setpoints=[[10, 0.5], [200, 1]]", "--set", "loads=[[100, 0.1]]"]
    status, printed, _ = cli("evaluate", "vci", *settings, "--episodes", 5, "--out", "r.json")
    assert status == 0
    assert "never meets step 200 of setpoints" in " ".join(printed.split())
    stored = ncs_gym.Report.load("r.json")
    assert str(stored) in printed
    assert stored.floor is None
    assert "overshoot" in stored.to_csv()
    assert "overshoot" not in str(ncs_gym.evaluate("vci", episodes=2).to_dict())


@pytest.mark.slow
def test_a_far_set_point_is_not_taken_for_a_lost_plant():
    settings = LAG | HOLDING | {"noise_cov": 1e-8, "network": 2, "max_input": 1e4}
    for signal in ({"setpoints": [(10, 1000)]}, {"loads": [(10, 1000)]}):
        env = make(LINEAR, **settings, **signal)
        analysis = ncs_gym.analyze({"pi": PI, "vci": "vci"}, env)
        assert [result.verdict for result in analysis.results] == ["stable"] * 2
        assert [result.long_runs.failures for result in analysis.results] == [0, 0]
        assert np.isnan(analysis["pi"].expected_cost)
        assert not says(analysis, wording.RUNS_AWAY)
        assert ncs_gym.analyze({"pi": 9 * PI}, env)["pi"].stable is False
        with pytest.raises(ncs_gym.InputError, match="use analyze"):
            ncs_gym.theory.cost_floor(env.unwrapped.task)


def test_the_usual_size_covers_the_offset_under_a_load():
    task = make(LINEAR, **LAG | {"A": 0}, R=1e4, network=0, loads=[(5, 2)]).unwrapped.task
    assert usual_sizes(task) == pytest.approx(2 / task.lqr_gain[0])


def test_show_draws_the_response_beside_that_without_a_network(tmp_path, monkeypatch):
    figures = []
    monkeypatch.setattr(ncs_gym.plots, "save", lambda figure, _: figures.append(figure))
    env = make(LINEAR, **LAG, **HOLDING, network=4, setpoints=[(10, 1.0)])
    ncs_gym.show({"pi": PI}, tmp_path / "step.png", env)
    panel = figures[0].axes[0]
    assert [round(max(line.get_ydata()), 4) for line in panel.lines] == [1.1818, 1.0516]
    assert panel.patches[0].get_data().values.tolist() == [0] * 10 + [1] * 140
