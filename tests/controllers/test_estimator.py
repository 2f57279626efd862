"""The estimator, and the controllers and floor that rest on it."""

import gymnasium as gym
import numpy as np
import pytest
import scipy.linalg
from helpers import LINEAR, REMOTE, exact, make, rollout, says, task
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ncs_gym
from ncs_gym import theory, wording, wrappers
from ncs_gym.controllers import CONTROLLERS
from ncs_gym.theory.kalman import Belief


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from(["default", "hold"]))
def test_the_filter_equals_one_least_squares_estimate_from_the_whole_history(seed, when_empty):
    rng, steps = np.random.default_rng(seed), 14
    A, B, C = 0.6 * rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), rng.normal(size=(2, 3))
    lossy = {"delays": [0.3, 0.3, 0.4], "loss": 0.4}
    plant = {"A": A, "B": B, "C": C, "noise_cov": 0.1, "initial_spread": 1.0, "max_input": 1}
    links = {"network": lossy, "sensor_network": lossy, "acknowledge": True, "sequence_length": 2}
    plain = make(LINEAR, **plant, **links, sensor_noise_std=0.2, when_empty=when_empty)
    env = wrappers.estimated_state(plain)
    estimate, _ = env.reset(seed=seed)
    # Each state is its mean plus a gain on the stacked [x(0), w(0), w(1), …].
    doubt = scipy.linalg.block_diag(np.eye(3) / 3, 0.1 * np.eye(3 * steps))
    means, gains, seen = [np.ones(3)], [np.eye(3, len(doubt))], {}
    for k in range(steps):
        raw = plain.unwrapped.loop.observe()[:, 0]
        seen[k - int(raw[-1])] = raw[:2]
        H = np.vstack([C @ gains[stamp] for stamp in seen])
        misses = np.concatenate([y - C @ means[stamp] for stamp, y in seen.items()])
        weights = np.linalg.solve(H @ doubt @ H.T + 0.04 * np.eye(len(H)), misses)
        assert_allclose(
            estimate[:3], means[k] + gains[k] @ doubt @ H.T @ weights, rtol=1e-4, atol=1e-5
        )
        estimate, *_, info = env.step(rng.uniform(-1, 1, 4))
        means.append(A @ means[k] + B @ info["applied_input"])
        gains.append(A @ gains[k] + np.eye(3, len(doubt), 3 * (k + 1)))


def test_the_errors_have_the_covariance_that_the_filter_claims():
    env = gym.make_vec("NetworkedPendulum-v0", 3000, acknowledge=True, **REMOTE)
    policy, state = ncs_gym.make_policy("vci", env), None
    observations, info = env.reset(seed=0)
    for _ in range(40):
        truth = info["state"]
        actions, state = policy.predict(observations, state)
        observations, *_, info = env.step(actions)
    kalman, belief = policy.estimator.kalman, Belief(*state[:6])
    errors, roots = truth - kalman.mean(belief), np.linalg.cholesky(kalman.covariance(belief))
    whitened = np.linalg.solve(roots, errors[:, :, None])[:, :, 0]
    assert_allclose(whitened.T @ whitened / 3000, np.eye(4), atol=0.08)


@pytest.mark.slow
@pytest.mark.parametrize(
    "more", [{}, {"nonlinear": True, "when_empty": "hold"}, {"acknowledge": True}]
)
def test_a_perfect_sensor_link_gives_the_plain_envs_costs(more):
    plain, linked = (
        ncs_gym.evaluate(
            list(CONTROLLERS), make(sequence_length=6, **more, **link), 5, per_episode=True
        )
        for link in ({}, {"sensor_network": [1.0]})
    )
    for name in CONTROLLERS:
        assert_allclose(linked[name].costs, plain[name].costs, rtol=1e-5)
    assert linked.floor == plain.floor


@pytest.mark.slow
@pytest.mark.parametrize(("loss", "floor"), [(0, 357.215), (0.5, 363.515)])
def test_the_floor_in_closed_form_and_over_seeded_arrivals(loss, floor):
    network = {"delays": "A", "loss": loss}
    assert theory.cost_floor(task(sensor_network=network)) == pytest.approx(floor, rel=1e-5)
    sampled = theory.cost_floor(task(sensor_network=network, sensor_noise_std=1e-9))
    assert sampled == pytest.approx(floor, rel=3e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sensor", "acknowledged", "unacknowledged"),
    [({"sensor_network": "A"}, 406, 425), (REMOTE, 415, 530)],
)
def test_the_reference_costs(sensor, acknowledged, unacknowledged):
    report = ncs_gym.evaluate(["vci", "optimal-finite"], make(acknowledge=True, **sensor), 3000)
    assert report["vci"].mean_cost == pytest.approx(acknowledged, abs=7)
    assert 0.985 < report["optimal-finite"].ratio_to_floor < 1.02
    blind = ncs_gym.evaluate("vci", make(**sensor), 3000)["vci"]
    assert blind.mean_cost == pytest.approx(unacknowledged, abs=9)


@pytest.mark.parametrize("arrivals", [0.35, 0.37])
def test_below_the_critical_arrival_rate_no_controller_holds_the_plant(arrivals):
    plant = {"A": [[1.25, 1, 0], [0, 0.9, 7], [0, 0, 0.6]], "B": np.eye(3), "C": [[1, 0, 2]]}
    links = {"network": [1.0], "sensor_network": {"delays": [1], "loss": 1 - arrivals}}
    env = make(LINEAR, **plant, **links, sequence_length=1, max_episode_steps=20)
    analysis = exact("vci", env)
    for report in (analysis, ncs_gym.evaluate("vci", env, 5)):
        assert says(report, wording.HOPELESS_SENSOR) == (arrivals < 0.36)
    assert analysis["vci"].stable is (False if arrivals < 0.36 else None)


def test_analyze_gives_no_figure_that_ignores_the_link():
    analysis = exact(["vci", "cs"], **REMOTE)
    assert analysis["vci"].cells() == ["-", "not known: use evaluate", "-", "-", "-", "-"]
    assert analysis["cs"].expected_cost == pytest.approx(227.420, rel=1e-5)
    assert not analysis.exact


def test_a_learner_behind_the_wrapper_sees_what_the_controllers_see():
    env = wrappers.residual(wrappers.estimated_state(make(**REMOTE)))
    assert env.observation_space == make().observation_space
    zero, cost = ncs_gym.FunctionPolicy(lambda _: np.zeros(11)), rollout(make(**REMOTE)).cost
    assert rollout(env, zero).cost == pytest.approx(cost, rel=1e-5)
    assert rollout(make(**REMOTE), wrappers.for_plain_env(zero, env)).cost == pytest.approx(
        cost, rel=1e-5
    )


def test_the_shaped_reward_uses_the_true_state():
    packets = ncs_gym.FunctionPolicy(lambda _: np.full(11, 0.1))
    rewards = (
        rollout(wrappers.shaped_reward(make(**link)), packets).rewards for link in ({}, REMOTE)
    )
    assert_allclose(*rewards, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: wrappers.estimated_state(make()), "nothing to estimate"),
        (lambda: wrappers.expected_inputs(make(**REMOTE)), "estimated_state first"),
        (lambda: wrappers.residual(make(when_empty="hold")), "unless the actuator holds"),
        (lambda: exact({"gain": np.zeros((11, 59))}, **REMOTE), "sensor link"),
        (
            lambda: ncs_gym.evaluate(ncs_gym.make_policy("vci", make()), make(**REMOTE)),
            "C was None",
        ),
        (
            lambda: ncs_gym.evaluate(ncs_gym.make_policy("ol", make(when_empty="hold"))),
            "when_empty",
        ),
    ],
)
def test_what_is_not_supported_is_refused_by_name(call, message):
    with pytest.raises(ncs_gym.InputError, match=message):
        call()
