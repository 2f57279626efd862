"""Functions as policies: with memory of their own, on any observation, and with bad actions."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import make, says, task
from numpy.testing import assert_allclose, assert_array_equal

import ncs_gym
from ncs_gym import wording
from ncs_gym.wrappers import networked

K = task().lqr_gain[0] / 20


class Integrating:
    def __init__(self, size):
        self.size, self.total = size, 0.0

    def __call__(self, observation):
        self.total += observation[0]
        return np.full(self.size, -K @ observation[:4] + 0.001 * self.total)


class Queueing:
    def __init__(self, size):
        self.size, self.queue = size, []

    def __call__(self, observation):
        self.queue = self.queue or [np.full(self.size, -K @ observation[:4])] * 4
        return self.queue.pop()


def with_reset(kind):
    return type(kind.__name__, (kind,), {"reset": lambda self: kind.__init__(self, self.size)})


def short():
    return make(max_episode_steps=30)


def behind():
    return networked(make(network=[1.0], sequence_length=1, max_episode_steps=30))


def by_hand(kind, env, episodes):
    costs = np.zeros(episodes)
    for seed in range(episodes):
        agent, observation, over = kind(11), env.reset(seed=seed)[0], False
        while not over:
            observation, reward, *endings, _ = env.step(agent(observation))
            costs[seed], over = costs[seed] - reward, any(endings)
    return costs


@pytest.mark.parametrize("kind", [Integrating, Queueing])
@pytest.mark.parametrize("build", [short, behind])
@pytest.mark.parametrize("form", ["single", "function", "sync"])
def test_a_policy_with_reset_plays_one_episode_at_a_time(kind, build, form):
    env = {"single": build(), "function": build, "sync": gym.vector.SyncVectorEnv([build] * 2)}[
        form
    ]
    policies = {"direct": with_reset(kind)(11), "repeat": "repeat"}
    options = {"feedback": with_reset(kind)(1)}
    for result in ncs_gym.evaluate(policies, env, 9, options=options, per_episode=True).results:
        assert_allclose(result.costs, by_hand(kind, build(), 9), rtol=1e-5)


@pytest.mark.parametrize("kind", [Integrating, Queueing])
def test_hidden_memory_never_gets_a_silent_score(kind):
    with pytest.raises(ncs_gym.InputError, match=r"Give it a reset\(\) method"):
        ncs_gym.evaluate(kind(11), short(), 9)
    with pytest.raises(ncs_gym.InputError, match=r"Give it a reset\(\) method"):
        ncs_gym.evaluate("repeat", behind, 9, options={"feedback": kind(1)})
    with pytest.warns(UserWarning, match="If it keeps memory"):
        assert says(ncs_gym.evaluate(kind(11), behind(), 9), wording.NOT_REPEATABLE)


@pytest.mark.parametrize("kind", [Integrating, Queueing, with_reset(Integrating)])
def test_memory_is_refused_in_imagined_steps(kind):
    with pytest.raises(ncs_gym.InputError, match=r"imagined steps.*def predict\(self"):
        ncs_gym.make_policy("vci", short(), feedback=kind(1)).predict(short().reset(seed=0)[0])


@pytest.mark.parametrize("share", [0.02, 0.3, 1.0])
@pytest.mark.filterwarnings("ignore:a policy does not always")
def test_a_random_policy_is_not_taken_for_one_with_memory(share):
    def exploring(observation):
        noise = generator.normal() * (generator.random() < share)
        return np.full(11, -K @ observation[:4] + 0.01 * noise)

    for seed in range(10):
        generator = np.random.default_rng(seed)
        assert ncs_gym.evaluate(exploring, make(max_episode_steps=5), 2).results[0].mean_cost > 0


def test_predict_takes_one_image_or_one_dict():
    def seeing(space):
        plant = gym.wrappers.TransformObservation(gym.make("Pendulum-v1"), lambda o: o, space)
        return networked(plant, [1.0], 2, pending=False)

    box = gym.spaces.Box
    for space, function in [
        (box(0, 255, (4, 4, 3), np.uint8), lambda seen: [seen[3, 3, 2], 0.5]),
        (box(0, 1, (4, 4)), lambda seen: [seen[3, 3], 0.5]),
        (gym.spaces.Dict(a=box(0, 1, (2,)), b=box(0, 1, (2,))), lambda seen: [seen["b"][1], 0.5]),
    ]:
        seen = space.sample()
        action = ncs_gym.make_policy(function, seeing(space)).predict(seen)[0]
        assert_array_equal(action, np.float32(function(seen)))
        if space.shape != (4, 4):  # without an env, that is a batch of vectors
            assert_array_equal(ncs_gym.FunctionPolicy(function).predict(seen)[0], action)


@pytest.mark.parametrize("action", [0.7, 7, -1])
def test_a_discrete_action_is_neither_rounded_nor_clipped(action):
    plant = gym.make("CartPole-v1")
    workers = gym.vector.AsyncVectorEnv([lambda: networked(gym.make("CartPole-v1"))])
    for call in (
        lambda: ncs_gym.evaluate(
            "repeat", networked(plant), 1, options={"feedback": lambda _: action}
        ),
        lambda: ncs_gym.evaluate(lambda _: np.full(11, action), workers, 1),
        lambda: ncs_gym.fit_model(plant, lambda _: action),
    ):
        with pytest.raises(ncs_gym.InputError, match="whole numbers from 0 to 1"):
            call()
    assert len(workers.reset()[0]) == 1
    workers.close()


def test_a_feedback_may_change_its_observation_in_place():
    def in_place(state):
        state *= K
        return -state.sum(keepdims=True)

    report = ncs_gym.evaluate("vci", short(), 3, options={"feedback": in_place})
    assert report["vci"].ratio_to_vci == pytest.approx(1, abs=1e-5)
    assert ncs_gym.fit_model(make(noise_std=0.0), in_place, steps=500).error < 1e-3


def test_a_function_that_returns_a_state_too_is_told_to_pass_the_model():
    with pytest.raises(ncs_gym.InputError, match="pass the model itself"):
        ncs_gym.evaluate(lambda _: (np.zeros(11), None), short(), 2)
