"""The env seeds of the episodes in an evaluation, a selection and a training run."""

import functools
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding

from ncs_gym.checks import Array, as_integer
from ncs_gym.loop.loop import episode_key

MAX_SEED = 2**28 - 1
SEED_STRIDE = 2**32
"""Episode i of evaluation seed s is the one that `env.reset(seed=s * SEED_STRIDE + i)` begins."""
# Evaluation uses env seeds below 2**60, so these three ranges never meet.
FIRST_SELECTION_SEED = 2**61
TRAINING_SEEDS = (2**62, 2**63 - 2**40)


@functools.lru_cache(maxsize=8)
def episode_keys(first_seed: int, count: int) -> Array:
    """The keys of the episodes that the env seeds `first_seed`, `first_seed` + 1, … begin."""
    seeds = range(first_seed, first_seed + count)
    return np.array([episode_key(seeding.np_random(seed)[0]) for seed in seeds], np.uint64)


def first_episode_seed(seed: int) -> int:
    """The env seed of the first episode of the evaluation with this `seed`."""
    return as_integer("seed", seed, 0, MAX_SEED) * SEED_STRIDE


def reset_with_any_seed(
    env: gym.Env[Any, Any], seed: int | None, options: dict[str, Any] | None = None
) -> tuple[Any, dict[str, Any]]:
    """`env.reset`. An env that takes only 32-bit seeds, as dm_control's do, gets a hashed one."""
    try:
        return env.reset(seed=seed, options=options)
    except (ValueError, OverflowError, TypeError):
        if seed is None or seed < 2**32:
            raise
    # Gymnasium's env checker would fail at the first step, as it saw no reset succeed.
    env.set_wrapper_attr("checked_reset", False, force=False)
    short_seed = int(np.random.SeedSequence(seed).generate_state(1)[0])
    return env.reset(seed=short_seed, options=options)
