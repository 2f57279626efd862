"""What the reports of `evaluate` and `analyze` share, which have a result for each policy."""

from collections.abc import Sequence
from typing import Protocol, TypeVar

from ncs_gym.checks import unknown
from ncs_gym.reports.tables import number


class _OfAPolicy(Protocol):
    @property
    def policy(self) -> str: ...


_Result = TypeVar("_Result", bound=_OfAPolicy)


def result_of(policy: str, results: Sequence[_Result]) -> _Result:
    for result in results:
        if result.policy == policy:
            return result
    raise KeyError(str(unknown("policy", policy, [result.policy for result in results])))


def notes_with_floor(floor: float | None, notes: list[str]) -> list[str]:
    if floor is None:
        return notes
    return [f"The floor is {number(floor, 3)}: no policy's expected cost is lower.", *notes]
