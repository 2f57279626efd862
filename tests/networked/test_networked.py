"""Any env over the network, and the controllers for any feedback."""

import functools
import pickle
import runpy

import gymnasium as gym
import numpy as np
import pytest
import scipy.stats
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from helpers import CONGESTED, REMOTE, ROOT, fixed_delay, make, rollout, says, task
from numpy.testing import assert_allclose, assert_array_equal

import ncs_gym
from ncs_gym import wording
from ncs_gym.wrappers import networked

PENDULUM = task()


def lqr(state):
    return -PENDULUM.lqr_gain @ state / 20


def linear(states, actions):
    return states @ PENDULUM.plant.A.T + 20 * actions @ PENDULUM.plant.B.T


class Echo(gym.Env):
    """Observes its last action, pays it as the reward, and ends after `length` steps."""

    observation_space = action_space = gym.spaces.Box(-99, 99, (2,), np.float64)

    def __init__(self, length=99):
        self.length = length

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.acted = []
        return np.zeros(2), {}

    def step(self, action):
        self.acted.append(action[0])
        return action, action[0], len(self.acted) == self.length, False, {}


def foreign(env_id):
    if env_id.endswith("v5"):
        pytest.importorskip("mujoco")
    return gym.make(env_id)


@pytest.mark.parametrize("when_empty", ["default", "hold"])
@pytest.mark.parametrize("name", ["repeat", "ol", "vci", "vci-markov"])
def test_around_our_bare_pendulum_it_is_our_env_and_our_controller(name, when_empty):
    link = {"network": CONGESTED, "when_empty": when_empty, "acknowledge": True}
    ours = make(**link, default_input=0.4, max_episode_steps=40, initial_state=0.02)
    bare = make(network=[1.0], sequence_length=1, max_episode_steps=40, initial_state=0.02)
    wanted, wrapped = rollout(ours, name, 3), networked(bare, **link, default_input=0.02)
    for env, model in ((wrapped, {"model": linear}), (ours, {})):
        episode = rollout(env, name, 3, feedback=lqr, **model)
        assert_array_equal(episode.ages, wanted.ages)
        for part in ("observations", "actions", "inputs", "rewards"):
            assert_allclose(getattr(episode, part), getattr(wanted, part), rtol=1e-4, atol=2e-5)


def test_on_our_own_envs_the_model_is_the_plants_step():
    far = {"initial_state": [0, 0, 0.6, 0], "noise_std": 0.0, "max_force": 50.0}
    episode = rollout(
        make(nonlinear=True, network=fixed_delay(4), **far), feedback=lambda x: 0.4 * lqr(x)
    )
    # With an exact prediction, what acts is the feedback on the true state.
    assert_allclose(episode.inputs[4:], 20 * lqr(episode.observations[4:-1, :4].T)[0], atol=1e-3)
    remote = make(**REMOTE)
    assert rollout(remote, feedback=lqr).cost == pytest.approx(rollout(remote).cost, rel=1e-5)


@pytest.mark.parametrize("env_id", ["Pendulum-v1", "CartPole-v1", "HalfCheetah-v5"])
def test_without_delay_it_is_the_bare_env(env_id):
    bare, env = foreign(env_id), networked(foreign(env_id), [1.0], 1)
    bare.action_space.seed(0)
    for seed in (4, None):
        assert_array_equal(env.reset(seed=seed)[0], bare.reset(seed=seed)[0])
        for _ in range(8):
            action = bare.action_space.sample()
            ours, theirs = env.step(np.reshape(action, -1)), bare.step(action)
            assert_array_equal(ours[0], theirs[0])
            assert ours[1:4] == theirs[1:4]


@pytest.mark.filterwarnings("ignore::UserWarning")  # about the bare envs' own spaces
@pytest.mark.parametrize("env_id", ["Pendulum-v1", "CartPole-v1", "HalfCheetah-v5"])
def test_both_checkers_pass(env_id):
    check_env(networked(foreign(env_id), acknowledge=True), skip_render_check=True)
    checker = pytest.importorskip("stable_baselines3.common.env_checker")
    checker.check_env(networked(foreign(env_id), send_every=2))


@pytest.mark.parametrize("every", [1, 2, 3, 5])
@pytest.mark.parametrize("delay", range(8))
def test_an_impulse_acts_on_its_step(delay, every):
    env = networked(Echo(), fixed_delay(delay), 6, when_empty="default", send_every=every)
    env.reset(seed=0)
    impulse = np.repeat(np.arange(1.0, 7)[:, None], 2, axis=1)
    rewards = [env.step(impulse * (k == 1))[1] for k in range(12)]
    wanted = np.zeros(12 * every)
    for entry in range(delay, min(delay + every, 6)):  # until the next packet takes over
        wanted[every + entry] = entry + 1
    assert_array_equal(env.unwrapped.acted, wanted)
    assert_array_equal(rewards, wanted.reshape(12, every).sum(axis=1))


def test_an_episode_that_ends_between_two_sends_ends_there():
    env = networked(Echo(length=5), [1.0], 4, send_every=3)
    env.reset()
    assert [env.step(np.ones(8))[1:3] for _ in range(2)] == [(3, False), (2, True)]


def test_only_packets_that_were_sent_are_pending_and_delays_can_be_dictated():
    env = networked(Echo(), fixed_delay(6), 4, send_every=3)
    env.reset(options={"delays": [4, -1]})
    env.step(np.arange(8))
    observation, *_, info = env.step(np.arange(8) + 10)
    assert (observation.tolist(), info["age"]) == ([6, 7, 16, 17, 6, 7], 5)


def test_vci_expects_the_mean_input_also_between_sends():
    def summing(states, actions):
        return states + actions

    env = networked(Echo(), [0.3, 0.2, 0.1, 0.4], 4, send_every=2, when_empty="default")
    policy = ncs_gym.make_policy("vci", env, feedback=lambda state: 1 - state / 2, model=summing)
    seen, state, packets = env.reset()[0], None, []
    for _ in range(3):
        packet, state = policy.predict(seen, state)
        packets.append(packet)
    acted = []
    for delays in np.random.default_rng(0).choice(4, (2000, 3), p=[0.3, 0.2, 0.1, 0.4]):
        env.reset(options={"delays": [*delays, -1, -1]})
        for packet in [*packets, *packets[:2]]:
            env.step(packet)
        acted.append(env.unwrapped.acted[6:])
    assert_allclose(state[0][0, :, 0], np.mean(acted, axis=0), atol=0.01)


def test_its_spec_and_its_pickle_make_the_same_env_and_it_renders_through():
    env = networked(gym.make("Pendulum-v1", render_mode="rgb_array"), scipy.stats.poisson(4), 5)
    twins = [env, gym.make(EnvSpec.from_json(env.spec.to_json())), pickle.loads(pickle.dumps(env))]
    ages = []
    for twin in twins:
        twin.reset(seed=2)
        ages.append([twin.step(np.ones(5))[4]["age"] for _ in range(30)])
    assert ages[0] == ages[1] == ages[2]
    assert len(set(ages[0])) > 3
    assert_array_equal(env.render(), env.unwrapped.render())


def test_a_trace_takes_the_envs_dt(tmp_path):
    (tmp_path / "trace.csv").write_text("rtt_ms\n300\n300\n")
    env = networked(gym.make("Pendulum-v1"), {"trace": tmp_path / "trace.csv"})
    assert env.remote.network.delay_law.tolist() == [0, 0, 0, 1]
    with pytest.raises(ncs_gym.InputError, match="needs dt"):
        networked(Echo(), {"trace": tmp_path / "trace.csv"})


def lean(observation):
    return int(observation[2] + 0.3 * observation[3] > 0)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [None, "sync", "async"])
def test_evaluate_pairs_returns_and_claims_nothing_else(mode, tmp_path):
    wrap = functools.partial(networked, network=[0.2, 0.3, 0.5], sequence_length=3)
    single = wrap(gym.make("CartPole-v1", max_episode_steps=60))
    stack = [wrap, gym.wrappers.NormalizeReward]
    env = (
        single
        if mode is None
        else gym.make_vec("CartPole-v1", 2, mode, wrappers=stack, max_episode_steps=60)
    )
    policies = {"repeat": "repeat", "left": lambda _: np.zeros(3, int)}
    report = ncs_gym.evaluate(policies, env, 17, options={"feedback": lean}, per_episode=True)
    env.close()
    policy, returns = ncs_gym.make_policy("repeat", single, feedback=lean), []
    for seed in range(17):
        observation, over = single.reset(seed=seed)[0], False
        returns.append(0)
        while not over:
            observation, reward, *endings, _ = single.step(policy.predict(observation)[0])
            returns[-1], over = returns[-1] + reward, any(endings)
    assert_array_equal(report["repeat"].costs, np.negative(returns))
    left = report["left"]
    paired = scipy.stats.ttest_rel(left.costs, report["repeat"].costs).confidence_interval()
    assert_allclose(left.difference_interval, paired)
    assert (left.termination_rate, left.failure_rate, left.ratio_to_vci, report.floor) == (
        1,
        None,
        None,
        None,
    )
    assert "minus repeat's" in str(report)
    report.save(tmp_path / "report.json")
    assert ncs_gym.Report.load(tmp_path / "report.json").to_dict() == report.to_dict()
    assert "difference_low" in report.without_episodes().to_csv()


def test_any_observation_passes_without_pending():
    env = networked(gym.make("FrozenLake-v1", is_slippery=False), [1.0], 2, pending=False)
    way = {0: 1, 4: 1, 8: 2, 9: 1, 13: 2, 14: 2}
    report = ncs_gym.evaluate(
        "repeat", env, 9, options={"feedback": lambda cell: way.get(int(cell), 0)}
    )
    assert report["repeat"].mean_cost == -1


def test_a_fitted_model_finds_a_linear_plant_and_owns_up_to_another():
    for policy in (None, lqr):
        model = ncs_gym.fit_model(make(noise_std=0.0), policy, steps=1000)
        assert_allclose(
            np.hstack([model.A, model.B / 20]),
            np.hstack([PENDULUM.plant.A, PENDULUM.plant.B]),
            atol=1e-5,
        )
        assert model.error < 1e-4
    with pytest.warns(UserWarning, match="misses"):
        poor = ncs_gym.fit_model(networked(gym.make("Pendulum-v1")), steps=1000)
    assert poor.error > 0.5
    assert "not fitted to" in str(poor)


@pytest.mark.slow
def test_vci_holds_mujocos_pendulum_where_repeat_does_not():
    pytest.importorskip("mujoco")
    example = runpy.run_path(str(ROOT / "examples/mujoco_over_a_network.py"))
    plant = gym.make("InvertedPendulum-v5", max_episode_steps=200)
    feedback, model = example["lqr_and_model"](plant)
    env = networked(plant, scipy.stats.poisson(4), 10)
    report = ncs_gym.evaluate(
        ["vci", "repeat"], env, 40, options={"feedback": feedback, "model": model}
    )
    assert -report["vci"].mean_cost >= 190
    assert -report["repeat"].mean_cost < 100


def cartpole(**keywords):
    return networked(gym.make("CartPole-v1"), **keywords)


def stepped(env, action):
    env.reset()
    env.step(action)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: networked(cartpole()), "Box or Discrete actions.*TransformAction"),
        (lambda: networked(gym.make_vec("CartPole-v1", 2)), "make_vec"),
        (lambda: cartpole(acknowledge=True, pending=False), "needs pending=True"),
        (lambda: cartpole(default_input=0.5), "one of the env's actions"),
        (lambda: stepped(cartpole(), np.zeros(3)), "11 of the env's own"),
        (lambda: stepped(cartpole(), np.full(11, 2)), "whole numbers from 0 to 1"),
        (lambda: stepped(networked(Echo()), np.full(22, np.nan)), "NaN"),
        (
            lambda: ncs_gym.make_policy("vci", cartpole(), feedback=lean, model=linear),
            "Discrete actions have none",
        ),
        (lambda: ncs_gym.make_policy("ol", cartpole(), feedback=lean), "needs model="),
        (lambda: ncs_gym.make_policy("repeat", cartpole()), "needs feedback="),
        (lambda: ncs_gym.make_policy("optimal", cartpole()), "linear plant"),
        (lambda: rollout(make(), feedback=lambda _: np.zeros(11)), "one finite action"),
        (lambda: rollout(make(), model=lambda states, _: states[:, :2]), "model must turn"),
        (lambda: ncs_gym.analyze("vci", options={"feedback": lqr}), "no exact costs"),
        (
            lambda: ncs_gym.evaluate(lean, gym.make("CartPole-v1")),
            "behind ncs_gym.wrappers.networked",
        ),
    ],
)
def test_mistakes_name_the_way_out(call, message):
    with pytest.raises(ncs_gym.InputError, match=message):
        call()


@pytest.mark.parametrize("setting", [3, np.int64(3), "150ms", "0.101 s", {"delays": 3}])
def test_a_number_or_a_time_is_a_constant_delay(setting):
    networks = networked(gym.make("Pendulum-v1"), setting).remote, task(network=setting, dt=0.05)
    assert [link.network.delay_law.tolist() for link in networks] == [fixed_delay(3)] * 2


def test_a_dt_that_the_frame_rate_contradicts_is_doubted(tmp_path):
    plant = Echo(length=3)
    plant.dt, plant.metadata = 0.01, {"render_fps": 10}
    (tmp_path / "t.csv").write_text("rtt_ms\n400\n")
    with pytest.warns(UserWarning, match="suggests steps of 0.1 s"):
        env = networked(plant, {"trace": tmp_path / "t.csv"}, 1)
    report = ncs_gym.evaluate(lambda _: np.zeros(2), env, 1)
    checksum = ncs_gym.read_trace(tmp_path / "t.csv").sha256
    assert report.trace_sha256 == {"network": checksum}
    assert says(report, wording.DT_AGAINST_FRAME_RATE)
    assert says(report, wording.MEASURED, sha256=checksum, step_ms=10)
    assert says(report, wording.USUAL_DELAYS, median="20 steps")
    assert networked(plant, "200ms", dt=0.1).remote.network.delay_law.tolist() == fixed_delay(2)


def test_a_dictated_delay_is_honoured_however_long():
    env = networked(Echo(length=999), [1.0], 1)
    env.reset(options={"delays": [200] * 203})
    assert [env.step([step + 1, 0])[1] for step in range(203)][199:] == [0, 1, 2, 3]


def test_the_way_back_is_that_of_our_own_envs():
    links = {"network": "A", "sensor_network": CONGESTED, "when_empty": "hold", "acknowledge": True}
    ours, wrapped = make(**links), networked(make(network=[1.0], sequence_length=1), **links)
    assert_array_equal(ours.reset(seed=5)[0], wrapped.reset(seed=5)[0])
    for packet in np.random.default_rng(0).uniform(-0.01, 0.01, (40, 11)):
        theirs, mine = ours.step(packet), wrapped.step(packet)
        assert_array_equal(theirs[0], mine[0])
        assert (mine[1], mine[4]["observation_age"]) == (theirs[1], theirs[0][-1])


def as_dict(env):
    space = gym.spaces.Box(-np.inf, np.inf, (2,))
    parts = gym.spaces.Dict(pole=space, cart=space)
    return gym.wrappers.TransformObservation(env, lambda x: {"cart": x[:2], "pole": x[2:]}, parts)


def joined(seen):
    return np.concatenate([seen["cart"], seen["pole"]], axis=-1)


@pytest.mark.slow
@pytest.mark.parametrize("every", [1, 3])
@pytest.mark.parametrize("name", ["vci", "pc"])
@pytest.mark.parametrize("nested", [False, True])
def test_with_a_true_model_a_late_observation_costs_nothing(name, every, nested):
    def nested_model(seen, actions):
        return dict(zip(["cart", "pole"], np.hsplit(linear(joined(seen), actions), 2), strict=True))

    bare = make(network=[1.0], sequence_length=1, noise_std=0.0, initial_state=0.02)
    options = {"feedback": lqr, "model": linear}
    if nested:
        bare, options = as_dict(bare), {"feedback": lambda x: lqr(joined(x)), "model": nested_model}
    costs = [
        ncs_gym.evaluate(
            name, networked(bare, 2, 5, sensor_network=back, send_every=every), 2, options=options
        )[name].mean_cost
        for back in (None, {"delays": "A", "loss": 0.3})
    ]
    assert costs[1] == pytest.approx(costs[0], rel=1e-4)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_image_becomes_a_dict_that_passes_the_checker():
    image = gym.spaces.Box(0, 255, (4, 4, 3), np.uint8)
    plant = gym.wrappers.TransformObservation(
        gym.make("CartPole-v1"), lambda _: image.low + 0, image
    )
    env = networked(plant, 1, 2, sensor_network=2, acknowledge=True)
    check_env(env, skip_render_check=True)
    env.reset()
    seen = [env.step([0, 1])[0] for _ in range(3)][-1]
    assert seen.pop("observation").shape == (4, 4, 3)
    assert {key: part.tolist() for key, part in seen.items()} == {
        "pending_actions": [1],
        "age": [1],
        "observation_age": [2],
    }


@pytest.mark.parametrize("tau_max", [0, 6, 14])
def test_pc_with_lqr_and_the_true_model_is_the_papers_pc(tau_max):
    env = make(default_input=0.3)
    wanted = rollout(env, "pc", tau_max=tau_max).actions
    assert_allclose(rollout(env, "pc", tau_max=tau_max, feedback=lqr).actions, wanted, atol=1e-4)


def test_pc_covers_95_percent_of_steps_by_default():
    assert ncs_gym.make_policy("pc", make(), feedback=lqr).tau_max == 6
    assert ncs_gym.make_policy("pc", make(), model=linear).tau_max == 18
    env = networked(Echo(), 4, send_every=3)
    assert ncs_gym.make_policy("pc", env, feedback=lqr, model=linear).tau_max == 4


@pytest.mark.parametrize(("every", "S"), [(1, 4), (3, 4), (5, 2)])
@pytest.mark.parametrize("name", ["repeat", "ol", "vci", "pc"])
def test_a_recurrent_feedback_counts_the_envs_steps(name, every, S):
    class Counting:
        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            state = np.zeros((len(observation), 2)) if state is None else state
            state += 1  # in place, which must not reach the state that is kept
            return state - 1, state

    env = networked(Echo(), 0, S, send_every=every)
    policy, state = ncs_gym.make_policy(name, env, feedback=Counting(), model=lambda x, _: x), None
    for packet in range(3):
        actions, state = policy.predict(env.reset()[0], state)
        assert actions[0] == packet * every


def test_reports_have_returns_lengths_and_successes():
    class Succeeding(gym.Wrapper):
        def reset(self, *, seed=None, options=None):
            self.unwrapped.length = 2 + seed
            return super().reset(seed=seed)

        def step(self, action):
            *outcome, _ = super().step(action)
            return *outcome, {"is_success": len(self.unwrapped.acted) == 3}

    report = ncs_gym.evaluate({"one": lambda _: np.ones(2)}, networked(Succeeding(Echo()), 0, 1), 4)
    stored = report.to_dict()["results"][0]
    assert [stored[key] for key in ("mean_return", "mean_length", "success_rate")] == [
        3.5,
        3.5,
        0.25,
    ]
    assert report.table().rows[0][1].startswith("3.50")
    result = ncs_gym.evaluate(lambda _: np.zeros(11), episodes=1).results[0]
    assert result.mean_length == len(rollout(make(), lambda _: np.zeros(11)).rewards) < 150


def test_dqn_trains_behind_single_action():
    sb3 = pytest.importorskip("stable_baselines3")
    env = ncs_gym.wrappers.single_action(networked(gym.make("CartPole-v1"), 2, 1))
    assert env.env.action_space == gym.spaces.MultiDiscrete([2])
    model = sb3.DQN("MlpPolicy", env, learning_starts=20, seed=0).learn(60)
    by_hand = rollout(env.env, lambda seen: [model.predict(seen, deterministic=True)[0]]).cost
    assert ncs_gym.evaluate(model, env, 1).results[0].mean_cost == by_hand


def test_show_films_any_env_with_the_controllers_side_by_side(cli, tmp_path):
    from PIL import Image

    (tmp_path / "leaning.py").write_text("def agent(env):\n    return lambda x: int(x[2] > 0)\n")
    ncs_gym.fit_model(gym.make("CartPole-v1")).save(tmp_path / "model.npz")
    options = ["--option", "feedback=leaning:agent", "--option", "model=model.npz"]
    flags = ["--env", "CartPole-v1", "--set", "network=2", "--set", "max_episode_steps=9", *options]
    assert cli("show", "repeat", "pc", *flags, "--out", "both.gif")[0] == 0
    with Image.open("both.gif") as film:
        assert (film.n_frames, film.width) == (4, 2 * 364)
    with pytest.raises(ncs_gym.InputError, match="render_mode"):
        ncs_gym.show(lambda _: np.zeros(11), "none.gif", cartpole())
