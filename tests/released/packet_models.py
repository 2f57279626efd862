"""Small `PacketPPO` models that a release stores, and the envs that they act in."""

import gymnasium as gym

import ncs_gym
from ncs_gym.wrappers import networked

EVERY_FEATURE = {
    "A": [[1.0, 0.1], [0.0, 0.9]],
    "B": [0.0, 0.1],
    "C": [0],
    "sensor_network": [0.5, 0.5],
    "network": [0.3, 0.3, 0.2, 0.2],
    "sequence_length": 3,
    "when_empty": "hold",
    "acknowledge": True,
    "min_input": -2,
    "max_input": 5,
    "setpoints": [(5, 1.5)],
    "max_episode_steps": 20,
}
ENVS = {
    "plain": lambda: gym.make("NetworkedPendulumShort-v0", max_episode_steps=20),
    "every-feature": lambda: gym.make("NetworkedLinear-v0", **EVERY_FEATURE),
    "networked": lambda: networked(
        gym.make("Pendulum-v1", max_episode_steps=20), 1, 3, sensor_network=1, acknowledge=True
    ),
}


def batch(name):
    from stable_baselines3.common.env_util import make_vec_env

    return make_vec_env(ENVS[name], 16)


def trained(name):
    small = {"n_steps": 16, "batch_size": 64, "policy_kwargs": {"net_arch": [4]}}
    return ncs_gym.sb3.PacketPPO("MlpPolicy", batch(name), seed=0, **small).learn(768)


def score(name, model):
    return ncs_gym.evaluate({"model": model}, ENVS[name](), 3, per_episode=True)
