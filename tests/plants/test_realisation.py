"""Transfer functions with poles decades apart, against python-control and closed forms."""

import math
import warnings

import control
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from helpers import HOLDING, LINEAR, exact, make, task
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ncs_gym
from ncs_gym.plants.lti import sampled_controller

pytestmark = pytest.mark.filterwarnings("error")

s = control.tf("s")
LAG = {"system": 1 / (s + 1), "dt": 0.01, "network": 1} | HOLDING
SERVO = (1 + 10 / s) * (s / 100 + 1) / (s / 5000 + 1) * (s**2 + 20 * s + 1e6)
SERVO /= s**2 + 2000 * s + 1e6


def loop_of(controller, **env_settings):
    env = make(LINEAR, **LAG | env_settings)
    return ncs_gym.theory.closed_loop(env.unwrapped.task, ncs_gym.make_policy(controller, env).law)


def radius_by_python_control(controller, dt):
    """On the lag, with one step of delay."""
    plant = control.c2d(control.ss(LAG["system"]), dt)
    delay = control.ss(0, 1, 1, 0, dt)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", scipy.linalg.LinAlgWarning)  # it does not balance
        sampled = control.c2d(control.ss(controller), dt, "tustin")
    return np.abs(control.feedback(plant * delay * sampled).poles()).max() ** 2


def matrix_of(entries):
    numerators = [[entry.num[0][0] for entry in row] for row in entries]
    return control.tf(numerators, [[entry.den[0][0] for entry in row] for row in entries])


def random_roots(rng, count):
    """Stable ones, from 0.01 to 10,000 rad/s."""
    roots = []
    while len(roots) < count:
        root = -(10 ** rng.uniform(-2, 4))
        if len(roots) < count - 1 and rng.random() < 0.35:
            root *= np.exp(1j * rng.uniform(0.3, 1.5))
            roots.append(root.conjugate())
        roots.append(root)
    return np.array(roots)


@pytest.mark.slow
@pytest.mark.parametrize(("lags", "radius"), [(5, 0.999419), (6, 0.999407)])
def test_lags_that_are_decades_apart(lags, radius):
    controller = 5 * math.prod((s + z) / (s + 3 * z) for z in 0.01 * 10.0 ** np.arange(lags))
    result = exact({"lags": controller}, LINEAR, **LAG)["lags"]
    assert (result.verdict, round(result.spectral_radius, 6)) == ("stable", radius)
    scored = ncs_gym.evaluate({"lags": controller}, LINEAR, 200, settings=LAG)["lags"]
    assert scored.mean_cost == pytest.approx(result.expected_cost, rel=0.02)


@pytest.mark.parametrize(
    ("controller", "dt"),
    [
        (SERVO / (s / 2e4 + 1), 1e-4),
        (control.tf(*scipy.signal.butter(4, 300, analog=True)), 1e-3),
        (control.tf(*scipy.signal.butter(4, 3000, analog=True)), 1e-4),
    ],
)
def test_notches_and_filters_at_fast_rates_are_decided(controller, dt):
    loop = loop_of(controller, dt=dt)
    assert loop.stable
    expected = radius_by_python_control(controller, dt)
    assert 1 - loop.spectral_radius == pytest.approx(1 - expected, rel=1e-4)


def test_a_controller_with_two_inputs_keeps_its_integrator():
    A, B, C, D = sampled_controller(matrix_of([[SERVO, SERVO / 2]]), 1e-4)
    _, outputs, _ = scipy.signal.dlsim((A, B, C, D, 1e-4), np.ones((2000, 2)))
    lead = 1 / 100 - 1 / 5000 + (20 - 2000) / 1e6  # of the other factors, on a ramp
    assert outputs[-1, 0] == pytest.approx(1.5 * (1 + 10 * (1999.5e-4 + lead)))  # 4.61655
    assert len(A) == 4


@pytest.mark.parametrize("form", [control.tf, control.ss, lambda C: control.c2d(C, 0.01, "tustin")])
def test_a_factor_that_cancels_is_no_state(form):
    with_s = loop_of(form(control.tf([0.1, 1, 0], [0.01, 1, 0])))
    without = loop_of(control.tf([0.1, 1], [0.01, 1]))
    assert with_s.spectral_radius == pytest.approx(without.spectral_radius)
    assert with_s.long_run_cost() == pytest.approx(without.long_run_cost())


def test_a_slow_integrator_is_not_cancelled():
    assert 1 - loop_of((s + 1e-4) / s).spectral_radius == pytest.approx(1e-6, rel=0.01)


@pytest.mark.slow
@given(st.integers(0, 10**6), st.integers(1, 12), st.sampled_from([1e-2, 1e-3, 1e-4]))
def test_three_forms_give_one_verdict_and_one_cost(seed, order, dt):
    rng = np.random.default_rng(seed)
    poles = random_roots(rng, order)
    zeros = random_roots(rng, rng.integers(order + 1))
    shape = control.zpk(zeros, poles, 1)
    # A loop gain near 1 makes both verdicts occur.
    peak = np.abs((shape * LAG["system"])(1j * np.logspace(-2, 4, 200))).max()
    gain = 10 ** rng.uniform(-1, 1.2) / peak
    forms = [
        gain * control.ss(shape),
        gain * shape,
        scipy.signal.ZerosPolesGain(zeros, poles, gain),
    ]
    reference, *others = [loop_of(form, dt=dt) for form in forms]
    assert reference.episode_cost() > 0
    for loop in others:
        assert loop.stable == reference.stable
        assert_allclose(loop.spectral_radius - 1, reference.spectral_radius - 1, 1e-4, 1e-10)
        assert_allclose(loop.episode_cost(), reference.episode_cost(), 1e-4)
        assert_allclose(loop.long_run_cost(), reference.long_run_cost(), 1e-3)


@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(1, 3))
def test_a_state_space_turned_into_a_transfer_function_gets_its_poles_back(seed, outputs, inputs):
    rng = np.random.default_rng(seed)
    poles = np.array([-40, -3, -0.5, 0, 2])
    basis = rng.normal(size=(5, 5))
    A = basis * poles @ np.linalg.inv(basis)
    system = control.ss(A, rng.normal(size=(5, inputs)), rng.normal(size=(outputs, 5)), 0)
    found = np.sort(np.linalg.eigvals(sampled_controller(control.tf(system), 0.01).A).real)
    assert_allclose(found, (200 + poles) / (200 - poles), atol=1e-7)


@pytest.mark.slow
def test_an_unstable_controller_overflows_nowhere():
    policies = {"wild": 1 / (s - 190)}
    assert exact(policies, LINEAR, **LAG)["wild"].verdict == "unstable"
    long_episodes = LAG | {"max_episode_steps": 500}
    assert 0 < ncs_gym.evaluate(policies, LINEAR, 5, settings=long_episodes)["wild"].mean_cost < 1e9


@pytest.mark.slow
def test_a_marginal_loop_is_given_no_long_run_cost():
    result = exact({"none": control.tf(0, 1)}, LINEAR, **LAG | {"system": 1 / s})["none"]
    assert (result.verdict, result.long_run_cost) == ("marginal", None)


def test_a_distillation_column_has_its_step_response_and_its_decoupled_loops():
    gains = np.array([[87.8, -86.4], [108.2, -109.6]])
    column = matrix_of([[gain / (75 * s + 1) for gain in row] for row in gains])
    made = task(LINEAR, system=column, dt=0.5)
    assert_allclose(made.output_matrix, np.eye(2))
    assert_allclose(made.plant.B, gains * -np.expm1(-0.5 / 75))

    pi = 0.7 * (75 * s + 1) / s
    inverse_based = matrix_of([[gain * pi for gain in row] for row in np.linalg.inv(gains)])
    one_loop = loop_of(pi, system=1 / (75 * s + 1), dt=0.5, network=4)
    both = loop_of(inverse_based, system=column, dt=0.5, network=4)
    assert both.spectral_radius == pytest.approx(one_loop.spectral_radius)


def test_the_outputs_of_a_plant_with_hidden_states_come_first_and_alone_are_costed():
    entries = [[2 / (s + 1), 1 / (s**2 + s + 4)], [(s - 1) / (s**2 + 5 * s + 6), 3 / (s + 1)]]
    made = task(LINEAR, system=matrix_of(entries), dt=0.1)
    sampled = control.ss(made.plant.A, made.plant.B, np.eye(2, made.states), 0, 0.1)
    expected = [[control.c2d(entry, 0.1)(1.1j) for entry in row] for row in entries]
    assert_allclose(sampled(1.1j), expected, 1e-8)
    assert made.Q.diagonal().tolist() == [1, 1, 0, 0, 0, 0]


@pytest.mark.slow
def test_the_derivatives_of_a_pade_plant_neither_crash_nor_cost():
    plant = {"system": control.tf(*control.pade(0.1, 5)) / (s + 1)}
    analysis = exact({"pi": (s + 1) / s}, LINEAR, **LAG | plant)
    assert analysis["pi"].long_runs.failures == 0
    assert "crash" not in str(analysis)
    scored = ncs_gym.evaluate({"pi": (s + 1) / s}, LINEAR, 50, settings=LAG | plant)["pi"]
    assert scored.failure_rate == 0
    assert scored.mean_cost == pytest.approx(analysis["pi"].expected_cost, rel=0.05)
