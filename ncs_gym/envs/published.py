"""What our envs and `networked` tell an evaluator, through any wrappers and from any process."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, cast

import cloudpickle

from ncs_gym.system.remote_actions import RemoteActions
from ncs_gym.system.tally import Record
from ncs_gym.system.task import Task


@dataclass(frozen=True)
class Description:
    name: str | None
    """The env's id, if it has one."""
    keywords: dict[str, Any]
    task: Task | None = None
    """Of one of our own envs."""
    remote: RemoteActions | None = None
    """Of `networked`. The keywords are then its own."""
    own_rules: bool = False
    """Whether a subclass has replaced `step` or `reset`, so that the task does not tell all."""
    notes: list[str] = field(default_factory=list)
    """What a reader of a score on this env must know."""

    @property
    def packet_shapes(self) -> list[tuple[int, ...]]:
        """A packet's shapes besides the flat one: an entry a row."""
        remote = self.remote or RemoteActions.of(cast(Task, self.task))
        S, default = remote.packets.length, remote.default
        return [(S, *default.shape), (S, default.size)]


class Published(ABC):
    """Gymnasium's `get_wrapper_attr` and `call`, and SB3's `env_method`, reach these by name."""

    @abstractmethod
    def ncs_description(self) -> Description: ...

    @abstractmethod
    def ncs_begin_evaluation(self, horizon: int) -> None:
        """From now on, record each episode that a reset with a seed begins."""

    @abstractmethod
    def ncs_records(self) -> list[Record]:
        """The latest such episode of each env in the batch."""

    @abstractmethod
    def ncs_end_evaluation(self) -> None:
        """Go back to the random numbers from before, or training would repeat its episodes."""

    def ncs_pickled_description(self) -> bytes:
        """A worker dies of a result that plain pickle cannot take, such as a local class."""
        try:
            return cloudpickle.dumps(self.ncs_description())
        except Exception as error:  # a user's network may hold anything
            return cloudpickle.dumps(repr(error))
