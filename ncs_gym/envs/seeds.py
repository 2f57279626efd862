"""Which env seeds the episodes of an evaluation, a selection and a training run have."""

import functools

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
    seeds = range(first_seed, first_seed + count)
    return np.array([episode_key(seeding.np_random(seed)[0]) for seed in seeds], np.uint64)


def first_episode_seed(seed: int) -> int:
    return as_integer("seed", seed, 0, MAX_SEED) * SEED_STRIDE
