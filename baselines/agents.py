"""Small agents trained without a network: python baselines/agents.py [ENV_ID ...]

They are stored in `policies/` as plain arrays, and `load` needs NumPy alone.
"""

import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import ncs_gym

FOLDER = Path(__file__).parent / "policies"


class Recipe(NamedTuple):
    algorithm: str
    steps: int
    keywords: dict[str, Any]
    env_keywords: dict[str, Any] | None = None
    """For the training alone."""
    checkpoints: int = 1
    """Of so many, evenly spread, the best is kept."""


_PPO = {"n_steps": 256, "batch_size": 256, "n_epochs": 10, "gamma": 0.99, "gae_lambda": 0.95}
_PPO |= {"learning_rate": lambda remaining: 5e-4 * remaining}
_QUIET = {"policy_kwargs": {"log_std_init": -1.0}}
RECIPES = {
    "CartPole-v1": Recipe("PPO", 100_000, _PPO | {"n_steps": 64}),
    "Pendulum-v1": Recipe(
        "SAC", 15_000, {"learning_rate": 1e-3, "policy_kwargs": {"net_arch": [64, 64]}}
    ),
    # With a short horizon it learns to dive, and with the full reward for staying up, to stand.
    "Hopper-v5": Recipe(
        "PPO",
        2_500_000,
        _PPO | {"gamma": 0.995, "policy_kwargs": {"log_std_init": -0.5}},
        env_keywords={"healthy_reward": 0.3},
        checkpoints=25,
    ),
    "HalfCheetah-v5": Recipe("PPO", 1_500_000, _PPO | _QUIET),
}
_SELECTION_SEED = 77  # no report uses its episodes


def load(env_id: str) -> ncs_gym.FunctionPolicy:
    with np.load(FOLDER / f"{env_id}.npz") as archive:
        return _policy(dict(archive))


def _policy(arrays: dict[str, Any]) -> ncs_gym.FunctionPolicy:
    """Two hidden layers on standardised observations."""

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


def _arrays(model: Any) -> dict[str, Any]:
    policy = model.policy
    normaliser = model.get_vec_normalize_env()
    is_sac = normaliser is None
    if is_sac:
        modules, mean, std = [*policy.actor.latent_pi, policy.actor.mu], 0.0, 1.0
    else:
        modules = [*policy.mlp_extractor.policy_net, policy.action_net]
        mean = normaliser.obs_rms.mean.copy()
        std = np.sqrt(normaliser.obs_rms.var + normaliser.epsilon)
    limit = np.max(getattr(model.action_space, "high", 0))
    arrays = {"mean": mean, "std": std, "squashed": is_sac, "limit": limit}
    for index, linear in enumerate(modules[::2]):
        arrays[f"W{index}"] = linear.weight.detach().numpy().T.copy()
        arrays[f"b{index}"] = linear.bias.detach().numpy().copy()
    return arrays


def _merit(env_id: str, arrays: dict[str, Any]) -> tuple[float, float]:
    """First the episodes' length, and then their return."""
    report = ncs_gym.evaluate(
        "repeat",
        env_id,
        20,
        _SELECTION_SEED,
        settings={"network": 0},
        options={"feedback": _policy(arrays)},
    )
    result = report["repeat"]
    print(f"{env_id}: {result.mean_return:.0f} in {result.mean_length:.0f} steps", flush=True)
    return result.mean_length, result.mean_return


def train(env_id: str) -> None:
    import stable_baselines3
    import torch
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    torch.set_num_threads(1)
    recipe = RECIPES[env_id]
    is_sac = recipe.algorithm == "SAC"
    began = time.process_time()
    env: Any = make_vec_env(env_id, 1 if is_sac else 16, seed=0, env_kwargs=recipe.env_keywords)
    env = env if is_sac else VecNormalize(env)
    algorithm = getattr(stable_baselines3, recipe.algorithm)
    model = algorithm("MlpPolicy", env, seed=0, **recipe.keywords)
    checkpoints = []

    def keep_checkpoint(*_: object) -> bool:
        if model.num_timesteps >= (len(checkpoints) + 1) * recipe.steps / recipe.checkpoints:
            checkpoints.append(_arrays(model))
        return True

    model.learn(recipe.steps, keep_checkpoint)
    checkpoints[-1] = _arrays(model)
    np.savez(FOLDER / f"{env_id}.npz", **max(checkpoints, key=lambda one: _merit(env_id, one)))
    print(f"{env_id}: {time.process_time() - began:.0f} s of CPU", flush=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or RECIPES:
        train(name)
