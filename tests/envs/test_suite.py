"""Every id goes through the same checks, so a new task is covered by being listed."""

import copy
import json
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from helpers import ALL_IDS, ROOT, make, rollout, says
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import ncs_gym
from ncs_gym import wording
from ncs_gym.envs.registry import RETIRED, SUITE

NEW = [name for name, settings in SUITE.items() if "crash_cost" in settings]


@pytest.fixture(params=ALL_IDS)
def env_id(request):
    return request.param


def test_these_are_all_the_ids():
    ours = [name for name, spec in gym.registry.items() if "ncs_gym" in str(spec.entry_point)]
    assert sorted(ours) == sorted(ALL_IDS)
    assert (len(SUITE), len(NEW), len(RETIRED)) == (8, 5, 2)


def test_gymnasiums_checker_passes_without_a_warning(env_id):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", ".*is out of date")
        check_env(make(env_id).unwrapped)


def test_golden_trajectory(env_id):
    golden = json.loads((ROOT / "tests/data/golden.json").read_text())[env_id]
    episode = rollout(make(env_id), "ol", seed=7)
    assert episode.ages.tolist() == golden["ages"]
    assert_allclose(episode.observations[::30, :2], golden["states"], rtol=1e-4, atol=1e-6)
    assert episode.cost == pytest.approx(golden["cost"], rel=1e-6)


def test_the_spec_survives_json(env_id):
    env = make(env_id, sequence_length=7)
    assert rollout(gym.make(EnvSpec.from_json(env.spec.to_json()))).cost == rollout(env).cost


def test_a_used_and_a_fresh_env_agree_for_whole_episodes(env_id):
    used, fresh = make(env_id), make(env_id)
    used.reset(seed=5, options={"delays": [2] * 150})
    for _ in range(7):
        used.step(used.action_space.sample())
    for seed in (2**63 + 1, None):
        assert_array_equal(
            rollout(used, seed=seed).observations, rollout(fresh, seed=seed).observations
        )
    assert rollout(used, seed=1).cost != rollout(used, seed=2).cost


@pytest.mark.slow
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copied_env_goes_on_mid_episode(env_id, clone):
    env = make(env_id)
    actions = rollout(env, seed=3).actions
    env.reset(seed=3)
    for action in actions[:20]:
        env.step(action)
    twin = clone(env)
    for action in actions[20:]:
        ours, theirs = env.step(action), twin.step(action)
        assert_array_equal(ours[0], theirs[0])
        assert_equal(ours[1:], theirs[1:])
    assert_array_equal(rollout(env, seed=None).rewards, rollout(twin, seed=None).rewards)


@pytest.mark.slow
def test_the_harness_and_the_batch_play_the_envs_episodes(env_id):
    episodes = [rollout(make(env_id), seed=seed) for seed in (0, 1)]
    report = ncs_gym.evaluate("vci", env_id, 2, per_episode=True)
    assert_allclose(report["vci"].costs, [episode.cost for episode in episodes], rtol=1e-5)
    assert all(seen in make(env_id).observation_space for seen in episodes[0].observations[::10])
    batch = gym.make_vec(env_id, 2)
    batch.reset(seed=0)
    for step in range(20):
        seen = batch.step(np.array([episode.actions[step] for episode in episodes]))[0]
    assert_allclose(seen, [episode.observations[20] for episode in episodes], rtol=1e-5, atol=1e-7)


def gives_up(env):
    """VCI, until the pole is far over."""
    vci = ncs_gym.make_policy("vci", env)

    class Quitter:
        def predict(self, observations, state=None, episode_start=None, deterministic=True):
            memory, over = state or (None, False)
            actions, memory = vci.predict(observations, memory, episode_start)
            over = over | (np.abs(observations[:, 1 if env.unwrapped.task.sensor else 2]) > 0.7)
            return actions * ~over[:, None], (memory, over)

    return Quitter()


@pytest.mark.slow
@pytest.mark.parametrize("name", NEW)
def test_giving_up_never_pays_on_the_new_tasks(name):
    env = make(name)
    task = env.unwrapped.task
    weighed = task.Q.diagonal() > 0
    dearest = (
        task.Q.diagonal()[weighed] @ task.state_limit[weighed] ** 2
        + task.R.item() * task.max_input.item() ** 2
    )
    assert 150 * task.dt * dearest < task.crash_cost
    report = ncs_gym.evaluate(gives_up(env), env, 1000, per_episode=True)
    assert report.results[0].ratio_to_vci >= 1
    assert "cheaper than going on" not in str(report)


@pytest.mark.parametrize("name", RETIRED)
def test_where_giving_up_pays_evaluate_warns(name):
    report = ncs_gym.evaluate(gives_up(make(name)), name, 2000)
    assert report.results[0].ratio_to_vci < 1
    assert says(report, wording.GIVING_UP_PAYS)


def test_a_policy_that_counts_steps_warns_of_another_horizon():
    timed = ROOT / "baselines/trained/NetworkedPendulum-v0/ars-timed"
    for policy in (timed, ncs_gym.make_policy("optimal-finite", make())):
        with pytest.warns(UserWarning, match="episode of 150, and runs here for 300"):
            report = ncs_gym.evaluate(policy, make(max_episode_steps=300), 2)
        assert says(report, wording.OTHER_HORIZON)
        assert "counts the steps" not in str(ncs_gym.evaluate(policy, make(), 2))
    assert "counts" not in str(ncs_gym.evaluate("optimal-finite", make(max_episode_steps=300), 2))
