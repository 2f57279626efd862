"""Throughput beside Gymnasium's own envs: python baselines/speed.py

Each contender replays recorded actions, so only `step` and its resets are timed. The contenders
take turns in short slices, and so meet the same noise from the machine.
"""

import argparse
import itertools
import json
import os
import platform
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Iterator
from functools import partial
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
from ncs_gym.reports.tables import Table

SLICES = 30
REMOTE = {"sensor_network": "A", "C": [0, 2], "sensor_noise_std": 0.005}


def stepper(env: Any, steps: int, stabilised: bool) -> Iterator[float]:
    """Yields the seconds that each slice of the steps takes."""
    policy = ncs_gym.make_policy("vci", env) if stabilised else None
    space = env.action_space
    batch = env.num_envs if isinstance(env, VecEnv) else None
    space.seed(0)
    observation, actions, state, starts = restart(env), [], None, None
    for _ in range(steps):
        if policy is not None:
            action, state = policy.predict(observation, state, starts)
            actions.append(np.ascontiguousarray(action))
        else:
            actions.append(
                np.array([space.sample() for _ in range(batch)]) if batch else space.sample()
            )
        observation = advance(env, actions[-1])
        if state is not None:
            starts = env.unwrapped.loop.steps == 0
    restart(env)
    yield 0.0
    for chunk in np.array_split(np.arange(steps), SLICES):
        ready = [actions[index].copy() for index in chunk]  # in cache, as a policy leaves them
        began = time.perf_counter()
        for action in ready:
            advance(env, action)
        yield time.perf_counter() - began


def restart(env: Any) -> Any:
    if isinstance(env, VecEnv):
        env.seed(0)
        return env.reset()
    return env.reset(seed=0)[0]


def advance(env: Any, action: Any) -> Any:
    outcome = env.step(action)
    if isinstance(outcome[3], bool) and (outcome[2] or outcome[3]):  # a single env has ended
        return env.reset()[0]
    return outcome[0]


def race(title: str, steps: int, contenders: dict[str, tuple[Any, bool]]) -> dict[str, Any]:
    """The first contender is the peer."""
    runs = [stepper(env, steps, stabilised) for env, stabilised in contenders.values()]
    seconds = np.sum(list(zip(*runs, strict=True)), axis=0)
    sizes = np.array([getattr(env, "num_envs", 1) for env, _ in contenders.values()])
    rates = steps * sizes / seconds
    return {"title": f"{title}, {steps:,} steps", "rows": rows_of(contenders, rates)}


def rows_of(names: Any, rates: Any) -> list[dict[str, Any]]:
    return [
        {"name": name, "env_steps_per_second": rate, "ratio": rate / rates[0]}
        for name, rate in zip(names, rates, strict=True)
    ]


def ours(make: Any) -> dict[str, tuple[Any, bool]]:
    return {"ours, VCI": (make(), True), "ours, random actions": (make(), False)}


def races(scale: float) -> Iterator[dict[str, Any]]:
    def steps(count: int) -> int:
        return max(round(count * scale), SLICES)

    peers = {name: (gym.make(name), False) for name in ("Pendulum-v1", "CartPole-v1")}
    yield race(
        "One env through gym.make", steps(60_000), peers | ours(lambda: gym.make(DEFAULT_ENV))
    )
    pair = {
        "Pendulum-v1": (gym.make("Pendulum-v1"), False),
        "the same behind networked": (ncs_gym.wrappers.networked(gym.make("Pendulum-v1")), False),
    }
    yield race("The wrapper networked", steps(30_000), pair)
    peer = {"CartPole-v1": (gym.make_vec("CartPole-v1", 1024), False)}
    yield race("1,024 envs", steps(1500), peer | ours(lambda: gym.make_vec(DEFAULT_ENV, 1024)))
    for stabilised, policy in ((True, "VCI"), (False, "random actions")):
        dummy = DummyVecEnv([lambda: gym.make(DEFAULT_ENV)] * 128)
        pair = {"DummyVecEnv": dummy, "make_sb3_env": ncs_gym.make_sb3_env(DEFAULT_ENV, 128)}
        contenders = {name: (env, stabilised) for name, env in pair.items()}
        yield race(f"Stable-Baselines3, 128 envs, {policy}", steps(900), contenders)
    for stabilised, policy in ((True, "VCI"), (False, "random actions")):
        suite = {name: (gym.make_vec(name, 1024), stabilised) for name in SUITE}
        yield race(f"The suite, 1,024 envs, {policy}", steps(1500), suite)
    links = {
        "the default task": {},
        'when_empty="hold"': {"when_empty": "hold"},
        "a sensor link": REMOTE,
    }
    for batch, count in ((1024, 1500), (1, 30_000)):
        make = gym.make if batch == 1 else partial(gym.make_vec, num_envs=batch)
        variants = {name: (make(DEFAULT_ENV, **own), True) for name, own in links.items()}
        yield race(f"The links, {batch:,} at once, VCI", steps(count), variants)
    sizes = {f"{n:,} envs, {peak_megabytes(n):.1f} MB": n for n in (1024, 4096, 10_240)}
    growing = {name: (gym.make_vec(DEFAULT_ENV, n), True) for name, n in sizes.items()}
    yield race("Growth with the batch, VCI", steps(450), growing)
    yield scoring_race(max(round(200 * scale), 1))


def scoring_race(episodes: int) -> dict[str, Any]:
    """A 64×64 network under `VecFrameStack` and `VecNormalize`, on a plant that cannot crash."""
    env = VecNormalize(VecFrameStack(make_vec_env("NetworkedLinear-v0", 8), 4))
    model = PPO("MlpPolicy", env, seed=0, device="cpu")
    contenders = {
        "Stable-Baselines3's evaluate_policy": (
            episodes,
            partial(evaluate_policy, model, env),
        ),
        "ncs_gym.evaluate": (episodes, partial(ncs_gym.evaluate, model, env)),
    }
    rates = []
    for count, run in contenders.values():
        began = time.perf_counter()
        run(count)
        rates.append(count * 150 / (time.perf_counter() - began))
    title = f"Scoring a network in the wrappers of 8 envs, {episodes:,} episodes"
    return {"title": title, "rows": rows_of(contenders, rates)}


def peak_megabytes(num_envs: int) -> float:
    tracemalloc.start()
    env = gym.make_vec(DEFAULT_ENV, num_envs)
    env.reset(seed=0)
    for action in itertools.repeat(env.action_space.sample(), 20):
        env.step(action)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


# A child's peak memory starts at its parent's, so a small Python in between does the measuring.
_MEASURE = """
import json, resource, subprocess, sys, time
began = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, capture_output=True)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(json.dumps([time.perf_counter() - began, peak / (1e6 if sys.platform == "darwin" else 1e3)]))
"""


def command(arguments: str) -> dict[str, Any]:
    line = [sys.executable, "-c", _MEASURE, sys.executable, "-m", "ncs_gym", *arguments.split()]
    seconds, megabytes = json.loads(subprocess.check_output(line))
    return {"command": f"ncs-gym {arguments}", "seconds": seconds, "megabytes": megabytes}


def markdown(results: dict[str, Any]) -> str:
    versions = ", ".join(f"{name} {version}" for name, version in results["versions"].items())
    origin = f"Generated by `python baselines/speed.py` on {results['machine']}, with {versions}."
    sections = [f"# Speed\n\n{origin}\n"]
    for one in results["races"]:
        rows = [
            [row["name"], f"{row['env_steps_per_second']:,.0f}", f"{row['ratio']:.2f}"]
            for row in one["rows"]
        ]
        sections.append(Table(one["title"], ["", "env steps a second", "ratio"], rows).markdown())
    rows = [
        [row["command"], f"{row['seconds']:.1f}", f"{row['megabytes']:.0f}"]
        for row in results["commands"]
    ]
    sections.append(
        Table("Commands, start-up included", ["", "seconds", "peak MB"], rows).markdown()
    )
    return "\n".join(sections)


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return f"{next(names, platform.machine())}, {os.cpu_count()} cores"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "SPEED.md")
    parser.add_argument("--quick", action="store_true", help="only check that this script runs")
    arguments = parser.parse_args()
    commands = [
        "reproduce",
        "evaluate vci --episodes 100000",
        "evaluate vci --episodes 10000 --set sensor_network=A --set C=[0,2] --set "
        "sensor_noise_std=0.005",
        "analyze vci ol",
        "analyze vci ol --set sequence_length=128 --no-lengths",
        "analyze optimal --set sequence_length=24 --no-lengths",
    ]
    with threadpool_limits(1):
        results = {
            "machine": processor(),
            "versions": storage.versions("stable-baselines3"),
            "races": list(races(0.02 if arguments.quick else 1.0)),
            "commands": [
                command(line) for line in (["--version"] if arguments.quick else commands)
            ],
        }
    storage.write_atomically(arguments.out, markdown(results))
    print(markdown(results))


if __name__ == "__main__":
    main()
