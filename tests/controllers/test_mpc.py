"""`mpc`, against a general solver and against the linear controllers."""

import numpy as np
import pytest
import scipy.optimize
from helpers import CONGESTED, LINEAR, REMOTE, fixed_delay, make, rollout, task
from numpy.testing import assert_allclose

import ncs_gym
from ncs_gym.controllers.ilqr import Planner, Problem
from ncs_gym.controllers.target import Target

TWO_INPUTS = {"A": [[1.1, 0.3], [0, 0.9]], "B": [[0.2, 1], [1, 0.5]], "R": [[1, 0.6], [0.6, 2]]}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "start"),
    [
        (task(nonlinear=True, max_force=4.0, dt=0.04), [0.1, 0, 0.3, 0]),
        (task(LINEAR, **TWO_INPUTS, max_input=[0.5, 0.3]), [2, -1]),
        (task("NetworkedNonlinear-v0", max_input=9.0, dt=0.1), [0.55, 0]),
    ],
    ids=["cart", "two inputs", "rod"],
)
def test_its_plan_is_that_of_a_general_solver(problem, start):
    shares = np.array([0.3, 0.6, 0.9, 1, 1, 1, 1, 1])
    centres = np.repeat(-0.2 * (1 - shares), problem.inputs).reshape(8, -1, 1)
    rooms, start = shares * np.linspace(1, 0.9, 8), np.array(start, float)[:, None]

    A, B, values = problem.plant.A, problem.plant.B, [problem.lqr_values]
    for share in shares[:0:-1]:  # Riccati's recursion, with the variance in the input's weight
        P = values[0]
        H = (problem.dt * problem.R + B.T @ P @ B) / share
        values.insert(
            0, problem.dt * problem.Q + A.T @ (P - P @ B @ np.linalg.solve(H, B.T @ P)) @ A
        )

    def cost(flat):
        x, total = start, 0.0
        for v, centre, share, P in zip(
            flat.reshape(centres.shape), centres, shares, values, strict=True
        ):
            u = (v - centre) * problem.max_input[:, None]
            total += problem.dt * (x.T @ problem.Q @ x + u.T @ problem.R @ u / share).item()
            if share < 1:
                jump = problem.plant.B @ (
                    u / share - centre * problem.max_input[:, None] / (1 - share)
                )
                total += share * (1 - share) * (jump.T @ P @ jump).item()
            x = problem.plant.step(np.vstack([x, v * problem.max_input[:, None]]))
        return total + (x.T @ problem.lqr_values @ x).item()

    ends = [(centres + sign * rooms[:, None, None]).ravel() for sign in (-1, 1)]
    scale, tight = cost(centres), {"ftol": 1e-15, "gtol": 1e-10}
    solved = scipy.optimize.minimize(
        lambda v: cost(v) / scale,
        centres.ravel(),
        bounds=list(zip(*ends, strict=True)),
        jac="3-point",
        options=tight,
    )
    planner = Planner(problem, shares, rooms)
    at_rest = Problem(centres, Target.shown_in(problem, start))
    plan = planner.by_lqr(start, at_rest)
    for _ in range(30):
        plan = planner.improved(plan, start, at_rest)
    at_limit = np.isclose(solved.x, ends).any(axis=0)
    assert 0 < at_limit.sum() < len(at_limit)
    assert_allclose(plan.inputs.ravel(), solved.x, atol=2e-4)


@pytest.mark.parametrize("when_empty", ["default", "hold"])
def test_within_the_limit_and_with_a_known_delay_it_is_vci(when_empty):
    env = make(
        network=fixed_delay(3), when_empty=when_empty, max_episode_steps=30, default_input=0.3
    )
    assert_allclose(rollout(env, "mpc", plan_length=15).inputs, rollout(env).inputs, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"network": CONGESTED},
        REMOTE,
        {"when_empty": "hold", "sequence_length": 1},
        {"sequence_length": 5},
    ],
    ids=["markov", "sensor", "hold", "short"],
)
def test_it_keeps_up_with_vci_on_every_link(settings):
    report = ncs_gym.evaluate("mpc", episodes=100, settings=settings, options={"plan_length": 25})
    assert report["mpc"].ratio_to_vci < 1.1


@pytest.mark.parametrize("R", [1e-3, 1])
@pytest.mark.parametrize(
    ("A", "network"), [(0.9, [0.2, 0.4, 0.4]), (1.2, {"delays": [0.4, 0.4, 0.2], "loss": 0.2})]
)
def test_cheap_inputs_do_not_overcorrect_the_older_packets(A, network, R):
    env = make(LINEAR, A=A, B=1, R=R, network=network, sequence_length=4, max_episode_steps=40)
    assert ncs_gym.evaluate("mpc", env, 50, options={"plan_length": 8})["mpc"].ratio_to_vci < 1.1


@pytest.mark.slow
def test_it_takes_both_the_limit_and_the_true_dynamics():
    env = make("NetworkedPendulumNonlinear-v1", initial_state=[0, 0, 0.45, 0.4], initial_spread=0)
    policies = {
        "mpc": "mpc",
        "linear": ncs_gym.make_policy("mpc", env, assume={"nonlinear": False}),
    }
    report = ncs_gym.evaluate(policies, env, 30)
    assert report["mpc"].failure_rate < 0.1 < 0.3 < report["linear"].failure_rate


def test_a_failed_iteration_keeps_the_last_plan_and_gives_no_nan():
    def ending(x, u):
        return [1.5 * x[0] + u[0] + 0 * np.sqrt(2 - x[0])]

    env = make("NetworkedNonlinear-v0", dynamics=ending, network=0, sequence_length=3, max_input=1)
    policy = ncs_gym.make_policy("mpc", env, plan_length=5)
    first, state = policy.predict(np.array([0.5, 0, 0, 0]))
    assert_allclose(policy.predict(np.array([9.0, 0, 0, 0]), state)[0][:2], first[1:], atol=1e-6)
    for hopeless in (9.0, -1e25, np.nan):
        assert np.isfinite(policy.predict(np.array([hopeless, 0, 0, 0]))[0]).all()


def test_it_has_no_exact_cost():
    with pytest.raises(ncs_gym.InputError, match="use evaluate"):
        ncs_gym.analyze("mpc")
