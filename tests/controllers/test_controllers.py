import gymnasium as gym
import numpy as np
import pytest
from helpers import LINEAR, fixed_delay, make, rollout, task
from numpy.testing import assert_allclose, assert_array_equal

import ncs_gym
from ncs_gym.controllers import CONTROLLERS
from ncs_gym.controllers.age_filter import AgeAwareController
from ncs_gym.theory import age_transitions, finite_horizon_gains, stationary_age_law


@pytest.mark.parametrize(("name", "cost"), [("vci", 212.356), ("ol", 178.356), ("cs", 129.853)])
def test_the_papers_example_run(name, cost):
    run = ncs_gym.paper_example_run()
    if name == "cs":
        run["delays"][:] = 0
    assert rollout(make(), name, options=run).cost == pytest.approx(cost, rel=1e-5)


@pytest.mark.parametrize("name", ["vci", "ol", "vci-filter", "pc", "optimal"])
def test_with_zero_delay_every_controller_is_lqr(name):
    env = make(network=[1.0])
    assert_allclose(rollout(env, name).inputs, rollout(env, "cs").inputs, atol=1e-4)


def papers_vci(pendulum, observation, gain, age_law_at):
    """The definition, entry by entry. `age_law_at(m)` is the law of the age at step k + m."""
    S, A, B = pendulum.sequence_length, pendulum.plant.A, pendulum.plant.B[:, 0]
    x, sent = observation[:4].astype(float), 20.0 * observation[4:]
    older = np.split(sent, np.cumsum(np.arange(S - 1, 1, -1)))
    packet = []
    for m in range(S):
        packet.append(-gain @ x)
        candidates = [
            packet[m],
            *(older[i][m] for i in range(S - 1 - m)),
            pendulum.default_input[0],
        ]
        weights = age_law_at(m)[m:]
        x = A @ x + B * (weights @ candidates / weights.sum())
    return np.array(packet) / 20


@pytest.mark.parametrize(
    "settings", [{}, {"network": {"delays": "B", "loss": 0.2}, "default_input": 0.4}]
)
def test_vci_and_its_filter_follow_the_definition(settings):
    env, gain = make(acknowledge=True, **settings), np.array([-5.0, -4, 25, 5])
    pendulum = env.unwrapped.task
    law = pendulum.network.delay_law
    plain, filtered = (ncs_gym.make_policy(name, env, gain=gain) for name in ("vci", "vci-filter"))
    for observation in rollout(env).observations[::25]:
        expected = papers_vci(
            pendulum, observation[:-1], gain, lambda m: stationary_age_law(law, 11)
        )
        assert_allclose(plain.predict(observation)[0], expected, atol=1e-6)
        ahead = [
            np.linalg.matrix_power(age_transitions(law, 11), m + 1)[int(observation[-1])]
            for m in range(11)
        ]
        expected = papers_vci(pendulum, observation[:-1], gain, ahead.__getitem__)
        assert_allclose(filtered.predict(observation)[0], expected, atol=1e-6)


def test_cocpn_open_loop_sequence(cocpn):
    case = cocpn["open_loop_sequence"]
    env = make(
        LINEAR, A=case["A"], B=case["B"], sequence_length=10, max_input=1, initial_state=case["x0"]
    )
    packet = ncs_gym.make_policy("ol", env, gain=-np.array(case["L"])).predict(env.reset()[0])[0]
    assert_allclose(packet.reshape(10, 2), case["expected"]["U"], rtol=1e-5)


@pytest.mark.parametrize("tau_max", [6, 10])
def test_under_pc_the_inputs_do_not_depend_on_the_delays(tau_max):
    env, rng = make(), np.random.default_rng(0)
    scripts = [[0] * 150, [tau_max] * 150, rng.integers(0, tau_max + 1, 150)]
    first, *others = (rollout(env, "pc", options={"delays": d}, tau_max=tau_max) for d in scripts)
    assert np.abs(first.inputs).max() > 1
    for other in others:
        assert_array_equal(other.inputs, first.inputs)


def test_on_a_fixed_delay_the_predictors_agree():
    env = make(network=fixed_delay(4))
    for name in ("pc", "optimal", "vci-filter"):
        assert_allclose(rollout(env, name).inputs, rollout(env, "vci").inputs, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", CONTROLLERS)
def test_a_batch_equals_its_rows_and_episode_start_forgets(name):
    env = make()
    policy = ncs_gym.make_policy(name, gym.make_vec("NetworkedPendulum-v0", 2))
    first, second = (rollout(env, name, seed) for seed in (0, 1))
    # The second row begins a new episode at step 10.
    rows = [
        np.concatenate([part(first)[:10], part(second)[:20]])
        for part in (lambda e: e.observations, lambda e: e.actions)
    ]
    state = None
    for k in range(30):
        observations = np.array([first.observations[k], rows[0][k]])
        actions, state = policy.predict(observations, state, np.array([k == 0, k in (0, 10)]))
        assert actions.dtype == np.float32
        assert_allclose(actions, [first.actions[k], rows[1][k]], atol=1e-6)


def beliefs(env_id="NetworkedPendulum-v0", assume=None, **settings):
    """For each step: the belief in the previous age, the true one, and the gap between inputs."""
    env = gym.make_vec(env_id, 40, **settings)
    policy, state = ncs_gym.make_policy("vci-filter", env, assume=assume), None
    observations, rows = env.reset(seed=0)[0], []
    actions, state = policy.predict(observations, state)
    for _ in range(100):
        due = 4 + np.cumsum([0, *range(10, 1, -1)])
        candidates = 20 * np.column_stack([actions[:, 0], observations[:, due], np.zeros(40)])
        observations, *_, info = env.step(actions)
        actions, state = policy.predict(observations, state)
        assert np.isfinite(actions).all()
        gaps = np.sort(np.abs(candidates - info["applied_input"][:, None]))[:, 1]
        rows.append((state[0], info["age"], gaps))
    return map(np.concatenate, zip(*rows, strict=True))


@pytest.mark.parametrize(
    "settings",
    [{}, {"network": "B"}, {"noise_std": 0.0}, {"nonlinear": True}, {"assume": {"network": "B"}}],
)
def test_the_filter_names_the_previous_age(settings):
    belief, ages, gaps = beliefs(**settings)
    distinct = gaps > 1e-3
    assert distinct.sum() > 500
    assert (belief.argmax(axis=1) == ages)[distinct].mean() >= 0.99


@pytest.mark.parametrize(
    "settings",
    [
        {"noise_std": 0.0, "initial_state": 0.0},
        {"assume": {"network": [1.0]}},
        {"assume": {"pole_mass": 0.3, "noise_std": 0.0}},
    ],
)
def test_the_filter_stays_a_law_with_equal_candidates_or_a_wrong_model(settings):
    belief, *_ = beliefs(**settings)
    assert_allclose(belief.sum(axis=1), 1)


@pytest.mark.slow
@pytest.mark.parametrize("network", ["A", "B"])
def test_the_optimal_controllers_in_the_real_env(network):
    names = ["optimal", "optimal-finite", "vci-filter"]
    report = ncs_gym.evaluate(names, settings={"network": network}, episodes=4000, per_episode=True)
    assert report["optimal"].ratio_interval[1] < 1
    assert report["vci-filter"].ratio_to_vci <= 1
    assert report["optimal-finite"].failure_rate == 0
    # VCI's exact cost serves as a control variate: it takes out most of the sampling error.
    exact_vci = ncs_gym.analyze("vci", settings={"network": network}, packet_lengths=False)["vci"]
    cost = (
        exact_vci.expected_cost + (report["optimal-finite"].costs - report.reference_costs).mean()
    )
    assert cost == pytest.approx(report.floor, rel=0.01)


def test_without_its_guard_the_finite_horizon_optimum_crashes_at_the_end():
    unguarded = AgeAwareController(task(), finite_horizon_gains(task()))
    assert 0.03 < ncs_gym.evaluate({"unguarded": unguarded})["unguarded"].failure_rate < 0.07


def test_a_controller_can_be_given_a_wrong_model():
    observation = rollout(make()).observations[20]
    misled = ncs_gym.make_policy("vci", make(), assume={"network": "B", "pole_mass": 0.3})
    other = ncs_gym.make_policy("vci", make(network="B", pole_mass=0.3))
    assert_array_equal(misled.predict(observation)[0], other.predict(observation)[0])
    assert not np.allclose(misled.gain, ncs_gym.make_policy("vci", task()).gain)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("vic", {}, "Did you mean 'vci'"),
        ("vci", {"gain": [1, 2]}, r"gain must have shape \(1, 4\)"),
        ("vci", {"gian": 1}, "Did you mean 'gain'"),
        ("pc", {"tau_max": -1}, "tau_max"),
        ("vci", {"assume": {"sequence_length": 5}}, "not the sizes"),
        (ncs_gym.make_policy("vci", task(max_force=8)), {}, "max_input was .8.0., and is .20.0."),
        (3, {}, "predict method or be a function"),
    ],
)
def test_bad_policies_name_their_cause(name, options, message):
    with pytest.raises(ncs_gym.InputError, match=message):
        ncs_gym.make_policy(name, make(), **options)


@pytest.mark.parametrize("warm_start", [False, True])
def test_pc_predicts_through_the_inputs_as_the_limit_cuts_them(warm_start):
    env = make(network=fixed_delay(4), noise_std=0.0, max_force=3.0, warm_start=warm_start)
    episode = rollout(env, "pc")
    # Without noise the prediction is exact, so what acts is the clipped feedback on the true state.
    wanted = -episode.observations[4:-1, :4] @ env.unwrapped.task.lqr_gain[0]
    assert np.abs(wanted).max() > 3.5
    assert_allclose(episode.inputs[4:], wanted.clip(-3, 3), atol=1e-3)


def test_the_filter_weighs_the_packet_as_the_limit_cuts_it():
    env = make(network=[0.5, 0.5], max_force=3.0, noise_std=0.0)
    policy, state = ncs_gym.make_policy("vci-filter", env), None
    observation, _ = env.reset(options={"delays": [0] * 150})
    action, state = policy.predict(observation, state)
    assert abs(action[0]) == 1
    assert state[3][0, 0, 0] == env.step(action)[4]["applied_input"]
