"""The conditions of a sweep: each network, played in each way, with the packet length it gets."""

import dataclasses
import json
import os
import textwrap
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np

from ncs_gym.checks import FilePath, InputError, Settings, as_integer, check_names
from ncs_gym.networked.remote_actions import RemoteActions
from ncs_gym.networked.settings import KEYWORDS
from ncs_gym.networked.wrapper import networked
from ncs_gym.networks.packets import MAX_SEQUENCE_LENGTH
from ncs_gym.networks.settings import NetworkLike, is_in_time, is_measured, with_trace_read
from ncs_gym.prediction.pc import COVERED_BY_PC, usual_tau_max
from ncs_gym.reports.tables import counted
from ncs_gym.storage import plain
from ncs_gym.theory.true_age import delay_to_cover

MAX_NETWORKS = 1000
_DEFAULT_DELAYS = (1, 2, 3, 5, 8, 12)
_COVERED_STEPS = 0.999  # the share in which a packet must still have an entry
_MOST_PAST_THE_MEDIAN = 48  # entries: rare long outages would make every prediction slow


@dataclass(frozen=True)
class Condition:
    """One network, played in one way."""

    label: str
    way: str
    """The name of a way to play chunks, or empty."""
    keywords: dict[str, Any]
    """The keywords of `networked`."""
    remote: RemoteActions
    """The link that `keywords` give, with the longest packets unless they name a length."""
    chunk_length: int

    @classmethod
    def of(
        cls,
        env: gym.Env[Any, Any],
        network: NetworkLike | FilePath,
        keywords: Settings,
        *,
        chunk_length: int,
        way: str = "",
        both_ways: bool = False,
    ) -> "Condition":
        setting = {"trace": network} if _names_a_file(network) else network
        label = _label(setting)
        setting = with_trace_read(setting)  # a worker then needs no file
        keywords = {**keywords, "network": setting}
        if both_ways:
            keywords["sensor_network"] = setting
        longest: dict[str, Any] = {"sequence_length": MAX_SEQUENCE_LENGTH}
        remote = networked(env, **longest | keywords).remote
        return cls(label, way, keywords, remote, chunk_length)

    @property
    def constant_delay(self) -> int | None:
        law = self.remote.network.delay_law
        return int(np.argmax(law)) if law.max() == 1 else None

    @property
    def median_delay(self) -> int:
        return delay_to_cover(self.remote.network, 0.5, self.remote.send_every)

    @cached_property
    def horizon(self) -> int:
        """The steps that `pc` predicts over, as far as the links decide them."""
        sensor_network = self.remote.sensor_network
        steps = usual_tau_max(self.remote)
        if sensor_network:
            steps += delay_to_cover(sensor_network, COVERED_BY_PC)
        return steps if self.constant_delay == 0 else max(steps, 1)

    def keywords_for(self, controller: str) -> dict[str, Any]:
        length = min(self._packet_length(controller), MAX_SEQUENCE_LENGTH)
        return {"sequence_length": length} | self.keywords

    def _packet_length(self, controller: str) -> int:
        remote = self.remote
        if self.chunk_length > 1 and controller == "pc":  # the chunk follows the fixed actions
            return usual_tau_max(remote) + max(self.chunk_length, remote.send_every)
        if self.chunk_length > 1:
            return self.chunk_length
        delay = delay_to_cover(remote.network, _COVERED_STEPS, remote.send_every)
        delay = min(delay, self.median_delay + _MOST_PAST_THE_MEDIAN)
        return max(delay + remote.send_every, remote.playback.request_at or 0)


def conditions_for(
    env: gym.Env[Any, Any],
    networks: Sequence[NetworkLike | FilePath],
    ways: Mapping[str, Settings],
    keywords: Settings,
    *,
    chunk_length: int,
    both_ways: bool,
) -> list[Condition]:
    """The undelayed condition, then one for each network and way. Each warning comes once."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        delayed = [
            Condition.of(
                env,
                network,
                {**keywords, **way_keywords},
                chunk_length=chunk_length,
                way=way,
                both_ways=both_ways,
            )
            for network in networks
            for way, way_keywords in ways.items()
        ]
        no_links = {**keywords, "sensor_network": None}
        undelayed = Condition.of(env, 0, no_links, chunk_length=chunk_length)
    for warning in {str(one.message): one.message for one in caught}.values():
        warnings.warn(warning, stacklevel=3)
    return [dataclasses.replace(undelayed, label="none"), *delayed]


def as_network_list(networks: Any) -> Sequence[NetworkLike | FilePath]:
    if networks is None:
        return _DEFAULT_DELAYS
    if isinstance(networks, np.ndarray) and networks.dtype.kind in "iu":  # floats are one law
        networks = networks.tolist()
    if not isinstance(networks, list | tuple | range):
        return [networks]
    as_integer("the number of networks", len(networks), 1, MAX_NETWORKS)
    return networks


def check_link_keywords(keywords: Settings) -> None:
    """Accepts the keywords of `networked` except `network`, which is what a sweep varies."""
    check_names("keyword of networked", keywords, sorted(set(KEYWORDS) - {"network"}))


def as_ways(ways: Mapping[str, Settings] | None) -> dict[str, dict[str, Any]]:
    """The checked ways or, without any, one way that has no name and changes nothing."""
    if not ways:
        return {"": {}}
    if not isinstance(ways, Mapping) or not all(isinstance(way, Mapping) for way in ways.values()):
        raise InputError('ways must give each name its keywords, as in {"blended": {"blend": 0.7}}')
    for keywords in ways.values():
        check_link_keywords(keywords)
    return {str(name): dict(keywords) for name, keywords in ways.items()}


def _names_a_file(network: object) -> bool:
    if isinstance(network, os.PathLike):
        return True
    if not isinstance(network, str) or network in ("A", "B") or is_in_time(network):
        return False
    return os.path.exists(network) or "." in network or os.sep in network


def _label(network: object) -> str:
    if is_measured(network):
        return os.fspath(network["trace"])
    if isinstance(network, int | np.integer):
        return counted(int(network), "step")
    data = plain(network)
    return textwrap.shorten(data if isinstance(data, str) else json.dumps(data), 90)
