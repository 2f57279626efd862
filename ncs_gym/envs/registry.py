"""The suite of env ids, and the way from an id or an env to its task."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import load_env_creator

from ncs_gym.checks import InputError, as_integer, check_names, keywords_of, unknown
from ncs_gym.system.task import EPISODE_STEPS, MAX_EPISODE_STEPS, Task

DEFAULT_ENV = "NetworkedPendulum-v0"

SUITE: dict[str, dict[str, Any]] = {
    DEFAULT_ENV: {},
    "NetworkedPendulumShort-v0": {"sequence_length": 5},
    "NetworkedPendulumLossy-v0": {"network": {"delays": "A", "loss": 0.6}},
    "NetworkedPendulumBursty-v0": {
        "network": {"transitions": [[0.96, 0.04], [0.1, 0.9]], "states": ["A", {"loss": 1.0}]}
    },
    "NetworkedPendulumNonlinear-v0": {
        "nonlinear": True,
        "initial_state": [0.0, 0.0, 0.0, 0.0],
        "initial_spread": [0.3, 0.5, 0.5, 0.5],
        "max_force": 8.0,
    },
}


def register_envs() -> None:
    families = [(name, "Pendulum", settings) for name, settings in SUITE.items()]
    for name, family, settings in [*families, ("NetworkedLinear-v0", "Linear", {})]:
        if name not in gym.registry:
            gym.register(
                name,
                entry_point=f"ncs_gym.envs.single:{family}Env",
                vector_entry_point=f"ncs_gym.envs.vector:{family}VectorEnv",
                max_episode_steps=EPISODE_STEPS,
                kwargs=settings,
            )


def check_env_id(env_id: str) -> str:
    """The id without its module prefix, if it names one of this package's envs."""
    ours = [name for name, spec in gym.registry.items() if "ncs_gym." in str(spec.entry_point)]
    name = str(env_id).removeprefix("ncs_gym:")
    if name not in ours:
        raise unknown("env", env_id, ours)
    return name


def make_env(env_id: str, settings: Mapping[str, Any] | None = None) -> gym.Env[Any, Any]:
    """`gym.make`, with this package's errors for a wrong id, keyword or episode length."""
    env_id, settings = check_env_id(env_id), dict(settings or {})
    env_class: Any = load_env_creator(str(gym.spec(env_id).entry_point))
    check_names("keyword", settings, [*keywords_of(env_class.builder), "max_episode_steps"])
    if settings.get("max_episode_steps") is not None:
        as_integer("max_episode_steps", settings["max_episode_steps"], 1, MAX_EPISODE_STEPS)
    return gym.make(env_id, **settings)


def make_vector_env(
    env_id: str, num_envs: int, autoreset_mode: str, settings: Mapping[str, Any]
) -> gym.vector.VectorEnv:
    return gym.make_vec(check_env_id(env_id), num_envs, autoreset_mode=autoreset_mode, **settings)


def first_env(env: Any) -> Any:
    """Descend through Gymnasium's and Stable-Baselines3's vector containers."""
    inner = getattr(env, "unwrapped", env)
    if hasattr(inner, "vector_env"):
        return inner.vector_env
    return inner.envs[0] if hasattr(inner, "envs") else env


def _attribute(env: Any, name: str) -> Any:
    env = first_env(env)
    inner = getattr(env, "unwrapped", env)
    if hasattr(inner, name):
        return getattr(inner, name)
    if isinstance(env, gym.Env) or not hasattr(inner, "get_attr"):
        return None
    return inner.get_attr(name)[0]  # the envs live in other processes


def task_of(env: Any) -> Task:
    """The task of a single, vector or Stable-Baselines3 env, under any wrappers."""
    task = env if isinstance(env, Task) else _attribute(env, "task")
    if not isinstance(task, Task):
        raise InputError(f"expected an env from gym.make({DEFAULT_ENV!r}) or its kin, got {env!r}")
    return task


def horizon_of(env: Any) -> int | None:
    """The env's time limit in steps, or None if it has none."""
    if isinstance(env, Task):
        return EPISODE_STEPS
    env = first_env(env)
    if isinstance(env, gym.Env):
        limits = []
        while isinstance(env, gym.Wrapper):
            if isinstance(env, gym.wrappers.TimeLimit):
                limits.append(env._max_episode_steps)
            env = env.env
        return min(limits, default=None)
    inner = env.unwrapped
    if hasattr(inner, "max_episode_steps"):
        return inner.max_episode_steps
    return inner.get_attr("spec")[0].max_episode_steps


def episode_length(env: Any, purpose: str) -> int:
    """The env's time limit, which `purpose` cannot do without."""
    horizon = horizon_of(env)
    if horizon is None:
        raise InputError(f"{purpose} needs a time limit: make the env with max_episode_steps")
    return as_integer("max_episode_steps", horizon, 1, MAX_EPISODE_STEPS)
