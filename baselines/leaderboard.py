"""Trains and scores what the leaderboard lacks: python baselines/leaderboard.py [FOLDER]"""

import sys
from pathlib import Path

import ncs_gym
from ncs_gym.reports.progress import shown_progress

FROM_SCRATCH = ["apg", "ars", "packet-ppo", "ppo"]
# Where rare crashes carry much of the cost, a ratio needs more episodes to be good to ±0.03.
TASKS = {
    "NetworkedPendulum-v0": (10_000, list(ncs_gym.RECIPES)),
    "NetworkedPendulumShort-v0": (10_000, list(ncs_gym.RECIPES)),
    "NetworkedPendulumLossy-v0": (10_000, list(ncs_gym.RECIPES)),
    "NetworkedPendulumBursty-v1": (60_000, FROM_SCRATCH),
    "NetworkedPendulumCongested-v0": (50_000, FROM_SCRATCH),
    "NetworkedPendulumNonlinear-v1": (30_000, FROM_SCRATCH),
    "NetworkedPendulumRemote-v0": (10_000, FROM_SCRATCH),
    "NetworkedPendulumRandom-v0": (10_000, ["apg", "packet-ppo"]),
}
# A step behind the estimator takes four times as long.
STEPS = {("NetworkedPendulumRemote-v0", "apg"): 6_000_000}

if __name__ == "__main__":
    out = sys.argv[1] if sys.argv[1:] else Path(__file__).parent
    for env, (episodes, recipes) in TASKS.items():
        for recipe in recipes:
            given = {"steps": STEPS.get((env, recipe)), "episodes": episodes}
            with shown_progress(f"{recipe} on {env}") as progress:
                summary = ncs_gym.benchmark(out, env, recipe, progress=progress, **given)
            print(summary)
            if summary.failed:
                raise SystemExit(1)
