"""An agent is scored inside its own wrappers. VCI in disguise must score exactly 1."""

import functools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers as stock
from gymnasium.spaces import Box
from helpers import make, rollout
from numpy.testing import assert_allclose, assert_array_equal

import ncs_gym
from ncs_gym import FunctionPolicy, wrappers
from ncs_gym.envs.stack import visit

ENV = "ncs_gym:NetworkedPendulum-v0"
VCI = ncs_gym.make_policy("vci", make())


def vci(observations):
    return VCI.predict(observations)[0]


def quartered(env):
    return stock.TransformAction(env, lambda action: action / 4, Box(-4, 4, (11,)))


class Repeat(gym.Wrapper):
    """Acts twice, and hides the costs."""

    def step(self, action):
        self.env.step(action)
        observation, _, *endings, _ = self.env.step(action)
        return observation, 0.0, *endings, {}


def assert_is_vci(agent, env, episodes=5):
    report = ncs_gym.evaluate({"agent": agent, "vci": "vci"}, env, episodes, 3, per_episode=True)
    plain = ncs_gym.evaluate("vci", ENV, episodes, 3, per_episode=True)
    assert_array_equal(report["vci"].costs, plain["vci"].costs)
    assert_allclose(report["agent"].costs, plain["vci"].costs, rtol=1e-4)
    assert f"{report['agent'].ratio_to_vci:.3f}" == "1.000"


DISGUISES = {
    "action": (quartered, lambda o: 4 * vci(o).astype(float)),
    "frames": (lambda env: stock.FrameStackObservation(env, 3), lambda o: vci(o[-1])),
    "reward": (lambda env: stock.NormalizeReward(wrappers.residual(env)), lambda _: np.zeros(11)),
    "dict": (lambda env: stock.TimeAwareObservation(env, flatten=False), lambda o: vci(o["obs"])),
}


@pytest.mark.parametrize("mode", [None, "sync", "async"])
@pytest.mark.parametrize("disguise", DISGUISES)
def test_vci_in_disguise_scores_one(disguise, mode):
    wrap, agent = DISGUISES[disguise]
    env = wrap(make()) if mode is None else gym.make_vec(ENV, 2, mode, wrappers=[wrap])
    assert_is_vci(agent, env)
    env.close()


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
def test_crashes_count_once_in_every_autoreset_mode(mode):
    def too_weak(observations):
        return 0.3 * vci(observations)

    env = gym.make_vec(ENV, 4, autoreset_mode=mode, initial_spread=0.2)
    timed = wrappers.time_aware(env)
    inside = ncs_gym.evaluate(lambda o: too_weak(o[:59]), timed, 10, per_episode=True).results[0]
    plain = ncs_gym.evaluate(too_weak, env, 10, per_episode=True).results[0]
    assert inside.failure_rate == plain.failure_rate > 0
    assert_allclose(inside.costs, plain.costs, rtol=1e-5)


def test_the_cost_is_that_of_every_step_beneath_the_wrappers():
    report = ncs_gym.evaluate(vci, Repeat(make()), 2, per_episode=True)
    for seed, cost in enumerate(report.results[0].costs):
        counted = stock.RecordEpisodeStatistics(make())
        env, over = Repeat(counted), False
        observation, _ = env.reset(seed=seed)
        while not over:
            observation, _, _, over, _ = env.step(vci(observation))
        assert cost == pytest.approx(-counted.return_queue[0])


def test_a_controller_object_meets_the_wrappers_and_its_name_does_not():
    env = stock.DelayObservation(make(), 8)
    report = ncs_gym.evaluate({"late": VCI, "vci": "vci"}, env, 1)
    assert report["late"].mean_cost == pytest.approx(rollout(env, VCI).cost)
    assert report["late"].ratio_to_vci > 10
    assert "late runs inside DelayObservation" in report.notes[0]


def statistics(layer):
    moments = getattr(layer, "obs_rms", None) or getattr(layer, "return_rms", None)
    return moments and (layer.update_running_mean, moments.count, np.sum(moments.mean))


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_every_normaliser_is_frozen_and_left_as_it_was(mode):
    def normalised(env):
        env = stock.NormalizeObservation(env)
        env.obs_rms.mean[:], env.obs_rms.var[:] = 0.5, 4.0
        return stock.NormalizeReward(env)

    env = gym.make_vec(ENV, 2, mode, wrappers=[normalised])
    before = visit(env, statistics)
    assert [len(own) for own in before] == [2, 2]
    assert_is_vci(lambda observation: vci(2 * observation + 0.5), env)
    assert visit(env, statistics) == before
    with pytest.raises(ncs_gym.InputError, match="NaN"):
        ncs_gym.evaluate(lambda _: np.full(11, np.nan), env, 2)
    assert visit(env, statistics) == before
    env.close()


def test_training_does_not_go_on_with_the_evaluations_seeds():
    used, twin = (quartered(make(initial_spread=0.1)) for _ in range(2))
    for env in (used, twin):
        env.reset(seed=9)
    ncs_gym.evaluate(vci, used, 1)
    twin.reset()
    assert_array_equal(used.reset()[0], twin.reset()[0])


class Meddling(gym.Wrapper):
    def __init__(self, env, **forced):
        super().__init__(env)
        self.forced = forced

    def reset(self, **given):
        return self.env.reset(**given | self.forced)


class Impatient(gym.Wrapper):
    def step(self, action):
        observation, reward, _, truncated, info = self.env.step(action)
        return observation, reward, True, truncated, info


@pytest.mark.parametrize(
    ("env", "message"),
    [
        (lambda: Meddling(make(), seed=5), "changes the seed"),
        (lambda: Meddling(make(), options={"state": [0, 0, 0, 0]}), "reset options"),
        (lambda: Impatient(make()), "after 1 of its 150 steps"),
        (lambda: wrappers.smooth_packets(make()), r"shape \(1, 4\)"),
        (
            lambda: gym.vector.SyncVectorEnv([functools.partial(make, network=n) for n in "AB"]),
            "different keywords",
        ),
    ],
)
def test_a_stack_that_cannot_be_paired_is_refused(env, message):
    with pytest.raises(ncs_gym.InputError, match=message):
        ncs_gym.evaluate(vci, env(), 2)


def test_a_policy_that_carries_its_wrappers_does_not_meet_them_twice():
    env = wrappers.residual(make())
    assert_is_vci(wrappers.for_plain_env(lambda _: np.zeros(11), env), env)


def test_for_plain_env_sees_into_subprocesses_and_takes_names():
    env = gym.make_vec(ENV, 2, "async", wrappers=[wrappers.residual, stock.NormalizeReward])
    zero = FunctionPolicy(lambda batch: np.zeros((len(batch), 11)), batched=True)
    assert_is_vci(wrappers.for_plain_env(zero, env), ENV)
    env.close()
    assert_is_vci(wrappers.for_plain_env("vci", wrappers.shaped_reward(make())), ENV)


@pytest.mark.parametrize(
    "env",
    [
        lambda: stock.TransformAction(make(), lambda action: action / 4, None),
        lambda: stock.DelayObservation(make(), 8),
        lambda: gym.make_vec(ENV, 2, "sync", wrappers=[Impatient]),
        lambda: gym.vector.SyncVectorEnv([make, lambda: wrappers.residual(make())]),
    ],
)
def test_for_plain_env_refuses_what_it_cannot_carry(env):
    with pytest.raises(ncs_gym.InputError, match=r"evaluate\(policy, env\)"):
        wrappers.for_plain_env(vci, env())


def test_a_long_run_shows_its_progress(monkeypatch, capsys):
    monkeypatch.setattr("ncs_gym.evaluation.progress._LOG_SECONDS", 0)
    ncs_gym.evaluate(vci, quartered(make()), 2)
    assert capsys.readouterr().err.split() == ["evaluate:", "50%", "evaluate:", "100%"]


@pytest.mark.parametrize("mode", [None, "sync", "async"])
def test_copies_of_a_small_stack_act_together(mode):
    def agent(observations):
        sizes.add(len(observations))
        return vci(observations[:, -1])

    sizes, wrap = set(), functools.partial(stock.FrameStackObservation, stack_size=2)
    env = wrap(make()) if mode is None else gym.make_vec(ENV, 2, mode, wrappers=[wrap])
    assert_is_vci(FunctionPolicy(agent, batched=True), env, 25)
    assert max(sizes) == 6
    env.close()


def test_copies_that_act_otherwise_are_not_used():
    plain = make()
    peeking = stock.TransformObservation(
        plain, lambda _: plain.unwrapped.loop.observe()[:, 0], None
    )
    assert_is_vci(vci, peeking, 9)
