"""The ways of playing chunks, against the reference table and a queue written here."""

import math

import gymnasium as gym
import numpy as np
import pytest
from helpers import facts_of
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ncs_gym
from ncs_gym import wording
from ncs_gym.wrappers import networked


class Logging(gym.Env):
    """Observes the sum of its actions."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)

    def __init__(self, length=12, low=-999):
        self.length, self.action_space = length, gym.spaces.Box(low, 999, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.acted = []
        return np.full(1, 7.0), {}

    def step(self, action):
        self.acted.append(action[0])
        return np.full(1, 7 + sum(self.acted)), 0.0, False, len(self.acted) == self.length, {}


def played(delays, S, steps, **keywords):
    env, sent, over = networked(Logging(steps), 0, S, **keywords), [], False
    env.reset(options={"delays": delays})
    while not over:
        sent.append(len(env.unwrapped.acted))
        over = env.step(10 * len(sent) + np.arange(S))[3]
    return env.unwrapped.acted, sent


EVERY_TWO = [0, 2, 4, 6, 8, 10]


@pytest.mark.parametrize(
    ("keywords", "acts", "sent"),
    [
        ({"send_every": 2}, "0 11 12 13 22 23 24 41 50 51 52 53", EVERY_TWO),
        (
            {"send_every": 2, "blend": 0.7},
            "0 11 12 13 19.6 20.6 24 36.2 47.6 48.6 49.6 50.6",
            EVERY_TWO,
        ),
        (
            {"send_every": 2, "blend": "ensemble"},
            "0 11 12 13 17.98 18.98 24 32.96 45.98 46.98 47.98 48.98",
            EVERY_TWO,
        ),
        ({"send_every": 2, "stamped": False}, "0 10 11 12 20 21 22 40 50 51 52 53", EVERY_TWO),
        ({"request_at": 2}, "0 11 12 13 14 15 22 23 24 25 25 25", [0, 4, 8]),
        ({"request_at": 0, "stamped": False}, "0 10 11 12 13 14 15 15 15 20 21 22", [0, 7]),
    ],
)
def test_the_reference_table(keywords, acts, sent):
    acted, sent_at = played([1, 2, -1, 1, 0, 2], 6, 12, **keywords)
    assert_allclose(acted, np.array(acts.split(), float), atol=0.005)
    assert sent_at == sent


def by_a_simple_queue(delays, S, steps, blend, stamped, when_empty, send_every=1, request_at=None):
    offers, flying, sent, acted, newest, last = {}, [], [], [], -1, 0.0
    for now in range(steps):
        left = sum(step >= now for step in offers)
        idle = not any(now <= until for until, *_ in flying)
        if now % send_every == 0 if request_at is None else idle and left <= request_at:
            delay = delays[len(sent)]
            sent.append(now)
            flying.append((now + (S - 1 if delay < 0 else delay), delay >= 0, now, 10 * len(sent)))
        for until, arrives, stamp, value in flying:
            if arrives and until == now and stamp > newest:
                newest, last = stamp, value + S - 1
                for entry in range(S):
                    old = offers.setdefault((stamp if stamped else now) + entry, [])
                    new = value + entry
                    old[:] = (
                        [*old, new]
                        if blend == "ensemble"
                        else [(1 - blend) * old[0] + blend * new if old else new]
                    )
        weights = [math.exp(-0.01 * i) for i in range(len(offers.get(now, [])))]
        acted.append(
            np.average(offers[now], weights=weights) if weights else last * (when_empty == "hold")
        )
    return acted, sent


@settings(max_examples=200)
@given(
    st.lists(st.integers(-1, 9), min_size=30, max_size=30),
    st.integers(1, 7),
    st.fixed_dictionaries(
        {
            "blend": st.sampled_from([1.0, 0.7, 0.0, "ensemble"]),
            "stamped": st.booleans(),
            "when_empty": st.sampled_from(["hold", "default"]),
        }
    ),
    st.sampled_from(["send_every", "request_at"]),
    st.integers(0, 7),
)
def test_it_equals_a_simple_queue(delays, S, keywords, timing, count):
    keywords[timing] = count + 1 if timing == "send_every" else min(count, S)
    (acted, sent), wanted = (
        played(delays, S, 30, **keywords),
        by_a_simple_queue(delays, S, 30, **keywords),
    )
    assert sent == wanted[1]
    assert_allclose(acted, wanted[0])


def summing(observations, actions):
    return observations + actions


def closing_in(observation, length=9):
    """Halves the distance to 0 at each step."""
    return -observation * 0.5 ** np.arange(1, length + 1)[:, None]


def acts_under(name, feedback, *link, **keywords):
    env = networked(Logging(), *link, **keywords)
    options = {"feedback": feedback} | ({"model": summing} if name == "pc" else {})
    return ncs_gym.evaluate(name, env, 1, options=options).results[0], env.unwrapped.acted


@pytest.mark.parametrize("length", [3, 9])
def test_repeat_sends_the_chunk_and_pc_joins_it_to_what_is_fixed(length):
    halving = -7 * 0.5 ** np.arange(1, 13)
    assert_allclose(
        acts_under("repeat", lambda x: closing_in(x, length), 0, 5, send_every=3)[1], halving
    )
    assert_allclose(
        acts_under("pc", lambda x: closing_in(x, length), 2, 5, send_every=3)[1],
        [0, 0, *halving[:10]],
    )


@pytest.mark.parametrize("name", ["repeat", "pc"])
def test_a_chunk_policy_with_reset_is_asked_once_a_packet(name):
    class Counting:
        def reset(self):
            self.calls = 0

        def __call__(self, observation):
            self.calls += 1
            return closing_in(observation)

    acts_under(name, policy := Counting(), 1, 5, send_every=3)
    assert policy.calls == 4


def test_pc_says_when_its_packets_are_too_short_for_what_it_fixes():
    with pytest.warns(UserWarning, match="sequence_length=12 or more"):
        acts_under("pc", closing_in, 2, 8, send_every=10)


def test_a_policy_may_take_and_return_tensors():
    torch = pytest.importorskip("torch")
    layer = torch.nn.Linear(1, 9, bias=False)
    layer.weight.data = -torch.tensor(0.5 ** np.arange(1, 10)[:, None]).float()
    wanted = acts_under("pc", closing_in, 2, 5, send_every=3)[1]
    for policy in (
        lambda x: layer(x).unsqueeze(-1),
        torch.nn.Sequential(layer, torch.nn.Unflatten(1, (9, 1))),
    ):
        assert_allclose(acts_under("pc", policy, 2, 5, send_every=3)[1], wanted, rtol=1e-5)


def test_the_default_action_may_follow_from_the_first_observation():
    with pytest.warns(UserWarning, match="edge of the action space"):
        networked(Logging(low=0), 2)
    acted = acts_under("pc", lambda x: -x, 2, 3, default_input=lambda first: first + 1)[1]
    assert acted[:4] == [8, 8, -23, 0]


def test_reports_count_packets_empty_steps_and_jumps():
    # Sent at 0, 4 and 8, each a step late: 0 2 3 3 3 2 3 3 3 2 3 3.
    result = acts_under("repeat", lambda _: [[1.0], [2.0], [3.0]], 1, 3, send_every=4)[0]
    assert (result.packets_per_step, result.empty_share, result.mean_jump) == (0.25, 0.5, 1.0)


def test_a_log_of_calls_is_replayed_one_row_a_packet(tmp_path):
    (tmp_path / "calls.csv").write_text("latency_ms\n" + "0\n0\n0\n0\n30\n" * 4)
    log = {"trace": tmp_path / "calls.csv", "one_way": True}

    def slow_steps(**more):
        env = networked(Logging(25), log | more, 5, send_every=5, dt=0.01)
        report = ncs_gym.evaluate(lambda _: np.ones(5), env, 20)
        return report.results[0].empty_share * 25, report.notes

    assert slow_steps(replay="per_packet")[0] == pytest.approx(3)
    with pytest.warns(UserWarning, match="per_packet"):
        by_step, notes = slow_steps()
    assert by_step == slow_steps(replay=True)[0] != pytest.approx(3)
    assert facts_of(wording.SKIPS_ROWS, notes[:1])


def test_a_sweep_compares_the_ways():
    ways = {"blocking": {"request_at": 0, "stamped": False}, "replaced": {"send_every": 3}}
    report = ncs_gym.sweep(Logging, closing_in, [2], 2, model=summing, ways=ways)
    rows = [(row.way, row.controller, row.sequence_length) for row in report.results]
    assert rows == [("blocking", "repeat", 9), ("replaced", "repeat", 9), ("replaced", "pc", 11)]
    assert [row.packets_per_step for row in report.results] == [2 / 12, 4 / 12, 4 / 12]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: networked(gym.make("CartPole-v1"), blend=0.7), "Discrete ones have no mean"),
        (lambda: networked(Logging(), request_at=2, send_every=2), "give one"),
        (lambda: networked(Logging(), blend="mean"), "ensemble"),
        (lambda: networked(Logging(), default_input=lambda _: 1e9).reset(), "one of the env's"),
        (lambda: acts_under("pc", closing_in, request_at=2), "use send_every"),
        (lambda: acts_under("pc", closing_in, stamped=False), "stamped=True"),
        (lambda: acts_under("repeat", closing_in, request_at=2), "sequence_length=9"),
        (
            lambda: ncs_gym.evaluate(
                "vci",
                networked(Logging(), blend=0.5),
                1,
                options={"feedback": abs, "model": summing},
            ),
            "blend would change",
        ),
        (
            lambda: ncs_gym.evaluate(
                "vci", networked(Logging()), 1, options={"feedback": closing_in, "model": summing}
            ),
            "use pc",
        ),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(call, message):
    with pytest.raises(ncs_gym.InputError, match=message):
        call()
