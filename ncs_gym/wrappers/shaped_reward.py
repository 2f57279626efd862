"""A reward that credits each step with its own share of the cost."""

from typing import Any

import numpy as np

from ncs_gym.checks import Array, as_number
from ncs_gym.loop.task import Task
from ncs_gym.policies.transforms import Transform
from ncs_gym.user_envs.containers import task_of
from ncs_gym.wrappers.transformed_env import plain_task, transformed

# The logarithm makes a crash as cheap as one bad step, and so a way out of many. It counts as 50.
_CRASH_STEPS = 50


def shaped_reward(env: Any, scale: float = 1.0) -> Any:
    """Give a reward that is easier to learn from: −log(1 + d / scale).

    d is the step's cost plus the noise-free change in the LQR's cost to go, so it is 0 for the
    LQR's own input. `info["cost"]` stays the true cost.

    Args:
        env: One of ncs-gym's envs, single or vector.
        scale: The d above which the reward flattens.

    Returns:
        The wrapped env.

    Raises:
        InputError: If the env is not one of ncs-gym's, an argument is out of range, or a wrapper
            beneath has changed what this one needs.

    Examples:
        >>> env = ncs_gym.wrappers.shaped_reward(gym.make("NetworkedPendulum-v0"))
        >>> _ = env.reset(seed=0)
        >>> env.step(np.zeros(11, np.float32))[1] < 0
        True
    """
    scale = as_number("scale", scale, positive=True)
    task = task_of(env)  # with a sensor link, the true state comes from the info
    transform = ShapedReward(task if task.sensor else plain_task(env, "shaped_reward"), scale)
    return transformed(env, transform, "shaped_reward", {"scale": scale})


class ShapedReward(Transform):
    """−log(1 + d / scale), with d = cost + V(next state without noise) − V(state), at least 0.

    V = dt·xᵀPx is the LQR value, so d is what the step costs beyond perfect control.
    """

    def __init__(self, task: Task, scale: float) -> None:
        self._task, self._scale = task, scale
        self._value = task.lqr_values

    def reward(self, rewards: Array, states: Array, applied_inputs: Array, crashed: Array) -> Array:
        state = states[:, : self._task.states].T.astype(np.float64)
        following = self._task.plant.step(np.vstack([state, applied_inputs.T]))
        change = following * (self._value @ following) - state * (self._value @ state)
        shaped = -np.log1p(np.maximum(change.sum(axis=0) - rewards, 0) / self._scale)
        return np.where(crashed, _CRASH_STEPS * shaped, shaped)
