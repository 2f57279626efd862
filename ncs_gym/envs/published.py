"""What our envs and `networked` tell an evaluator, through any wrappers and from any process."""

import dataclasses
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import cloudpickle
import gymnasium as gym
from gymnasium.envs.registration import EnvSpec, WrapperSpec

from ncs_gym.loop.tally import Record
from ncs_gym.loop.task import Task
from ncs_gym.networks.settings import as_json_data


@dataclass(frozen=True)
class Description:
    name: str | None
    """The env's id, if it has one."""
    keywords: dict[str, Any]
    packet_shapes: list[tuple[int, ...]]
    """The shapes that a packet may have besides the flat one, each with a row for an entry."""


@dataclass(frozen=True)
class TaskDescription(Description):
    task: Task
    replaces_step_or_reset: bool
    """Whether a subclass overrides `step` or `reset`, so that the task does not tell all."""


class Published(ABC):
    """Methods that Gymnasium's `get_wrapper_attr` and `call` or SB3's `env_method` find by name."""

    @abstractmethod
    def ncs_description(self) -> Description: ...

    @abstractmethod
    def ncs_begin_evaluation(self, horizon: int) -> None:
        """From now on, record each episode that a reset with a seed begins."""

    @abstractmethod
    def ncs_records(self) -> list[Record]:
        """For each env in the batch, the record of the latest episode that began with a seed."""

    @abstractmethod
    def ncs_end_evaluation(self) -> None:
        """Restore the env's random generators, or training would repeat the evaluated episodes."""

    def ncs_pickled_description(self) -> bytes:
        """The description, cloudpickled: plain pickle kills a worker over, say, a local class."""
        try:
            return cloudpickle.dumps(self.ncs_description())
        except Exception as error:  # a user's network may hold anything
            return cloudpickle.dumps(repr(error))


class NamedWrapper(gym.Wrapper[Any, Any, Any, Any]):
    """A wrapper whose spec names the public function that made it, so the spec survives JSON."""

    def __init__(self, env: gym.Env[Any, Any], name: str, keywords: dict[str, Any]) -> None:
        super().__init__(env)
        self.name = name
        self.keywords = keywords
        self._call = WrapperSpec(name, f"ncs_gym.wrappers:{name}", as_json_data(keywords))

    @property
    def spec(self) -> EnvSpec | None:  # type: ignore[override]
        inner = self.env.spec
        if inner is None:
            return None
        wrappers = (*inner.additional_wrappers, self._call)
        return dataclasses.replace(inner, additional_wrappers=wrappers)
