"""The suite of env ids, and the way from an id to its env."""

from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import load_env_creator

from ncs_gym.checks import (
    InputError,
    Settings,
    as_integer,
    check_names,
    import_from_here,
    keywords_of,
    unknown,
)
from ncs_gym.envs.single import NetworkedEnv
from ncs_gym.loop.task import EPISODE_STEPS, MAX_EPISODE_STEPS

DEFAULT_ENV = "NetworkedPendulum-v0"

_FAR_OUT = {
    "nonlinear": True,
    "initial_state": [0.0, 0.0, 0.0, 0.0],
    "initial_spread": [0.3, 0.5, 0.5, 0.5],
    "max_force": 8.0,
}
# Above the dearest 150 steps within the limits, so giving up never pays.
_NO_WAY_OUT = {"crash_cost": 110_000.0}

SUITE: dict[str, dict[str, Any]] = {
    DEFAULT_ENV: {},
    "NetworkedPendulumShort-v0": {"sequence_length": 5},
    "NetworkedPendulumLossy-v0": {"network": {"delays": "A", "loss": 0.6}},
    "NetworkedPendulumBursty-v1": {
        "network": {"transitions": [[0.95, 0.05], [0.15, 0.85]], "states": ["A", {"loss": 1.0}]},
        **_NO_WAY_OUT,
    },
    "NetworkedPendulumCongested-v0": {
        "network": {
            "transitions": [[0.97, 0.03], [0.05, 0.95]],
            "states": [[0.0, 0.6, 0.3, 0.1], [0.0] * 8 + [0.2] * 5],
        },
        **_NO_WAY_OUT,
    },
    "NetworkedPendulumNonlinear-v1": _FAR_OUT | _NO_WAY_OUT,
    "NetworkedPendulumRemote-v0": {
        "sensor_network": "A",
        "C": [0, 2],
        "sensor_noise_std": 0.005,
        **_NO_WAY_OUT,
    },
    "NetworkedPendulumRandom-v0": {
        "network": {"one_of": [1, "A", "B", 8]},
        "vary": {"cart_mass": [0.3, 0.8], "pole_mass": [0.1, 0.4], "pole_length": [0.2, 0.45]},
        **_NO_WAY_OUT,
    },
}

# On these a policy gains by giving up, so they are no part of the leaderboard.
RETIRED: dict[str, dict[str, Any]] = {
    "NetworkedPendulumBursty-v0": {
        "network": {"transitions": [[0.96, 0.04], [0.1, 0.9]], "states": ["A", {"loss": 1.0}]}
    },
    "NetworkedPendulumNonlinear-v0": _FAR_OUT,
}


def register_envs() -> None:
    for name, settings in (SUITE | RETIRED).items():
        _register(name, "Pendulum", settings)
    _register("NetworkedLinear-v0", "Linear", settings={})
    _register("NetworkedNonlinear-v0", "Nonlinear", settings={})


def _register(name: str, family: str, settings: dict[str, Any]) -> None:
    if name not in gym.registry:
        gym.register(
            name,
            entry_point=f"ncs_gym.envs.single:{family}Env",
            vector_entry_point=f"ncs_gym.envs.vector:{family}VectorEnv",
            max_episode_steps=EPISODE_STEPS,
            kwargs=settings,
        )


def check_env_id(env_id: str) -> str:
    """The id without its module prefix, if it names one of our envs or one that a user built."""
    module, _, name = str(env_id).rpartition(":")
    if module:
        import_from_here(module, str(env_id))
    if name not in gym.registry or str(gym.spec(name).entry_point).startswith("gymnasium."):
        ours = [key for key, spec in gym.registry.items() if "ncs_gym." in str(spec.entry_point)]
        raise InputError(
            f"{unknown('env', env_id, ours)}; or register your own first. evaluate and show also "
            "take any other Gymnasium id, with a network among its settings"
        )
    return name


def _creator(entry_point: Any) -> Any:
    return entry_point if callable(entry_point) else load_env_creator(entry_point)


def make_env(env_id: str, settings: Settings | None = None) -> gym.Env[Any, Any]:
    """`gym.make`, with this package's errors for a wrong id, keyword or episode length."""
    env_id = check_env_id(env_id)
    settings = dict(settings or {})
    if settings.get("max_episode_steps") is not None:
        as_integer("max_episode_steps", settings["max_episode_steps"], 1, MAX_EPISODE_STEPS)
    try:
        creator = _creator(gym.spec(env_id).entry_point)
        if creator.__init__ is NetworkedEnv.__init__:  # so its keywords are its builder's
            check_names("keyword", settings, [*keywords_of(creator.builder), "max_episode_steps"])
        return gym.make(env_id, **settings)
    except (TypeError, ImportError, gym.error.Error) as error:
        raise InputError(f"{env_id} cannot be made: {error}") from error
