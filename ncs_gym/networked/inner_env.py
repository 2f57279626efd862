"""What differs from one env to the next: the length of a step, and the seeds that it takes."""

from typing import Any

import gymnasium as gym
import numpy as np

from ncs_gym.envs.base import LoopEnv


def reset_with_any_seed(env: gym.Env[Any, Any], seed: int | None, options: Any = None) -> Any:
    """Some envs, such as dm_control's, take only 32 bits. They get a hash of a longer seed."""
    try:
        return env.reset(seed=seed, options=options)
    except (ValueError, OverflowError, TypeError):
        if seed is None or seed < 2**32:
            raise
    # Gymnasium's env checker would fail at the first step, as it saw no reset succeed.
    env.set_wrapper_attr("checked_reset", False, force=False)
    return env.reset(seed=int(np.random.SeedSequence(seed).generate_state(1)[0]), options=options)


def step_seconds(env: Any) -> Any:
    base = env.unwrapped
    return base.task.seconds if isinstance(base, LoopEnv) else getattr(base, "dt", None)
