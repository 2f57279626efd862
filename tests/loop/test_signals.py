"""Set-points, loads and uneven limits, against loops written by hand."""

import control
import gymnasium as gym
import numpy as np
import pytest
from helpers import HOLDING, LAG, LINEAR, NONLINEAR, make, rollout, task
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ncs_gym
from ncs_gym import InputError

PI = control.tf([1, 0.8], [1, 0])


@pytest.mark.parametrize(
    ("settings", "cost", "peak"),
    [
        ({"network": 0}, 0.70612, 1.0516),
        ({"network": 4}, 1.54626, 1.1818),
        ({"network": 4, "loads": [(80, -0.3)]}, 2.19085, 1.1818),
        (
            {"network": 4, "setpoints": [(10, 1), (80, 0)], "min_input": -0.1, "max_input": 0.9},
            2.87735,
            1.2698,
        ),
    ],
)
def test_the_reference_values(settings, cost, peak):
    env = make(LINEAR, **LAG | HOLDING | {"setpoints": [(10, 1.0)]} | settings)
    episode = rollout(env, PI)
    assert episode.cost == pytest.approx(cost, abs=6e-6)
    assert episode.observations[:, 0].max() == pytest.approx(peak, abs=6e-5)
    assert ncs_gym.evaluate({"pi": PI}, env, 2)["pi"].mean_cost == pytest.approx(episode.cost)


def value_at(pairs, step):
    return next((value for start, value in reversed(pairs) if start <= step), np.zeros(2))


@given(st.integers(0, 10**6), st.booleans(), st.booleans())
def test_random_schedules_follow_a_loop_by_hand(seed, dictated, has_sensor):
    rng = np.random.default_rng(seed)
    A = 0.3 * rng.normal(size=(3, 3))
    B, T = rng.normal(size=(3, 2)), rng.normal(size=(2, 3))
    low, high = -rng.uniform(1, 3, 2), rng.uniform(1, 3, 2)
    to_state = np.linalg.solve(np.eye(3) - A, B)

    def schedule(gain):
        steps = np.sort(rng.choice(20, rng.integers(4), replace=False)).tolist()
        return [(step, gain @ rng.uniform(-1, 1, 2)) for step in steps]

    setpoints, loads = schedule(T @ to_state), schedule(np.eye(2))
    plant = {"A": A, "B": B, "Q": [1, 2, 3], "R": [4, 5], "noise_cov": 0, "dt": 0.5}
    links = {"network": 1, "sequence_length": 2, "acknowledge": True}
    if has_sensor:
        links["sensor_network"] = 2
    signals = {"tracked": T, "loads": loads, "setpoints": [] if dictated else setpoints}
    env = make(LINEAR, **plant, **links, **signals, min_input=low, max_input=high)
    seen, _ = env.reset(seed=0, options={"setpoints": setpoints} if dictated else None)
    x, u = np.ones(3), np.zeros(2)
    for step in range(20):
        r = value_at(setpoints, step)
        assert_allclose(seen[-2:], r, rtol=1e-6)
        assert seen in env.observation_space
        packet = rng.uniform(-1.2, 1.2, 4)
        seen, reward, _, _, info = env.step(packet)
        u_r = np.linalg.solve(T @ to_state, r)
        cost = 0.5 * ([1, 2, 3] @ (x - to_state @ u_r) ** 2 + [4, 5] @ (u - u_r) ** 2)
        assert_allclose([-reward, *info["applied_input"]], [cost, *u], rtol=1e-5, atol=1e-6)
        x = A @ x + B @ (u + value_at(loads, step))
        u = np.clip(packet[2:] * np.maximum(-low, high), low, high)
        assert_allclose(info.get("state", seen[:3]), x, atol=1e-4)
        if has_sensor:
            assert seen[-3] == min(step + 1, 2)


def test_dictated_set_points_last_for_one_episode_of_some_envs():
    envs = gym.make_vec(LINEAR, 3, **LAG, setpoints=[(1, 2.0)], max_episode_steps=2)
    envs.reset(seed=0)
    options = {"setpoints": [(0, 5), (2, 6)], "reset_mask": np.array([False, True, False])}
    shown = [envs.reset(options=options)[0][:, -1]]
    shown += [envs.step(np.zeros((3, 11)))[0][:, -1] for _ in range(4)]
    assert np.transpose(shown).tolist() == [[0, 2, 2, 0, 2], [5, 5, 6, 0, 2], [0, 2, 2, 0, 2]]


def target_of(env_id, **settings):
    return task(env_id, **settings).tracking.targets.values[:, -1]


def test_of_several_steady_states_the_cheapest_counts():
    point = target_of(LINEAR, A=0.5, B=[[1, 1]], R=[1, 3], setpoints=[(0, 8)])
    assert_allclose(point, [8, 3, 1])


@pytest.mark.parametrize(
    ("B", "limits", "inputs"),
    [([[0.1, -0.1]], [10, 10], [4, 0]), ([[0.1, 0.1]], [1, 10], [1, 3]), ([[0.1, 0.1]], 1, None)],
)
def test_a_steady_state_within_the_limits_is_found(B, limits, inputs):
    plant = {"A": 0.9, "B": B, "noise_cov": 0, "network": 0, **HOLDING}
    settings = plant | {"min_input": 0, "max_input": limits, "setpoints": [(0, 4)]}
    if inputs is None:
        with pytest.raises(InputError, match="needs the steady input"):
            make(LINEAR, **settings)
        return
    assert_allclose(target_of(LINEAR, **settings), [4, *inputs], atol=1e-9)
    assert rollout(make(LINEAR, **settings)).observations[-1, 0] == pytest.approx(4, abs=1e-4)


def test_a_cooler_has_no_positive_input():
    env = make(LINEAR, **LAG, **HOLDING, min_input=-20, max_input=0, setpoints=[(0, -3)])
    assert rollout(env).inputs[-1] == pytest.approx(-1.5, abs=1e-3)


def test_tracking_another_state_than_the_systems_output_gets_a_warning():
    system = control.ss([[-1, 0], [1, -2]], [[1], [0]], [[0, 10]], 0)
    with pytest.warns(UserWarning, match=r"pass tracked=\[\[0.0, 10.0\]\]"):
        make(LINEAR, system=system, dt=0.1, setpoints=[(0, 1)])


def test_a_nonlinear_plant_has_its_true_steady_state():
    assert_allclose(target_of(NONLINEAR, setpoints=[(0, 2)]), [2, 0, -9.81 * np.sin(2)], atol=1e-5)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_transfer_function_tracks_its_output_in_any_units(unit):
    system = control.tf([unit, 3 * unit], [1, 2, 5])
    point = target_of(LINEAR, system=system, dt=0.001, setpoints=[(0, 0.1 * unit)])
    assert_allclose(point[[0, -1]], [0.1 * unit, 0.5 / 3], rtol=1e-6)


@pytest.mark.parametrize(
    ("env_id", "settings", "message"),
    [
        (LINEAR, LAG | {"setpoints": [(3, 4)], "max_input": 1}, "4 at step 3 needs .* input 2"),
        (LINEAR, LAG | {"setpoints": [(3, -1)], "min_input": 0}, "limits are 0 and 100"),
        (LINEAR, {"setpoints": [(3, 1)], "tracked": [1]}, "has no steady state"),
        (NONLINEAR, {"setpoints": [(3, 1)], "tracked": [1]}, "has no steady state"),
        ("NetworkedPendulum-v0", {"setpoints": [(3, 3)]}, "would end as a crash"),
        (LINEAR, {"setpoints": (10, 1.0)}, "list of pairs"),
        (LINEAR, {"setpoints": {10: 1.0}}, "list of pairs"),
        (LINEAR, {"loads": [(0.5, 1)]}, "not seconds"),
        (LINEAR, {"loads": [(-1, 1)]}, "from 0 on"),
        (LINEAR, {"loads": [(5, 1), (5, 2)]}, "must rise"),
        (LINEAR, {"loads": [(5, [1, 2])]}, "each value in loads must have shape"),
        (LINEAR, {"setpoints": [(5, np.nan)]}, "finite"),
        (LINEAR, {"tracked": [[0, 0]]}, "row of zeros"),
        (LINEAR, {"tracked": [2]}, "tracked=.2. is read as state indices"),
        (LINEAR, {"setpoints": [], "warm_start": True}, "warm_start"),
        (LINEAR, {"min_input": 100}, "below max_input"),
        (LINEAR, {"min_input": 1}, "default_input must lie within"),
    ],
)
def test_refusals(env_id, settings, message):
    with pytest.raises(InputError, match=message):
        make(env_id, **settings)


def test_reset_options_are_checked():
    with pytest.raises(InputError, match=r"make it with setpoints=\[\]"):
        make().reset(options={"setpoints": [(0, 1)]})
    with pytest.raises(InputError, match="needs the steady input"):
        make(LINEAR, **LAG, setpoints=[]).reset(options={"setpoints": [(0, 1000)]})
    for env in (make(), gym.make_vec("NetworkedPendulum-v0", 2)):
        with pytest.warns(UserWarning, match="'goal' is unknown"):
            env.reset(options={"goal": 1})


def test_the_larger_limit_is_the_unit_of_actions():
    env = make(LINEAR, **LAG, **HOLDING, network=0, min_input=-8, max_input=2)
    assert (env.action_space.low, env.action_space.high) == (-1, 0.25)
    env.reset(seed=0)
    assert [env.step([a])[4]["applied_input"] for a in (-2, -0.5, 1)] == [-8, -4, 2]
    rates = ncs_gym.evaluate({"up": lambda _: [0.3], "down": lambda _: [-0.3]}, env, 2).results
    assert [result.saturation_rate for result in rates] == [1, 0]
