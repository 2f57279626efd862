"""The twins, and how the findings on an evaluation's episodes are put together."""

import numpy as np
import pytest
from helpers import HOLDING, LINEAR, NONLINEAR, linear_settings, task
from hypothesis import given, settings
from numpy.testing import assert_allclose

import ncs_gym
from ncs_gym.envs.seeds import episode_keys
from ncs_gym.evaluation.rollouts import run_paired
from ncs_gym.loop.tally import Tally
from ncs_gym.survival import judge
from ncs_gym.survival.runs import SMALL_SIGNAL, Runs

MOTOR = {"dynamics": lambda x, u: [u[0] - x[0], 0.2 * (u[0] ** 2 - x[1])], "continuous": True}
MOTOR |= HOLDING | {"dt": 0.1, "network": 1, "initial_state": [1, 0], "noise_cov": [1e-2, 1e-10]}


@settings(max_examples=10)
@given(linear_settings())
def test_a_linear_loop_within_its_limits_is_its_own_linear_twin(keywords):
    _, m = keywords["B"].shape
    keywords |= {"loads": [(2, np.linspace(0.5, 1, m))], "setpoints": [(4, 0.1)], "tracked": [0]}
    keywords |= {"sensor_noise_std": 0.05, "warm_start": False}
    loop = task(LINEAR, **keywords)
    gain = np.full((loop.observation_size, loop.packet_size), 1e-4)
    runs = Runs(
        ncs_gym.FunctionPolicy(lambda seen: seen @ gain, batched=True), loop, 12, episode_keys(0, 3)
    )
    assert_allclose(runs.linear.noisy.levels / SMALL_SIGNAL, runs.noisy.levels, rtol=1e-4)
    assert_allclose(runs.linear.calm.levels / SMALL_SIGNAL, runs.calm.levels, rtol=1e-4)


def test_heat_that_noise_explains_does_not_hide_an_episode_that_runs_away():
    loop = task(NONLINEAR, **MOTOR)
    policy = ncs_gym.make_policy("repeat", loop)
    outcome = run_paired({"it": policy}, loop, 150, 10, first_seed=0, watched=10)["it"]
    assert outcome.judge.losses(horizon=10, first_seed=0).runaways >= 5, "too short for a twin"
    assert outcome.judge.losses(horizon=150, first_seed=0).runaways == 0
    later = Tally(loop, batch=2, horizon=150)
    later.last_states[0, 1] = 1e4
    outcome.judge.add(later)
    assert outcome.judge.losses(horizon=150, first_seed=0).runaways == 1


def test_a_fault_in_the_judge_is_not_blamed_on_the_policy(monkeypatch):
    monkeypatch.setattr(judge, "judge_settling", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        ncs_gym.evaluate("repeat", NONLINEAR, 1, settings=MOTOR)
