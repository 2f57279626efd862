"""An env's keywords are fixed once it is made. An attempt to change one is refused."""

from collections.abc import Iterable

from ncs_gym.checks import InputError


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
