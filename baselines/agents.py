"""Small agents trained without a network: python baselines/agents.py [ENV_ID ...]

They are stored in `policies/` as plain arrays, and `load` needs NumPy alone.
"""

import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

import ncs_gym

FOLDER = Path(__file__).parent / "policies"
_PPO = {"n_steps": 256, "batch_size": 256, "n_epochs": 10, "gamma": 0.99, "gae_lambda": 0.95}
_PPO |= {"learning_rate": lambda remaining: 5e-4 * remaining}
_QUIET = {"policy_kwargs": {"log_std_init": -1.0}}
RECIPES = {  # the algorithm, its env steps and its keywords
    "CartPole-v1": ("PPO", 100_000, _PPO | {"n_steps": 64}),
    "Pendulum-v1": (
        "SAC",
        15_000,
        {"learning_rate": 1e-3, "policy_kwargs": {"net_arch": [64, 64]}},
    ),
    "Hopper-v5": ("PPO", 1_500_000, _PPO | _QUIET),
    "HalfCheetah-v5": ("PPO", 1_500_000, _PPO | _QUIET),
}


def load(env_id: str) -> ncs_gym.FunctionPolicy:
    """Two hidden layers on standardised observations."""
    with np.load(FOLDER / f"{env_id}.npz") as archive:
        arrays = dict(archive)

    def act(observations: np.ndarray) -> np.ndarray:
        values = ((observations - arrays["mean"]) / arrays["std"]).clip(-10, 10)
        for layer in "01":
            values = values @ arrays["W" + layer] + arrays["b" + layer]
            values = np.maximum(values, 0) if arrays["squashed"] else np.tanh(values)
        values = values @ arrays["W2"] + arrays["b2"]
        if arrays["limit"] == 0:  # Discrete actions
            return values.argmax(axis=1)
        return arrays["limit"] * np.tanh(values) if arrays["squashed"] else values.clip(-1, 1)

    return ncs_gym.FunctionPolicy(act, batched=True)


def train(env_id: str) -> None:
    import stable_baselines3
    import torch
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    torch.set_num_threads(1)
    algorithm, steps, keywords = RECIPES[env_id]
    is_sac, began = algorithm == "SAC", time.process_time()
    env: Any = make_vec_env(env_id, 1 if is_sac else 16, seed=0)
    env = env if is_sac else VecNormalize(env)
    model = getattr(stable_baselines3, algorithm)("MlpPolicy", env, seed=0, **keywords)
    policy = model.learn(steps).policy
    if is_sac:
        modules, mean, std = [*policy.actor.latent_pi, policy.actor.mu], 0.0, 1.0
    else:
        modules = [*policy.mlp_extractor.policy_net, policy.action_net]
        mean, std = env.obs_rms.mean, np.sqrt(env.obs_rms.var + env.epsilon)
    limit = np.max(getattr(env.action_space, "high", 0))
    arrays = {"mean": mean, "std": std, "squashed": is_sac, "limit": limit}
    for index, linear in enumerate(modules[::2]):
        arrays[f"W{index}"] = linear.weight.detach().numpy().T
        arrays[f"b{index}"] = linear.bias.detach().numpy()
    np.savez(FOLDER / f"{env_id}.npz", **arrays)
    print(f"{env_id}: {time.process_time() - began:.0f} s of CPU", flush=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or RECIPES:
        train(name)
