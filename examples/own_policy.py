"""Your own sequence policy against VCI.

From this folder, `ncs-gym evaluate own_policy:fading_lqr vci` does the same.
"""

import numpy as np

import ncs_gym


def fading_lqr(env):
    """Plan the LQR force of this moment for every coming step, fading as it goes stale."""
    task = env.unwrapped.task
    fade = 0.92 ** np.arange(task.sequence_length)

    def policy(observation):
        force = -task.lqr_gain @ observation[:4]
        return fade * force / task.max_input

    return policy


if __name__ == "__main__":
    import gymnasium as gym

    env = gym.make("NetworkedPendulum-v0")
    print(ncs_gym.evaluate({"mine": fading_lqr(env), "vci": "vci"}, env, episodes=300))
