"""Throughput beside Gymnasium's own envs: python baselines/speed.py

Each contender replays recorded actions, so only `step` and its resets are timed. The contenders
take turns in short slices, and so meet the same noise from the machine. Each configuration runs
in one race only, so that it has one figure.
"""

import argparse
import json
import os
import platform
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecFrameStack, VecNormalize
from threadpoolctl import threadpool_limits

import ncs_gym
from ncs_gym import storage
from ncs_gym.envs.registry import DEFAULT_ENV, SUITE
from ncs_gym.loop.task import EPISODE_STEPS
from ncs_gym.reports.tables import Table

SLICES = 30
BATCH = 1024
QUICK_SCALE = 0.02
REMOTE_ENV = "NetworkedPendulumRemote-v0"
VCI = "VCI"
RANDOM = "random actions"
COMMANDS = [
    "reproduce",
    "evaluate vci --episodes 100000",
    "evaluate vci --episodes 10000"
    " --set sensor_network=A --set C=[0,2] --set sensor_noise_std=0.005",
    "analyze vci ol",
    "analyze vci ol --set sequence_length=128 --no-lengths",
    "analyze optimal --set sequence_length=24 --no-lengths",
]


@dataclass
class Contender:
    name: str
    env: Any
    policy: str


def restart(env: Any) -> Any:
    if isinstance(env, VecEnv):
        env.seed(0)
        return env.reset()
    observation, _ = env.reset(seed=0)
    return observation


def advance(env: Any, action: Any) -> Any:
    outcome = env.step(action)
    is_single_env = isinstance(outcome[3], bool)
    if is_single_env and (outcome[2] or outcome[3]):  # terminated or truncated
        outcome = env.reset()
    return outcome[0]


def vci_actions(env: Any, steps: int) -> list[Any]:
    policy = ncs_gym.make_policy("vci", env)
    observation = restart(env)
    state = None
    starts = None
    actions = []
    for _ in range(steps):
        action, state = policy.predict(observation, state, starts)
        actions.append(np.ascontiguousarray(action))
        observation = advance(env, actions[-1])
        if state is not None:
            starts = env.unwrapped.loop.steps == 0
    return actions


def random_actions(env: Any, steps: int) -> list[Any]:
    space = env.action_space
    space.seed(0)
    restart(env)
    actions = []
    for _ in range(steps):
        if isinstance(env, VecEnv):  # its space is that of one env
            action = np.array([space.sample() for _ in range(env.num_envs)])
        else:
            action = space.sample()
        actions.append(action)
        advance(env, action)  # warms the env up, as recording VCI's actions does
    return actions


def timed_slices(contender: Contender, steps: int) -> Iterator[float]:
    """Yields 0 once the actions are recorded, and then the seconds that each slice takes."""
    env = contender.env
    record = vci_actions if contender.policy == VCI else random_actions
    actions = record(env, steps)
    restart(env)
    yield 0.0
    for indices in np.array_split(np.arange(steps), SLICES):
        ready = [actions[index].copy() for index in indices]  # in cache, as a policy leaves them
        began = time.perf_counter()
        for action in ready:
            advance(env, action)
        yield time.perf_counter() - began


def race(title: str, contenders: list[Contender], steps: float) -> Table:
    steps = max(round(steps), SLICES)
    runs = [timed_slices(contender, steps) for contender in contenders]
    turns = list(zip(*runs, strict=True))
    totals = np.sum(turns, axis=0)
    rates = {}
    for contender, seconds in zip(contenders, totals, strict=True):
        batch = getattr(contender.env, "num_envs", 1)
        rates[f"{contender.name}, {contender.policy}"] = steps * batch / seconds
    return rate_table(f"{title}, {steps:,} steps", rates)


def rate_table(title: str, rates: dict[str, float]) -> Table:
    """The ratios are to the first row, the peer."""
    peer_rate = next(iter(rates.values()))
    rows = []
    for name, rate in rates.items():
        rows.append([name, f"{rate:,.0f}", f"{rate / peer_rate:.2f}"])
    return Table(title, ["", "env steps a second", "ratio"], rows)


def single_envs() -> list[Contender]:
    wrapped = ncs_gym.wrappers.networked(gym.make("Pendulum-v1"))
    holding = gym.make(DEFAULT_ENV, when_empty="hold")
    return [
        Contender("Pendulum-v1", gym.make("Pendulum-v1"), RANDOM),
        Contender("Pendulum-v1 behind networked", wrapped, RANDOM),
        Contender("CartPole-v1", gym.make("CartPole-v1"), RANDOM),
        Contender(DEFAULT_ENV, gym.make(DEFAULT_ENV), VCI),
        Contender(DEFAULT_ENV, gym.make(DEFAULT_ENV), RANDOM),
        Contender(f'{DEFAULT_ENV} with when_empty="hold"', holding, VCI),
        Contender(REMOTE_ENV, gym.make(REMOTE_ENV), VCI),
    ]


def batched_suite() -> list[Contender]:
    contenders = [Contender("CartPole-v1", gym.make_vec("CartPole-v1", BATCH), RANDOM)]
    for env_id in SUITE:
        for policy in (VCI, RANDOM):
            contenders.append(Contender(env_id, gym.make_vec(env_id, BATCH), policy))
    holding = gym.make_vec(DEFAULT_ENV, BATCH, when_empty="hold")
    contenders.append(Contender(f'{DEFAULT_ENV} with when_empty="hold"', holding, VCI))
    return contenders


def larger_batch(batch: int) -> list[Contender]:
    return [
        Contender("CartPole-v1", gym.make_vec("CartPole-v1", batch), RANDOM),
        Contender(DEFAULT_ENV, gym.make_vec(DEFAULT_ENV, batch), VCI),
    ]


def sb3_envs(batch: int, policy: str) -> list[Contender]:
    dummy = DummyVecEnv([lambda: gym.make(DEFAULT_ENV)] * batch)
    native = ncs_gym.make_sb3_env(DEFAULT_ENV, batch)
    return [
        Contender("DummyVecEnv", dummy, policy),
        Contender("make_sb3_env", native, policy),
    ]


def races(scale: float) -> Iterator[Table]:
    yield race("One env through gym.make", single_envs(), 60_000 * scale)
    yield race(f"{BATCH:,} envs", batched_suite(), 1500 * scale)
    for batch in (4096, 10_240):
        yield race(f"{batch:,} envs", larger_batch(batch), 450 * scale)
    for policy in (VCI, RANDOM):
        yield race(f"Stable-Baselines3, 128 envs, {policy}", sb3_envs(128, policy), 900 * scale)
    yield scoring_race(round(200 * scale))


def scoring_race(episodes: int) -> Table:
    """A 64×64 network under `VecFrameStack` and `VecNormalize`, on a plant that cannot crash."""
    plain = make_vec_env("NetworkedLinear-v0", 8)
    env = VecNormalize(VecFrameStack(plain, 4))
    model = PPO("MlpPolicy", env, seed=0, device="cpu")
    scorers = {
        "Stable-Baselines3's evaluate_policy": evaluate_policy,
        "ncs_gym.evaluate": ncs_gym.evaluate,
    }
    rates = {}
    for name, score in scorers.items():
        began = time.perf_counter()
        score(model, env, episodes)
        seconds = time.perf_counter() - began
        rates[name] = episodes * EPISODE_STEPS / seconds
    return rate_table(f"Scoring a network in the wrappers of 8 envs, {episodes:,} episodes", rates)


def peak_megabytes(batch: int) -> float:
    tracemalloc.start()
    env = gym.make_vec(DEFAULT_ENV, batch)
    env.reset(seed=0)
    action = env.action_space.sample()
    for _ in range(20):
        env.step(action)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak / 1e6


def memory_table() -> Table:
    rows = []
    for batch in (BATCH, 4096, 10_240):
        rows.append([f"{batch:,} envs", f"{peak_megabytes(batch):.1f}"])
    return Table(f"Memory of {DEFAULT_ENV}", ["", "peak MB"], rows)


# A child's peak memory starts at its parent's, so a small Python in between does the measuring.
_MEASURE = """
import json, resource, subprocess, sys, time
began = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, capture_output=True)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(json.dumps([time.perf_counter() - began, peak / (1e6 if sys.platform == "darwin" else 1e3)]))
"""


def command_table(commands: list[str]) -> Table:
    rows = []
    for arguments in commands:
        command = [sys.executable, "-m", "ncs_gym", *arguments.split()]
        printed = subprocess.check_output([sys.executable, "-c", _MEASURE, *command])
        seconds, megabytes = json.loads(printed)
        rows.append([f"ncs-gym {arguments}", f"{seconds:.1f}", f"{megabytes:.0f}"])
    return Table("Commands, start-up included", ["", "seconds", "peak MB"], rows)


def processor() -> str:
    info = Path("/proc/cpuinfo")
    if info.exists():
        for line in info.read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.machine()


def page(tables: list[Table]) -> str:
    machine = f"{processor()}, {os.cpu_count()} cores"
    versions = storage.versions("stable-baselines3")
    software = ", ".join(f"{name} {version}" for name, version in versions.items())
    preface = (
        "# Speed\n\n"
        f"Generated by `python baselines/speed.py` on {machine}, with {software}.\n\n"
        "A ratio is to the first row of its table. The controller VCI keeps the pendulum up. "
        "Under random actions it falls, and the resets are timed too.\n"
    )
    sections = [table.markdown() for table in tables]
    return "\n".join([preface, *sections])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "SPEED.md")
    parser.add_argument("--quick", action="store_true", help="only check that this script runs")
    arguments = parser.parse_args()
    scale = QUICK_SCALE if arguments.quick else 1.0
    commands = ["--version"] if arguments.quick else COMMANDS
    with threadpool_limits(1):
        tables = list(races(scale))
        tables.append(memory_table())
        tables.append(command_table(commands))
    text = page(tables)
    storage.write_atomically(arguments.out, text)
    print(text)


if __name__ == "__main__":
    main()
