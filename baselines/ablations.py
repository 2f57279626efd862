"""What each part of a recipe is worth on the default task: python baselines/ablations.py"""

import dataclasses
import tempfile
from pathlib import Path

from packet_ppo import write_ablations

import ncs_gym
from ncs_gym import RECIPES, Recipe
from ncs_gym.envs.registry import DEFAULT_ENV
from ncs_gym.leaderboard.page import seed_table
from ncs_gym.leaderboard.results import ResultsFolder


def without(name: str, *wrappers: str) -> Recipe:
    recipe = RECIPES[name]
    kept = {key: value for key, value in recipe.wrappers.items() if key not in wrappers}
    label = "-".join(wrappers) if kept else "any_wrapper"
    return dataclasses.replace(recipe, name=f"{name}-without-{label}", wrappers=kept)


ABLATIONS = [
    *(without("ppo", wrapper) for wrapper in RECIPES["ppo"].wrappers),
    without("ppo", *RECIPES["ppo"].wrappers),
    without("sac", "residual"),
    without("ars", "expected_inputs"),
    dataclasses.replace(
        RECIPES["ars"],
        name="ars-without-warm_up",
        parameters=RECIPES["ars"].parameters | {"warm_up": 0.0},
    ),
]
PREFACE = f"""\
# Ablations

Each cell is the ratio to VCI's cost, and the failure rate, over 10,000 episodes. No variant was
tuned anew. The whole recipes are in [LEADERBOARD.md](LEADERBOARD.md). The first table is generated
by `python baselines/ablations.py`, on {DEFAULT_ENV}.

"""

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        summary = ncs_gym.benchmark(scratch, DEFAULT_ENV, ABLATIONS, seeds=2)
        if summary.failed:
            raise SystemExit(str(summary))
        table = seed_table(ResultsFolder(Path(scratch)).runs(DEFAULT_ENV))
    write_ablations(PREFACE + table.markdown())
