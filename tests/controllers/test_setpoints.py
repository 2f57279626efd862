"""The reference controllers and the wrappers under set-points."""

import control
import numpy as np
import pytest
import scipy.optimize
from helpers import HOLDING, LAG, LINEAR, NONLINEAR, make, rollout
from numpy.testing import assert_allclose

import ncs_gym
from ncs_gym import wrappers
from ncs_gym.controllers import CONTROLLERS

SPRING = {"A": [[0, 1], [-2, -0.5]], "B": [0, 1], "continuous": True, "dt": 0.1}
LOSSY = {"network": {"delays": [0.2, 0.5, 0.3], "loss": 0.4}, "sequence_length": 3}


@pytest.mark.slow
@pytest.mark.parametrize("name", CONTROLLERS)
@pytest.mark.parametrize(
    "links", [{}, {"when_empty": "hold"}, {"sensor_network": 1, "C": [0], "acknowledge": True}]
)
def test_a_set_point_is_a_shift_of_the_origin(name, links):
    """x = 2 needs u = 4. The start, the default input and both limits shift with it."""
    shared = SPRING | LOSSY | links | {"max_episode_steps": 25, "R": 0.1}
    tracking = {"initial_state": 0, "default_input": 1, "min_input": -1, "max_input": 4.5}
    shifted = {"initial_state": [-2, 0], "default_input": -3, "min_input": -5, "max_input": 0.5}
    ours = make(LINEAR, **shared, **tracking, setpoints=[(0, 2)])
    theirs = make(LINEAR, **shared, **shifted)
    options = {"plan_length": 10} if name == "mpc" else {}
    reports = [ncs_gym.evaluate(name, env, 3, options=options)[name] for env in (ours, theirs)]
    assert reports[0].mean_cost == pytest.approx(reports[1].mean_cost, rel=1e-5)
    assert reports[0].saturation_rate == reports[1].saturation_rate > 0


@pytest.mark.parametrize("name", ["vci", "pc", "optimal", "vci-filter"])
@pytest.mark.parametrize("when_empty", ["default", "hold"])
def test_a_change_reaches_the_plant_as_under_a_smith_predictor(name, when_empty):
    links = {"network": 2, "sequence_length": 3, "when_empty": when_empty}
    env = make(LINEAR, **LAG, **links, setpoints=[(0, 1), (6, -2), (7, 3)], max_episode_steps=20)
    episode = rollout(env, name)
    gain = env.unwrapped.task.lqr_gain.item()
    states, setpoints = episode.observations[:-1, [0, -1]].T
    expected = 0.5 * setpoints[:-2] - gain * (states[2:] - setpoints[:-2])
    assert_allclose(episode.inputs[2:], expected, atol=1e-4)


def test_a_load_leaves_an_offset_unless_the_controller_integrates():
    env = make(LINEAR, **LAG, **HOLDING, network=0, setpoints=[(0, 1)], loads=[(20, -0.3)])
    report = ncs_gym.evaluate({"vci": "vci", "pi": control.tf([1, 0.8], [1, 0])}, env, 2)
    gain = env.unwrapped.task.lqr_gain.item()
    assert report["vci"].remaining_error == pytest.approx(0.3 / (0.5 + gain), rel=1e-4)
    assert report["pi"].remaining_error < 1e-4


@pytest.mark.parametrize("name", ["vci", "mpc"])
def test_a_nonlinear_plant_ends_on_its_set_point(name):
    links = {"network": 1, "sequence_length": 2, "dt": 0.05, "max_episode_steps": 50}
    env = make(NONLINEAR, **links, initial_state=0, noise_cov=0, setpoints=[(5, 1.0)])
    episode = rollout(env, name, **{"plan_length": 5} if name == "mpc" else {})
    assert episode.observations[-1, 0] == pytest.approx(1, abs=0.02)


def test_mpc_plans_for_both_limits():
    """A mass with a weak brake must begin to brake early."""
    steps = 60
    settings = {"initial_state": 0, "noise_cov": 0, "Q": [10, 0], "R": 0.1, "network": 0}
    limits = {"min_input": -0.5, "max_input": 3}
    env = make(LINEAR, **settings, **limits, **HOLDING, setpoints=[(0, 2)], max_episode_steps=steps)
    lags = np.arange(steps)[:, None] - np.arange(steps)
    positions = 0.01 * (lags - 0.5) * (lags > 0)
    rows = np.vstack([positions, 0.1 * np.eye(steps)])
    wanted = np.append(np.full(steps, 2.0), np.zeros(steps))
    least = 2 * scipy.optimize.lsq_linear(rows, wanted, bounds=(-0.5, 3)).cost
    assert least <= rollout(env, "mpc").cost < 1.03 * least
    assert rollout(env, "vci").cost > 1.5 * least


@pytest.mark.parametrize("links", [{}, {"sensor_network": 1, "acknowledge": True}])
def test_feedbacks_and_wrappers_see_the_set_point(links):
    env = make(LINEAR, **SPRING, **LOSSY, **links, setpoints=[(3, 1), (9, -1)], min_input=-2.5)
    gain = env.unwrapped.task.lqr_gain[0]
    cost = rollout(env, "vci").cost

    def feedback(seen):
        x, speed, r = seen
        return [(2 * r - gain @ [x - r, speed]) / 100]

    assert rollout(env, "vci", feedback=feedback).cost == pytest.approx(cost, rel=1e-4)
    plain = wrappers.estimated_state(env) if links else env
    wrapped = wrappers.expected_inputs(wrappers.residual(wrappers.shaped_reward(plain)))
    report = ncs_gym.evaluate({"zero": lambda _: np.zeros(3)}, wrapped, 1)
    assert report["zero"].mean_cost == pytest.approx(cost, rel=1e-4)
    assert rollout(wrapped, lambda _: np.zeros(3)).observations[-1, -1] == -1


def test_a_system_as_a_feedback_acts_on_the_error():
    env = make(LINEAR, **LAG, **HOLDING, network=4, setpoints=[(10, 1.0)])
    episode = rollout(env, "repeat", feedback=control.tf([1, 0.8], [1, 0]))
    assert episode.cost == pytest.approx(1.54626, abs=1e-5)


def test_the_shaped_reward_is_zero_under_lqr():
    env = wrappers.shaped_reward(make(LINEAR, **SPRING, **HOLDING, network=0, setpoints=[(3, 2)]))
    assert_allclose(rollout(env, "vci").rewards, 0, atol=1e-6)
