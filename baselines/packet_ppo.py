"""PacketPPO beyond the leaderboard: python baselines/packet_ppo.py [plants] [ablations] [networked]

It trains what packet_ppo.json lacks, and writes PACKET_PPO.md and the end of ABLATIONS.md.
"""

import contextlib
import json
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import as_completed
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import gymnasium as gym
import numpy as np

import ncs_gym
from ncs_gym import storage
from ncs_gym.checks import Array
from ncs_gym.parallel import one_thread, open_workers
from ncs_gym.reports.tables import Table

HERE = Path(__file__).parent
RESULTS = HERE / "packet_ppo.json"
EVALUATION_SEED = 1


def levitator(x: Array, u: Array) -> list[Array]:
    return [x[1], 9.81 - 9.81e-4 * (x[2] / x[0]) ** 2, (u[0] - 10 * x[2]) / 0.1]


class Plant(NamedTuple):
    env: str
    settings: dict[str, Any]
    rival: str = "optimal"
    episodes: int = 2000


LEVITATOR = {
    "dynamics": levitator,
    "continuous": True,
    "dt": 0.002,
    "operating_point": ([0.01, 0, 1], [10]),
    "initial_state": [0.002, 0, 0],
    "noise_cov": [1e-12, 1e-8, 0],
    "Q": [1e6, 0, 0],
    "R": 0.01,
    "max_input": 10,
    "network": 2,
}
PLANTS = {
    "double integrator in mm": Plant(
        "NetworkedLinear-v0",
        {
            "A": [[0, 1], [0, 0]],
            "B": [0, 1],
            "continuous": True,
            "dt": 0.05,
            "initial_state": [1000, 0],
            "noise_cov": [1, 100],
            "max_input": 20_000,
            "crash_cost": 1e13,
        },
    ),
    "two inputs": Plant(
        "NetworkedLinear-v0",
        {
            "A": [[0, 1, 0, 0], [1.5, 0, 0.5, 0], [0, 0, 0, 1], [2, 0, -4, -0.1]],
            "B": [[0, 0], [1, 0.01], [0, 0], [0.3, 0.05]],
            "continuous": True,
            "dt": 0.05,
            "R": [1, 0.001],
            "max_input": [15, 400],
            "network": {"delays": [0.1, 0.3, 0.4, 0.2], "loss": 0.1},
            "sequence_length": 6,
        },
    ),
    "levitator": Plant("NetworkedNonlinear-v0", LEVITATOR, rival="mpc", episodes=50),
    "levitator with a state_limit": Plant(
        "NetworkedNonlinear-v0",
        LEVITATOR | {"state_limit": [0.008, 1000, 1000]},
        rival="mpc",
        episodes=50,
    ),
}
ABLATION_TASKS = ["NetworkedPendulumLossy-v0", "NetworkedPendulumCongested-v0"]
VARIANTS = ["whole", "without the credit", "without hiding the noise", "without logarithms"]
USUAL_VALUE = 1000.0  # on those tasks. It is the unit of a critic without logarithms
OTHER_ENVS = ["Pendulum-v1", "InvertedPendulum-v5", "Hopper-v5"]
LEARNERS = ["PacketPPO", "PPO"]
STEPS = {"plants": 8_000_000, "ablations": 4_000_000, "networked": 500_000}
SEEDS = {"plants": 3, "ablations": 2, "networked": 2}


class Run(NamedTuple):
    part: str
    task: str
    variant: str
    seed: int

    def __str__(self) -> str:
        return " / ".join(map(str, self))


def runs_of(part: str) -> list[Run]:
    tasks, variants = {
        "plants": (PLANTS, ["PacketPPO"]),
        "ablations": (ABLATION_TASKS, VARIANTS),
        "networked": (OTHER_ENVS, LEARNERS),
    }[part]
    return [
        Run(part, task, variant, seed)
        for seed in range(SEEDS[part])
        for task in tasks
        for variant in variants
    ]


def on_a_plant(run: Run) -> dict[str, float]:
    from ncs_gym.sb3 import PacketPPO

    env, settings, rival, episodes = PLANTS[run.task]
    model = PacketPPO("MlpPolicy", ncs_gym.make_sb3_env(env, 256, **settings), seed=run.seed)
    model.learn(STEPS[run.part])
    policies = {"model": model, "rival": rival}
    report = ncs_gym.evaluate(policies, env, episodes, EVALUATION_SEED, settings=settings)
    ratio = report["model"].mean_cost / report["rival"].mean_cost
    return {"score": ratio, "failures": report["model"].failure_rate}


@contextlib.contextmanager
def left_out(variant: str) -> Iterator[None]:
    """PacketPPO has no switches for its ideas, so this replaces their functions."""
    from ncs_gym.sb3 import returns, scales
    from ncs_gym.sb3.episodes import Episodes

    played, advance = Episodes.played, Episodes.advance

    def whole_packet(episodes: Any, ages: Array) -> Any:
        """As in PPO: all entries get the advantage of the step at which they are sent."""
        just_sent = played(episodes, np.zeros_like(ages))
        return just_sent._replace(credited=np.ones_like(just_sent.credited))

    def advance_as_before(episodes: Any, _: Any, ages: Array, infos: Any) -> None:
        advance(episodes, played(episodes, ages), ages, infos)

    replacements: dict[str, list[tuple[object, str, Callable[..., Any]]]] = {
        "whole": [],
        "without the credit": [
            (Episodes, "played", whole_packet),
            (Episodes, "advance", advance_as_before),
        ],
        "without hiding the noise": [(Episodes, "without_noise", lambda _, shown: shown)],
        "without logarithms": [
            (scales, "to_log", lambda _, values: values / USUAL_VALUE),
            (returns, "to_log", lambda _, values: values / USUAL_VALUE),
            (returns, "from_log", lambda _, values: values * USUAL_VALUE),
            (returns, "relative", lambda advantages, values: advantages),
        ],
    }
    with contextlib.ExitStack() as stack:
        for replacement in replacements[variant]:
            stack.enter_context(mock.patch.object(*replacement))
        yield


def ablated(run: Run) -> dict[str, float]:
    from ncs_gym.sb3 import PacketPPO

    with left_out(run.variant):
        model = PacketPPO("MlpPolicy", run.task, seed=run.seed).learn(STEPS[run.part])
    result = ncs_gym.evaluate(model, run.task, 10_000, EVALUATION_SEED).results[0]
    return {"score": result.ratio_to_vci, "failures": result.failure_rate}


def behind_networked(run: Run) -> dict[str, float]:
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    from ncs_gym.sb3 import PacketPPO

    def make_env() -> gym.Env:
        return ncs_gym.wrappers.networked(gym.make(run.task), "A")

    if run.variant == "PPO":
        envs = VecNormalize(make_vec_env(make_env, 8))
        model = PPO("MlpPolicy", envs, seed=run.seed, device="cpu")
    else:
        model = PacketPPO("MlpPolicy", make_vec_env(make_env, 64), seed=run.seed)
    model.learn(STEPS[run.part])
    result = ncs_gym.evaluate(model, make_env(), 50, EVALUATION_SEED).results[0]
    return {"score": -result.mean_cost}


def measure(run: Run) -> dict[str, float]:
    function = {"plants": on_a_plant, "ablations": ablated, "networked": behind_networked}[run.part]
    began = time.process_time()
    with one_thread():
        return function(run) | {"seconds": round(time.process_time() - began)}


def stored() -> dict[str, dict[str, float]]:
    return json.loads(RESULTS.read_text(encoding="utf-8")) if RESULTS.exists() else {}


def table(part: str, title: str, digits: int, notes: list[str]) -> str:
    results = stored()
    by_row: dict[tuple[str, str], list[dict[str, float]]] = {}
    for run in runs_of(part):
        if str(run) in results:
            by_row.setdefault((run.task, run.variant), []).append(results[str(run)])

    def cell(result: dict[str, float]) -> str:
        failures = f" ({result['failures']:.2%})" if "failures" in result else ""
        return f"{result['score']:,.{digits}f}{failures}"

    rows = []
    for names, seeds in by_row.items():
        missing = ["-"] * (SEEDS[part] - len(seeds))
        seconds = statistics.median(result["seconds"] for result in seeds)
        rows.append([*names, *map(cell, seeds), *missing, f"{seconds:.0f}"])
    header = ["task", "learner", *(f"seed {seed}" for seed in range(SEEDS[part])), "CPU s a run"]
    return Table(title, header, rows, notes=notes).markdown() if rows else ""


def page() -> str:
    preface = (
        "# PacketPPO beyond the leaderboard\n\n"
        "Generated by `python baselines/packet_ppo.py`, which has each plant's settings. PacketPPO "
        "has its defaults\nthroughout. [The manual](../docs/packet-ppo.md) explains it.\n"
    )
    plants = table(
        "plants",
        "Plants that it was not tuned on",
        digits=3,
        notes=[
            f"After {STEPS['plants']:,} steps: the cost over that of optimal, and the failure "
            "rate, on 2,000 paired episodes. For the levitator it is over that of mpc, on 50. Only "
            "the last plant has a state_limit, of 8 mm on the gap. The seconds include the scoring."
        ],
    )
    networked = table(
        "networked",
        "Other envs, behind networked",
        digits=0,
        notes=[
            f"The mean return of 50 episodes after {STEPS['networked']:,} steps, so higher is "
            "better. The network is A, and packets have 11 entries. PacketPPO has 64 envs. PPO "
            "has 8, Stable-Baselines3's defaults, and VecNormalize."
        ],
    )
    return "\n".join(filter(None, [preface, plants, networked]))


ABLATION_TITLE = "The three ideas of PacketPPO"


def ablation_section() -> str:
    notes = [
        f"Generated by python baselines/packet_ppo.py: the last policy of {STEPS['ablations']:,} "
        "steps, which is half the recipe's.",
        "Without the credit, every entry gets the advantage of the step at which it is sent. "
        "Without logarithms, the critic predicts the value over 1,000, and advantages are not "
        "relative to it. All variants keep the actor's form, and the noise and scales that adapt.",
    ]
    return table("ablations", ABLATION_TITLE, digits=3, notes=notes)


def write_ablations(recipes: str | None = None) -> None:
    """`recipes` is the page's first part. By default it stays as it is."""
    path = HERE / "ABLATIONS.md"
    if recipes is None:
        recipes, _, _ = path.read_text(encoding="utf-8").partition(f"\n## {ABLATION_TITLE}")
    storage.write_atomically(path, "\n".join(filter(None, [recipes, ablation_section()])))


if __name__ == "__main__":
    results = stored()
    parts = sys.argv[1:] or list(STEPS)
    waiting = [run for part in parts for run in runs_of(part) if str(run) not in results]
    with open_workers(cluster=None, jobs=None) as submit:
        futures = {submit(measure, run): run for run in waiting}
        for future in as_completed(futures):
            results[str(futures[future])] = future.result()
            storage.write_record(RESULTS, dict(sorted(results.items())))
            print(futures[future], future.result(), flush=True)
    storage.write_atomically(HERE / "PACKET_PPO.md", page())
    write_ablations()
