"""A user's own nonlinear plant."""

import math

import control
import gymnasium as gym
import numpy as np
import pytest
import scipy.integrate
from helpers import make, rollout, task
from numpy.testing import assert_allclose

import ncs_gym

ID = "NetworkedNonlinear-v0"


def cart(x, u):
    M, m, b, length, inertia, g = 0.5, 0.2, 0.1, 0.3, 0.006, 9.8
    lever, swing = m * length * np.cos(x[2]), inertia + m * length**2
    push, fall = (
        u[0] - b * x[1] - m * length * x[3] ** 2 * np.sin(x[2]),
        m * g * length * np.sin(x[2]),
    )
    determinant = (M + m) * swing - lever**2
    return [
        x[1],
        (swing * push + lever * fall) / determinant,
        x[3],
        (lever * push + (M + m) * fall) / determinant,
    ]


def levitator(x, u):
    """The gap, its rate and the current."""
    return [x[1], 9.81 - 9.81e-4 * (x[2] / x[0]) ** 2, (u[0] - 10 * x[2]) / 0.1]


def tanks(x, u):
    between, out = 0.4 * math.sqrt(x[0]), 0.5 * math.sqrt(x[1])
    return [u[0] - between, between - out]


LEVITATOR = {"dynamics": levitator, "operating_point": ([0.01, 0, 1], [10]), "continuous": True}
LEVITATOR |= {"dt": 0.002, "initial_state": [0.002, 0, 0], "noise_cov": [1e-12, 1e-8, 0]}
LEVITATOR |= {
    "Q": [1e6, 0, 0],
    "R": 0.01,
    "max_input": 10,
    "state_limit": [0.009, 9, 9],
    "network": 2,
}
TANKS = {"dynamics": tanks, "operating_point": ([1, 0.64], [0.4]), "continuous": True, "dt": 0.5}
TANKS |= {"initial_state": [0.5, -0.3], "max_input": 0.4, "max_episode_steps": 15}


def test_the_cart_as_a_users_dynamics_gives_the_costs_of_the_nonlinear_task():
    ours = task("NetworkedPendulumNonlinear-v1")
    names = ["dt", "Q", "R", "noise_cov", "initial_state", "initial_spread", "state_limit"]
    keywords = {name: getattr(ours, name) for name in [*names, "crash_cost", "max_input"]}
    reports = [
        ncs_gym.evaluate("vci", env, 100, per_episode=True)["vci"]
        for env in (
            "NetworkedPendulumNonlinear-v1",
            make(ID, dynamics=cart, continuous=True, **keywords),
        )
    ]
    assert reports[0].failure_rate == reports[1].failure_rate > 0
    assert_allclose(reports[0].costs, reports[1].costs, rtol=1e-3)


@pytest.mark.parametrize("dt", [0.01, 3.0])
def test_a_step_equals_solve_ivp_however_long(dt):
    def van_der_pol(x, u):
        return [x[1], 5 * (1 - x[0] ** 2) * x[1] - x[0] + u[0]]

    plant = task(ID, dynamics=van_der_pol, continuous=True, dt=dt).plant
    columns = np.array([[2.0, 0, 0.3], [0.1, -4, 0], [0, 0, 0]]).T
    for column, got in zip(columns.T, plant.step(columns).T, strict=True):
        solved = scipy.integrate.solve_ivp(
            lambda t, x, u=column[2:]: van_der_pol(x, u),
            (0, dt),
            column[:2],
            rtol=1e-11,
            atol=1e-12,
        )
        assert_allclose(got, solved.y[:, -1], rtol=1e-5, atol=1e-6)


def test_the_linearisation_and_an_nlsys_agree_with_python_control():
    system = control.nlsys(lambda t, x, u, params: levitator(x, u), states=3, inputs=1)
    wanted = control.c2d(system.linearize([0.01, 0, 1], [10], eps=1e-9), 0.002)
    envs = (
        make(ID, **LEVITATOR),
        make(ID, **LEVITATOR | {"dynamics": None, "continuous": False}, system=system),
    )
    for env in envs:
        assert_allclose(env.unwrapped.task.plant.A, wanted.A, rtol=1e-4, atol=1e-9)
    assert rollout(envs[0]).cost == rollout(envs[1]).cost


@pytest.mark.slow
@pytest.mark.parametrize("plant", [LEVITATOR, TANKS], ids=["levitator", "tanks, one at a time"])
def test_a_plant_runs_from_its_definition_to_a_score(plant):
    env = make(ID, **plant)
    report = ncs_gym.evaluate(["vci", "mpc"], env, 2, options={"plan_length": 12}, per_episode=True)
    assert report["vci"].costs[1] == pytest.approx(rollout(env, seed=1).cost)
    assert (report["mpc"].failure_rate, report.floor) == (0, None)
    assert report["mpc"].ratio_to_vci < 1.1
    analysis = ncs_gym.analyze("vci", env, packet_lengths=False)
    assert analysis["vci"].verdict == "stable if the plant were linear"


def test_the_native_batch_equals_single_envs():
    native, sync = (
        gym.make_vec(ID, 3, mode, initial_spread=1.0) for mode in ("vector_entry_point", "sync")
    )
    native.reset(seed=0), sync.reset(seed=0)
    for actions in np.random.default_rng(0).uniform(-1, 1, (20, 3, 11)):
        assert_allclose(native.step(actions)[0], sync.step(actions)[0], rtol=1e-6)


@pytest.mark.parametrize("root", [np.sqrt, math.sqrt])
def test_a_state_that_becomes_nan_is_a_crash(root):
    def draining(x, u):
        return [u[0] - root(x[0])]

    given = {"operating_point": (1, 1), "continuous": True, "dt": 0.1, "max_input": 3, "network": 0}
    episode = rollout(make(ID, dynamics=draining, **given), lambda _: -np.ones(11))
    assert episode.crashed
    assert np.isfinite(episode.observations).all()
    assert 10_000 < episode.cost < 10_100


def test_gradients_follow_the_true_dynamics():
    torch = pytest.importorskip("torch")
    env = make(ID, max_episode_steps=25, network=1, sequence_length=2)

    def cost(gain):
        return ncs_gym.differentiable_costs(lambda seen: gain * seen[:, :2], env, 2).sum()

    cost(gain := torch.tensor(-0.1, requires_grad=True)).backward()
    assert gain.grad.item() == pytest.approx((cost(-0.099) - cost(-0.101)).item() / 0.002, rel=1e-3)


@pytest.mark.slow
def test_the_command_names_the_dynamics_and_a_trained_folder_does_not_import_them(cli, tmp_path):
    pytest.importorskip("sb3_contrib")
    (tmp_path / "cubic_plant.py").write_text(
        "def f(x, u):\n    return [x[0] - 0.1 * x[0] ** 3 + 0.1 * u[0]]\n"
    )
    named = ["--set", "dynamics=cubic_plant:f"]
    flags = ["--env", ID, *named, "--set", "max_episode_steps=20", "--set", "dt=0.1"]
    assert cli("train", "--recipe", "apg", "--steps", 2000, "--out", "run", *flags)[0] == 0
    assert "a folder imports no code" in cli("evaluate", "run")[2]
    assert cli("evaluate", "run", "--episodes", 2, *named)[0] == 0
    assert cli("show", "vci", "mpc", *flags, "--out", "cubic.png")[0] == 0
    (tmp_path / "t.csv").write_text("rtt_ms\n200\n")
    assert "Use a packet length of 2" in " ".join(cli("network", "t.csv", *flags)[1].split())


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"dynamics": lambda x, u: [x[1]], "initial_state": [1, 0]}, r"returns shape \(1,\) for 2"),
        ({"dynamics": lambda x, u: 0.5 * x * np.linalg.norm(x) + u}, "mixes up the episodes"),
        ({"dynamics": lambda x, u: x + u + 1}, "no equilibrium"),
        (LEVITATOR | {"operating_point": ([0.01, 0, 1], [9.9])}, "no equilibrium"),
        (TANKS | {"operating_point": None}, "cannot be linearised"),
        ({"dynamics": lambda x, u: u - 1e6 * x, "continuous": True, "dt": 1}, "shorter dt"),
        ({"dynamics": lambda x, u: u - x, "continuous": True}, "needs dt"),
        ({"dynamics": "absent_module:f"}, "cannot import"),
        ({"system": control.tf(1, [1, 1])}, "control.nlsys"),
        (
            {
                "dynamics": lambda x, u: u - np.sign(x - 0.5) - 1,
                "continuous": True,
                "dt": 9,
                "default_input": 0.5,
            },
            "stiff or chatter",
        ),
    ],
)
def test_mistakes_name_their_cause(settings, message):
    with pytest.raises(ncs_gym.InputError, match=message):
        rollout(make(ID, **settings), lambda _: np.full(11, 0.005))


def test_a_slope_that_rounding_or_a_jump_would_spoil_is_refused():
    def logistic(x, u):
        return 3.8 * x * (1 - x) + u

    point = ([1 - 1 / 3.8], [0])
    problem = task("NetworkedNonlinear-v0", dynamics=logistic, operating_point=point)
    assert_allclose(problem.plant.A, [[-1.8]], rtol=1e-7)
    rounded = {"dynamics": lambda x, u: logistic(np.float32(x), u), "operating_point": point}
    for settings in (
        {**rounded, "initial_state": 0.01},
        {"dynamics": lambda x, u: x + u - 1e-3 * np.sign(x)},
    ):
        with pytest.raises(ncs_gym.InputError, match="no clear slope"):
            task("NetworkedNonlinear-v0", **settings)
    with pytest.warns(UserWarning, match="kink"):
        task("NetworkedNonlinear-v0", dynamics=lambda x, u: x + np.maximum(u, 0))
    task("NetworkedNonlinear-v0", dynamics=lambda x, u: x + u - x * np.abs(x) + x**2)


def test_a_system_that_depends_on_time_is_refused():
    control = pytest.importorskip("control")
    system = control.nlsys(lambda t, x, u, _: -x + u + np.sin(t), states=1, inputs=1)
    with pytest.raises(ncs_gym.InputError, match="depends on the time"):
        task("NetworkedNonlinear-v0", system=system, dt=0.1)


def test_a_complex_state_is_a_crash():
    problem = task("NetworkedNonlinear-v0", dynamics=lambda x, u: np.emath.sqrt(1 + x) - 1 + u)
    assert problem.plant.step_or_fail(np.array([[3.0, -5], [0, 0]]))[1].tolist() == [False, True]
