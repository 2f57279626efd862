"""An agent is scored inside its own wrappers. VCI in disguise must score exactly 1."""

import functools
import gc

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers as stock
from gymnasium.spaces import Box
from helpers import LINEAR, make, rollout
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import ncs_gym
from ncs_gym import FunctionPolicy, wording, wrappers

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


@pytest.mark.slow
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
    assert report.notes[0] == f"late {wording.IN_WRAPPERS(wrappers='DelayObservation')}"


def statistics(env):
    names = ("obs_rms", "return_rms")
    moments = [running for name in names for running in env.get_attr(name)]
    return env.get_attr("update_running_mean"), [
        (type(running), running.count, np.sum(running.mean)) for running in moments
    ]


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_every_normaliser_is_frozen_and_left_as_it_was(mode):
    def normalised(env):
        env = stock.NormalizeObservation(env)
        env.obs_rms.mean[:], env.obs_rms.var[:] = 0.5, 4.0
        return stock.NormalizeReward(env)

    env = gym.make_vec(ENV, 2, mode, wrappers=[normalised])
    before = statistics(env)
    assert_is_vci(lambda observation: vci(2 * observation + 0.5), env)
    assert statistics(env) == before
    with pytest.raises(ncs_gym.InputError, match="NaN"):
        ncs_gym.evaluate(lambda _: np.full(11, np.nan), env, 2)
    assert statistics(env) == before
    env.close()


@pytest.mark.parametrize(
    "build",
    [
        lambda: quartered(make(initial_spread=0.1)),
        lambda: wrappers.networked(gym.make("Pendulum-v1")),
    ],
)
def test_training_does_not_go_on_with_the_evaluations_seeds(build):
    used, twin = build(), build()
    for env in (used, twin):
        env.reset(seed=9)
    ncs_gym.evaluate(lambda _: np.zeros(11), used, 1)
    assert_array_equal(used.reset()[0], twin.reset()[0])
    ages = [[env.step(np.zeros(11))[4]["age"] for _ in range(20)] for env in (used, twin)]
    assert ages[0] == ages[1]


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
    monkeypatch.setattr("ncs_gym.reports.progress._LOG_SECONDS", 0)
    ncs_gym.evaluate(vci, quartered(make()), 2)
    assert capsys.readouterr().err.split() == ["evaluate:", "50%", "evaluate:", "100%"]


def test_a_function_gives_a_batch_of_envs_which_are_closed_afterwards():
    class Closing(stock.FrameStackObservation):
        def close(self):
            closed.append(self)

    def agent(observations):
        sizes.add(len(observations))
        return vci(observations[:, -1])

    sizes, closed = set(), []
    assert_is_vci(FunctionPolicy(agent, batched=True), lambda: Closing(make(), 2), 40)
    assert max(sizes) == len(set(closed)) == 32
    one = quartered(make())
    assert_is_vci(lambda observation: 4 * vci(observation), lambda: one)
    assert_is_vci(vci, make)


def low_pass(env):
    """Its state lives in a closure, and outlasts a reset."""
    state = [0.0]

    def smooth(observation):
        state[0] = 0.2 * state[0] + 0.8 * observation
        return state[0]

    return stock.TransformObservation(env, smooth, None)


class Noisy(gym.Wrapper):
    """Has a generator of its own, and takes the reset's seed for it."""

    def reset(self, *, seed=None, options=None):
        self.generator = np.random.default_rng(seed)
        return self.env.reset(seed=seed, options=options)

    def step(self, action):
        return self.env.step(action + self.generator.normal(0, 0.01, np.shape(action)))


class Wearing(gym.ActionWrapper):
    """Weakens with every step and reset that it has ever seen."""

    strength = 1.0

    def reset(self, **given):
        self.strength *= 0.99
        return super().reset(**given)

    def action(self, action):
        self.strength *= 0.999
        return self.strength * action


PER_EPISODE = [
    Noisy,
    Repeat,
    stock.ClipAction,
    stock.NormalizeReward,
    stock.RecordEpisodeStatistics,
    functools.partial(stock.DelayObservation, delay=2),
    functools.partial(stock.StickyAction, repeat_action_probability=0.3),
]
BASES = {
    "ours": functools.partial(make, max_episode_steps=12),
    "networked": lambda: wrappers.networked(
        gym.make("Pendulum-v1", max_episode_steps=12), [0.5] * 2
    ),
}


def by_hand(agent, base, stack, episodes, seed):
    counted = stock.RecordEpisodeStatistics(BASES[base](), episodes, stats_key="beneath")
    env = functools.reduce(lambda inner, wrap: wrap(inner), stack, counted)
    for episode in range(episodes):
        observation, over = env.reset(seed=seed * 2**32 + episode)[0], False
        while not over:
            observation, _, *endings, _ = env.step(agent(observation))
            over = any(endings)
    return np.negative(counted.return_queue)


@pytest.mark.slow
@settings(max_examples=60)
@given(
    st.sampled_from(list(BASES)),
    st.sampled_from(["single", "function", "sync"]),
    st.lists(st.sampled_from([*PER_EPISODE, low_pass, Wearing]), max_size=4, unique=True),
    st.integers(1, 40),
    st.integers(0, 2),
)
def test_evaluate_equals_a_loop_by_hand(base, form, stack, episodes, seed):
    def agent(observation):
        return np.tanh(np.linspace(1, 2, 11) * observation[:3].sum()).astype(np.float32)

    def build():
        return functools.reduce(lambda inner, wrap: wrap(inner), stack, BASES[base]())

    if form != "single":  # several envs share no memory from one episode to the next
        stack = [wrap for wrap in stack if wrap in PER_EPISODE]
    env = {"single": build(), "function": build, "sync": gym.vector.SyncVectorEnv([build] * 3)}[
        form
    ]
    report = ncs_gym.evaluate(agent, env, episodes, seed, per_episode=True)
    assert_allclose(report["agent"].costs, by_hand(agent, base, stack, episodes, seed), rtol=1e-6)


def test_a_worker_survives_a_network_of_a_local_class():
    class Constant:
        delay_law = np.array([0.0, 1.0])

        def start(self, uniforms):
            return uniforms

        def step(self, state, uniforms):
            return np.ones(len(uniforms)), state

    def build():
        gc.freeze()
        return quartered(make(network=Constant()))

    env = gym.vector.AsyncVectorEnv([build] * 2)
    gc.unfreeze()
    plain = make(network=[0, 1])
    policy = ncs_gym.make_policy("vci", plain)
    report = ncs_gym.evaluate(lambda seen: 4 * policy.predict(seen)[0], env, 3)
    env.close()
    wanted = ncs_gym.evaluate("vci", plain, 3)["vci"].mean_cost
    assert report.results[0].mean_cost == pytest.approx(wanted)


@pytest.mark.parametrize("single", [True, False])
def test_an_agent_under_numpy_to_torch_gets_tensors(single):
    torch = pytest.importorskip("torch")
    pytest.importorskip("array_api_compat")
    env = stock.NumpyToTorch(make()) if single else stock.vector.NumpyToTorch(gym.make_vec(ENV, 2))
    assert_is_vci(lambda observation: torch.tensor(VCI.gain).float().mv(observation), env)


def test_a_recorder_sees_the_episodes_and_nothing_else():
    class Recorder(gym.Wrapper):
        def reset(self, **given):
            lengths.append(0)
            return super().reset(**given)

        def step(self, action):
            lengths[-1] += 1
            return super().step(action)

    lengths = []
    ncs_gym.evaluate(vci, Recorder(make()), 9)
    assert lengths == [150] * 9


def test_a_chunk_on_its_side_is_refused_as_step_refuses_it():
    env = wrappers.networked(make(LINEAR, A=np.eye(2) / 2, B=np.eye(2), sequence_length=1), [1], 3)
    chunk = np.arange(6.0).reshape(3, 2) / 10
    flat, rows = (
        ncs_gym.evaluate(lambda _, c=c: c, env, 1).results[0] for c in (chunk.ravel(), chunk)
    )
    assert flat.mean_cost == rows.mean_cost
    with pytest.raises(ncs_gym.InputError, match="must have shape"):
        ncs_gym.evaluate(lambda _: chunk.T, env, 1)


class ShortSeeds(gym.Wrapper):
    def reset(self, *, seed=None, options=None):
        np.random.RandomState(seed)  # as dm_control does
        return super().reset(seed=seed, options=options)


def test_an_env_that_takes_only_32_bit_seeds_gets_other_episodes_for_each_seed():
    plant = stock.PassiveEnvChecker(ShortSeeds(gym.make("Pendulum-v1", max_episode_steps=5)))
    env, costs = wrappers.networked(plant), []
    for seed in (0, 1, 2, 1):
        report = ncs_gym.evaluate(lambda _: np.zeros(11), env, 2, seed, per_episode=True)
        costs += report.results[0].costs.tolist()
    assert (len(set(costs)), costs[2:4]) == (6, costs[6:])
    with pytest.warns(UserWarning, match="misses"):
        assert ncs_gym.fit_model(plant, steps=500).B[2, 0] == pytest.approx(0.15, rel=0.05)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda env: ncs_gym.train("ppo", "unused", env), "Train on it with any RL library"),
        (lambda env: ncs_gym.analyze("vci", env), "behind networked has none"),
        (lambda env: ncs_gym.evaluate("vci", env, settings={"network": "B"}), "to gym.make"),
    ],
)
def test_an_env_behind_networked_is_not_told_to_go_there(call, message):
    with pytest.raises(ncs_gym.InputError, match=message):
        call(wrappers.networked(gym.make("Pendulum-v1")))


def test_a_viewer_alone_is_not_bypassed():
    pytest.importorskip("PIL")
    env = stock.RenderCollection(make(render_mode="rgb_array", max_episode_steps=3))
    ncs_gym.evaluate(vci, env, 2)
    assert len(env.render()) == 4


def test_settings_cannot_reach_an_env_that_is_being_filmed():
    """The agent would play in it as it is, and VCI with the settings."""
    env = gym.wrappers.RenderCollection(make(render_mode="rgb_array", max_episode_steps=2))
    with pytest.raises(ncs_gym.InputError, match="being filmed"):
        ncs_gym.evaluate(lambda _: np.zeros(11), env, 1, settings={"noise_std": 0.1})
