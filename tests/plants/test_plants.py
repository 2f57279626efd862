import control
import numpy as np
import pytest
import scipy.signal
from helpers import LINEAR, make, task
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from ncs_gym import InputError

M, m, b, length, inertia, g = 0.5, 0.2, 0.1, 0.3, 0.006, 9.8


def lagrange(_, state, force):
    _, speed, angle, spin = state
    coupling = -m * length * np.cos(angle)
    masses = [[M + m, coupling], [coupling, inertia + m * length**2]]
    lever = m * length * np.sin(angle)
    linear, angular = np.linalg.solve(masses, [force - b * speed - lever * spin**2, g * lever])
    return [speed, linear, spin, angular]


def step(plant, state, force):
    return plant.step(np.append(state, force)[:, None])[:, 0]


def test_the_gain_is_the_papers_and_python_controls():
    pendulum = task()
    assert_allclose(pendulum.lqr_gain, [[-6.5408, -5.5015, 28.7160, 5.5016]], atol=5e-5)
    expected = control.dlqr(pendulum.plant.A, pendulum.plant.B, np.diag([5000, 0, 100, 0]), 100)[0]
    assert_allclose(pendulum.lqr_gain, expected, rtol=1e-8)
    assert task(pole_mass=0.5).lqr_gain[0, 2] == pytest.approx(32.3, abs=0.05)


def test_cocpn_lqr(cocpn):
    case = cocpn["lqr_stirred_tank"]
    gain = task(LINEAR, **{key: case[key] for key in "ABQR"}).lqr_gain
    assert_allclose(-gain, case["expected"]["L"], atol=1e-5)


@given(st.lists(st.floats(-3.5, 3.5), min_size=5, max_size=5), st.sampled_from([0.01, 0.035]))
def test_the_nonlinear_step_matches_solve_ivp(values, dt):
    exact = solve_ivp(lagrange, (0, dt), values[:4], args=(values[4],), rtol=1e-12, atol=1e-12)
    plant = task(nonlinear=True, dt=dt).plant
    assert_allclose(step(plant, values[:4], values[4]), exact.y[:, -1], atol=3e-4 * dt)


def test_a_free_frictionless_pendulum_keeps_its_energy():
    def energy(state):
        _, speed, angle, spin = state
        moving = (M + m) * speed**2 + (inertia + m * length**2) * spin**2
        return moving / 2 + m * length * np.cos(angle) * (g - speed * spin)

    plant, states = task(nonlinear=True, friction=0.0).plant, [np.array([0, 0.3, 0.5, -1.0])]
    for _ in range(300):
        states.append(step(plant, states[-1], 0))
    assert np.ptp(np.array(states)[:, 2]) > 3
    assert_allclose([energy(state) for state in states], energy(states[0]), rtol=1e-4)


def test_the_linear_plant_is_the_nonlinear_ones_linearisation():
    linear = task().plant
    jacobian = task(nonlinear=True).plant.step(1e-6 * np.eye(5)) / 1e-6
    assert_allclose(jacobian, np.hstack([linear.A, linear.B]), atol=1e-7)


def test_cocpn_nonlinear_step(cocpn):
    case, upright = cocpn["pendulum_nonlinear_step"], np.array([0, 0, np.pi, 0])
    names = {
        "cart_mass": "M",
        "pole_mass": "m",
        "friction": "b",
        "pole_length": "l",
        "pole_inertia": "I",
        "gravity": "g",
        "dt": "h",
    }
    plant = task(nonlinear=True, **{name: case[key] for name, key in names.items()}).plant
    after = step(plant, case["state"] - upright, case["u"]) + upright
    assert_allclose(after, case["expected"]["next_state"], atol=1e-12)


def test_every_way_to_give_a_plant_agrees():
    matrices = (
        np.array([[0, 1], [2, -1.0]]),
        np.array([[0, 1], [1, 0.5]]),
        np.eye(2),
        np.zeros((2, 2)),
    )
    sampled = control.c2d(control.ss(*matrices), 0.05)
    for settings in (
        {"system": sampled},
        {"system": control.ss(*matrices), "dt": 0.05},
        {"system": scipy.signal.StateSpace(*matrices), "dt": 0.05},
        {"system": scipy.signal.StateSpace(*matrices).to_discrete(0.05)},
        {"A": matrices[0], "B": matrices[1], "continuous": True, "dt": 0.05},
        {"A": sampled.A.tolist(), "B": sampled.B.tolist(), "dt": 0.05},
    ):
        made = task(LINEAR, **settings)
        assert_allclose(np.hstack([made.plant.A, made.plant.B]), np.hstack([sampled.A, sampled.B]))
        assert made.dt == 0.05


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"A": [[1, 0]], "B": [1]}, "A must have shape"),
        ({"A": np.eye(2), "B": [1, 2, 3]}, "B must have shape"),
        ({"A": np.eye(2)}, "both A and B"),
        ({"A": [[2, 0], [0, 0.5]], "B": [0, 1]}, "not stabilisable.*eigenvalue 2"),
        ({"noise_cov": [[1, 2], [2, 1]]}, "noise_cov must be positive semi-definite"),
        ({"Q": [[1, 1], [0, 1]]}, "Q must be symmetric"),
        ({"A": 1, "B": 1, "continuous": True}, "needs dt"),
        ({"system": control.tf([[[1]], [[2]]], [[[1, 1]]] * 2), "dt": 0.1}, "follows from the"),
        ({"system": control.tf(1, [1, -0.5], dt=None), "dt": 0.1}, "dt=None.*dt=0 or its period"),
        ({"system": control.ss(0.5, 1, 1, 0, dt=None), "dt": 0.1}, "dt=None.*dt=0 or its period"),
        ({"system": control.ss(0.5, 1, 1, 0, 0.1), "dt": 0.2}, "sampled at 0.1"),
        ({"A": np.eye(65), "B": np.ones(65)}, "limit of 64"),
    ],
)
def test_bad_plants_name_their_cause(settings, message):
    with pytest.raises(InputError, match=message):
        make(LINEAR, **settings)
