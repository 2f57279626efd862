import itertools
import math
from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
from hypothesis import strategies as st

import ncs_gym
from ncs_gym.envs.registry import DEFAULT_ENV, RETIRED, SUITE
from ncs_gym.notes import Note

ROOT = Path(__file__).parent.parent
LINEAR = "NetworkedLinear-v0"
NONLINEAR = "NetworkedNonlinear-v0"
ALL_IDS = [*SUITE, *RETIRED, LINEAR, NONLINEAR]
HOLDING = {"sequence_length": 1, "when_empty": "hold"}


def make(env_id=DEFAULT_ENV, **settings):
    return gym.make(env_id, **settings)


def task(env_id=DEFAULT_ENV, **settings):
    return make(env_id, **settings).unwrapped.task


def swing(observations, torques):
    """A step of Pendulum-v1."""
    cosine, sine, speed = observations.T
    speed = np.clip(speed + 0.05 * (15 * sine + 3 * torques[:, 0]), -8, 8)
    angle = np.arctan2(sine, cosine) + 0.05 * speed
    return np.column_stack([np.cos(angle), np.sin(angle), speed])


def fixed_delay(steps):
    return [0.0] * steps + [1.0]


def rollout(env, policy="vci", seed=0, options=None, **policy_options):
    """One episode through the Gymnasium interface."""
    policy = ncs_gym.make_policy(policy, env, **policy_options)
    observation, _ = env.reset(seed=seed, options=options)
    observations, rows, state, done = [observation], [], None, False
    while not done:
        action, state = policy.predict(observation, state, np.array([not rows]))
        observation, reward, crashed, timed_out, info = env.step(action)
        observations.append(observation)
        rows.append((action, reward, info.get("applied_input"), info["age"]))
        done = crashed or timed_out
    actions, rewards, inputs, ages = map(np.array, zip(*rows, strict=True))
    return SimpleNamespace(
        observations=np.array(observations),
        actions=actions,
        rewards=rewards,
        inputs=inputs,
        ages=ages,
        cost=-rewards.sum(),
        crashed=crashed,
    )


def mean_over_all_delays(env, policy, chances, steps):
    """The expected cost by brute force. `chances` gives each delay's, with -1 for a loss."""
    policy = ncs_gym.make_policy(policy, env)
    return sum(
        math.prod(chances[delay] for delay in delays)
        * rollout(env, policy, options={"delays": delays}).cost
        for delays in itertools.product(chances, repeat=steps)
    )


@st.composite
def linear_settings(draw):
    """A small random plant and network. Limits are out of reach, so the theory is exact."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    n, m = draw(st.integers(1, 3)), draw(st.integers(1, 2))
    A, roots = rng.normal(size=(n, n)), rng.normal(size=(2, n, n))
    weights = rng.random(draw(st.integers(1, 5)))
    weights[: draw(st.integers(0, len(weights) - 1))] = 0
    return {
        "A": A / np.abs(np.linalg.eigvals(A)).max() * rng.uniform(0.6, 1.05),
        "B": rng.normal(size=(n, m)),
        "Q": roots[0] @ roots[0].T + 0.1 * np.eye(n),
        "R": rng.uniform(0.5, 3, m),
        "noise_cov": 0.02 * roots[1] @ roots[1].T,
        "initial_state": rng.normal(size=n),
        "initial_spread": draw(st.sampled_from([0.0, 0.5])),
        "default_input": draw(st.sampled_from([0.0, 0.3])),
        "max_input": rng.uniform(500, 1000, m),
        "crash_cost": 1e9,
        "network": {"delays": weights / weights.sum(), "loss": draw(st.sampled_from([0, 0.3]))},
        "sequence_length": draw(st.integers(1, 4)),
        "warm_start": draw(st.booleans()),
        "max_episode_steps": 12,
    }


def exact(policies, env=None, options=None, **env_settings):
    return ncs_gym.analyze(
        policies, env, settings=env_settings, options=options, packet_lengths=False
    )


def write_latencies(folder, round_trips_ms):
    (folder / "trace.csv").write_text("rtt_ms\n" + "".join(f"{ms}\n" for ms in round_trips_ms))
    return folder / "trace.csv"


def outages(begin, end):
    return {"transitions": [[1 - begin, begin], [end, 1 - end]], "states": ["A", {"loss": 1.0}]}


CONGESTED = {
    "transitions": [[0.97, 0.03], [0.05, 0.95]],
    "states": [[0, 0.6, 0.3, 0.1], [0] * 8 + [0.2] * 5],
}
BALL_BEAM = {"A": np.diag([1.0, 7, 1], 1), "B": [0, 0, 0, 1], "continuous": True, "dt": 0.02}
MAGLEV = {
    "A": [[0, 1, 0], [980, 0, -2.8], [0, 0, -100]],
    "B": [0, 0, 100],
    "continuous": True,
    "dt": 0.001,
}
SLOW_LAG = {"A": -0.01, "B": 0.01, "continuous": True, "dt": 0.01}
REMOTE = {"sensor_network": "A", "C": [0, 2], "sensor_noise_std": 0.005}
LAG = {"A": -0.5, "B": 1, "continuous": True, "dt": 0.1, "initial_state": 0, "noise_cov": 0}


NOTES_BY_TEXT = {}
"""A report holds plain text, so conftest.py notes here what each text was worded from."""


def facts_of(kind, notes):
    """The facts of each note of this kind, also where it is a part of another."""
    found = []
    for note in notes:
        note = NOTES_BY_TEXT.get(note) if isinstance(note, str) else note
        if isinstance(note, Note):
            found += [note.facts] if note.kind == kind else []
            found += facts_of(kind, note.facts.get("parts", note.facts.values()))
    return found


def says(report, kind, **facts):
    """Whether the report has a note of this kind, with these among its facts."""
    return any(facts.items() <= found.items() for found in facts_of(kind, report.notes))
