"""PPO from plain Stable-Baselines3, with the wrappers that make the task learnable.

Needs the sb3 extra. `python train_sb3.py 20000` is a quick try; the default takes about a minute.
"""

import sys

import gymnasium as gym
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

import ncs_gym
from ncs_gym import wrappers

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 2_000_000

env = gym.make_vec("NetworkedPendulumShort-v0", 256, autoreset_mode="SameStep")
env = wrappers.smooth_packets(wrappers.expected_inputs(wrappers.shaped_reward(env)))
vec_env = VecNormalize(ncs_gym.make_sb3_env(env), gamma=0.95)

model = PPO(
    "MlpPolicy",
    vec_env,
    n_steps=16,
    batch_size=512,
    n_epochs=4,
    gamma=0.95,
    gae_lambda=0.9,
    learning_rate=lambda remaining: 1e-3 * remaining,
    policy_kwargs={"log_std_init": -2.5},
    seed=0,
    device="cpu",
)
model.learn(steps)

# The training envs had the seeds 0 to 255; evaluation seed 1 shares no episode with them.
print(ncs_gym.evaluate({"ppo": model, "vci": "vci"}, vec_env, seed=1))
