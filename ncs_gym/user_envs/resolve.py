"""The one route from what a user gives as `env` to an env."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, TypeAlias

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from ncs_gym.checks import InputError, Settings, import_from_here, nearest
from ncs_gym.envs.registry import make_env
from ncs_gym.networked.settings import KEYWORDS
from ncs_gym.networked.wrapper import networked
from ncs_gym.user_envs.containers import AnyEnv, has_network, remote_of
from ncs_gym.user_envs.wrapper_list import wrapper_names

EnvLike: TypeAlias = str | AnyEnv | Callable[[], AnyEnv]
"""What the argument `env` takes.

- An id, such as "NetworkedPendulum-v0". With "module:id", that module is imported first.
- An env with any wrappers: single, a Gymnasium vector env, or a Stable-Baselines3 `VecEnv`.
- A function without arguments that makes such an env.

A call that needs less, such as an env without wrappers, says so.
"""

EnvMaker: TypeAlias = Callable[[], gym.Env[Any, Any]]
IdRule: TypeAlias = Callable[[str, Settings], EnvMaker]
"""Which ids a call takes, and how it makes them: `our_id`, `any_id` or `id_with_network`."""


def our_id(env_id: str, settings: Settings) -> EnvMaker:
    """The maker for one of ncs-gym's ids, or for one that a user registered for our envs."""
    return functools.partial(make_env, env_id, settings)


def any_id(env_id: str, settings: Settings) -> EnvMaker:
    """The maker for any Gymnasium id, as it is. It holds the spec, so workers need no registry."""
    return functools.partial(_make_from_spec, _spec_of(env_id), settings)


def id_with_network(env_id: str, settings: Settings, **inner_defaults: object) -> EnvMaker:
    """The maker for our ids or, if the settings name a network, any other behind `networked`."""
    inner_settings, link_settings = split_settings(settings)
    if "network" not in link_settings or "ncs_gym." in str(_spec_of(env_id).entry_point):
        return our_id(env_id, settings)
    make_inner = any_id(env_id, inner_defaults | inner_settings)

    def make() -> gym.Env[Any, Any]:
        inner = make_inner()
        if has_network(inner):  # a user's id for one of our envs takes a network itself
            return make_env(env_id, settings)
        return networked(inner, **link_settings)

    return make


class ResolvedEnv:
    """An `EnvLike` as an env, with a way to make more of its kind if there is one.

    In a `with` block, the envs that it made are closed at the end. A user's own env stays open.
    """

    def __init__(
        self, env: EnvLike, settings: Settings | None = None, ids: IdRule = our_id
    ) -> None:
        self.settings = dict(settings or {})
        self.is_from_id = isinstance(env, str)
        self.make: Callable[[], AnyEnv] | None = None
        """The function that makes another such env, or None if the user gave the env itself."""
        self._made: list[AnyEnv] = []
        self.env: AnyEnv
        if isinstance(env, str):
            self.make = ids(env, self.settings)
        elif isinstance(env, type) or (callable(env) and not hasattr(env, "step")):
            self.make = env
        else:
            self.env = env  # type: ignore[assignment]  # it has a `step`, so it is no function
            return
        self.env = self.make()
        if not hasattr(self.env, "step"):
            raise InputError(f"the function must return an env, but gave {self.env!r}")
        self._made.append(self.env)

    @property
    def unapplied_settings(self) -> Settings:
        """The settings that the env was not made with: all of them, unless it came from an id."""
        return {} if self.is_from_id else self.settings

    def is_behind_networked(self) -> bool:
        """Whether the env is behind `networked`. It refuses an env without any network."""
        if remote_of(self.env) is None:
            return False
        if self.unapplied_settings:
            raise InputError(
                "settings are keywords of ncs-gym's own envs. Give this env's keywords to "
                "gym.make, and those of its network to networked"
            )
        return True

    def side_by_side(self, count: int) -> list[AnyEnv]:
        """Up to `count` envs, so that an agent can act for several episodes at once.

        One will do for a container, and for our plain env, whose episodes run on its task.
        """
        first = self.env
        if self.make is None or not isinstance(first, gym.Env) or not wrapper_names(first):
            return [first]
        while len(self._made) < count:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # the first env has given these warnings
                another = self.make()
            if getattr(another, "unwrapped", None) is first.unwrapped:
                break  # the function wraps the same env anew
            self._made.append(another)
        return list(self._made)

    def __enter__(self) -> "ResolvedEnv":
        return self

    def __exit__(self, *exception: object) -> None:
        for env in self._made:
            env.close()


def _make_from_spec(spec: EnvSpec, settings: Settings) -> gym.Env[Any, Any]:
    try:
        return gym.make(spec, **settings)
    except (TypeError, ImportError, gym.error.Error) as error:
        raise InputError(f"{spec.id} cannot be made: {error}") from error


def split_settings(settings: Settings) -> tuple[dict[str, Any], dict[str, Any]]:
    """The settings as two dicts: the inner env's keywords, and those of `networked`."""
    inner = {name: value for name, value in settings.items() if name not in KEYWORDS}
    link = {name: value for name, value in settings.items() if name in KEYWORDS}
    return inner, link


def _spec_of(env_id: str) -> EnvSpec:
    module, _, name = env_id.rpartition(":")
    if module:
        import_from_here(module, env_id)
    if name not in gym.registry:
        close = nearest(name, gym.registry)
        hint = f"Did you mean {close!r}? " if close else ""
        raise InputError(
            f"unknown env {env_id!r}. {hint}Write MODULE:ID to import its package first"
        )
    return gym.spec(name)
