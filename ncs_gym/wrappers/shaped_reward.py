"""A reward that credits each step with its own share of the cost."""

import numpy as np

from ncs_gym.checks import Array, as_number
from ncs_gym.controllers.target import Target
from ncs_gym.envs.spaces import observation_space
from ncs_gym.loop.task import Task
from ncs_gym.policies.transforms import Transform
from ncs_gym.user_envs.containers import spaces_of, task_of
from ncs_gym.wrappers.transformed_env import GymEnv, plain_task, transformed

# The logarithm makes a crash as cheap as one bad step, and so a way out of many. It counts as 50.
_CRASH_STEPS = 50


def shaped_reward(env: GymEnv, scale: float = 1.0) -> GymEnv:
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
    task = task_of(env)
    # With a sensor link the state comes from the info. All else comes from the observation.
    shows_measurements = spaces_of(env)[0] == observation_space(task)
    if not task.sensor or (task.tracking and not shows_measurements):
        task = plain_task(env, "shaped_reward")
    return transformed(env, ShapedReward(task, scale), "shaped_reward", {"scale": scale})


class ShapedReward(Transform):
    """The reward −log(1 + d / scale), for d = max(cost + V(noise-free next state) − V(state), 0).

    V = dt·xᵀPx is the LQR value, so d is what the step costs beyond perfect control.
    """

    def __init__(self, task: Task, scale: float) -> None:
        self._task = task
        self._scale = scale
        self._value = task.lqr_values

    def reward(
        self, rewards: Array, inner: Array, states: Array, applied_inputs: Array, crashed: Array
    ) -> Array:
        state = states[:, : self._task.states].T.astype(np.float64)
        following = self._task.plant.step(np.vstack([state, applied_inputs.T]))
        target = Target.shown_in(self._task, inner.T)
        state = target.deviations(state)
        following = target.deviations(following)
        value_change = following * (self._value @ following) - state * (self._value @ state)
        excess_cost = np.maximum(value_change.sum(axis=0) - rewards, 0)
        shaped = -np.log1p(excess_cost / self._scale)
        return np.where(crashed, _CRASH_STEPS * shaped, shaped)
