"""An env's keywords are fixed once it is made. Every attempt to change one is refused."""

import inspect
from collections.abc import Iterable

import gymnasium as gym

from ncs_gym.checks import InputError
from ncs_gym.envs.stack import is_from_a_library


class FixedKeywordError(InputError, AttributeError):
    """A keyword of the env was given where it would do nothing."""


def fixed_keyword(name: str, where: str) -> FixedKeywordError:
    return FixedKeywordError(
        f"{name!r} is a keyword of the env, and does nothing {where}. Make a new env with "
        f"gym.make(id, {name}=...): one for each value to randomise it, or for each stage of a "
        "curriculum"
    )


def refuse_keywords(keywords: frozenset[str], names: Iterable[str], where: str) -> None:
    if given := keywords.intersection(names):
        raise fixed_keyword(min(given), where)


def refuse_keywords_on_wrappers(keywords: frozenset[str]) -> None:
    """Checks the wrappers through which the current `reset` came.

    `env.network = ...` and Stable-Baselines3's `set_attr` write to the outermost wrapper. The env
    hears nothing of that, and knows its wrappers only as its callers.
    """
    frame = inspect.currentframe()
    while frame and (frame := frame.f_back) and "reset" in frame.f_code.co_name:
        caller = frame.f_locals.get("self")
        # A user's own wrapper may have a `dt` of its own; a library's has one only by mistake.
        if isinstance(caller, gym.Wrapper) and is_from_a_library(caller):
            refuse_keywords(keywords, vars(caller), f"as an attribute of {type(caller).__name__}")
