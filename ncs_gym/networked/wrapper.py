"""Our networks and our actuator, around any Gymnasium env."""

import copy
import inspect
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, cast

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.utils import seeding

from ncs_gym.checks import Array, InputError, as_flag, as_integer, as_number
from ncs_gym.envs.published import Description, NamedWrapper, Published
from ncs_gym.envs.spaces import action_bounds
from ncs_gym.loop.loop import episode_key
from ncs_gym.loop.sensor import make_sensor_network
from ncs_gym.loop.tally import Record
from ncs_gym.loop.task import MAX_SEQUENCE_LENGTH
from ncs_gym.networked.inner_env import reset_with_any_seed, step_seconds
from ncs_gym.networked.observation import Observer, SentActions, extra_bounds
from ncs_gym.networked.player import Player, Playing
from ncs_gym.networked.recorder import ActuatorStep, EpisodeRecorder
from ncs_gym.networked.remote_actions import RemoteActions, default_action
from ncs_gym.networked.warnings import doubts_about
from ncs_gym.networks.episode_link import Delays, DictatedDelays, Mailbox
from ncs_gym.networks.link import Packets
from ncs_gym.networks.models import as_delays
from ncs_gym.networks.settings import is_measured, make_network, with_trace_read
from ncs_gym.networks.streams import SENSOR
from ncs_gym.shortcuts import all_finite
from ncs_gym.storage import plain

MAX_ACTION_NUMBERS = 256


def networked(
    env: Any,
    network: Any = "A",
    sequence_length: int = 11,
    *,
    acknowledge: bool = False,
    default_input: Any = None,
    when_empty: str = "hold",
    pending: bool = True,
    send_every: int = 1,
    dt: float | None = None,
    sensor_network: Any = None,
    blend: float | str = 1.0,
    stamped: bool = True,
    request_at: int | None = None,
) -> "Networked":
    """Put a network between an agent and any Gymnasium env.

    An action of the wrapped env is a packet: the env's own actions for this step and the next ones.
    The newest packet that has arrived supplies the action for each step.

    Args:
        env: A single env with Box or Discrete actions.
        network: What delays and loses the packets: a number of steps, a time such as "60ms", a list
            of probabilities, {"trace": path}, or any other form of network.
        sequence_length: How many actions a packet holds.
        acknowledge: Whether the observation shows how old the packet was that last acted.
        default_input: What acts before the first packet arrives, or a function of the episode's
            first observation that gives it. The default is the action nearest to 0.
        when_empty: Once a packet is used up, "hold" keeps its last action, and "default" applies
            `default_input`.
        pending: Whether the observation shows the actions already sent that may still act.
        send_every: One step sends one packet, runs so many steps of the env, and sums the rewards.
        dt: The seconds of one step, for delays that are given in time. The default is the env's.
        sensor_network: What delays and loses the observations on their way back.
        blend: The weight of an arriving packet against the actions already planned, or "ensemble"
            for a mean over all packets that cover the step.
        stamped: Whether entries that come too late are skipped. False plays a packet from its
            start.
        request_at: In place of `send_every`: send again once no packet is under way and at most so
            many planned actions remain.

    Returns:
        The wrapped env. Its `info` gains "age" and "applied_action".

    Raises:
        InputError: If the env is a vector env or has other actions, or a delay in time has no `dt`.

    Examples:
        >>> env = ncs_gym.wrappers.networked(gym.make("Pendulum-v1"), network=2, sequence_length=4)
        >>> _ = env.reset(seed=0)
        >>> [env.step([0.0, 0.5, 1.0, 1.5])[4]["applied_action"].item() for _ in range(3)]
        [0.0, 0.0, 1.0]
    """
    keywords = {name: value for name, value in locals().items() if name != "env"}
    if not isinstance(env, gym.Env):
        raise InputError(
            "networked takes a single env: for a batch, pass it to make_vec(wrappers=)"
        )
    return Networked(env, keywords)


DEFAULTS = {key: own.default for key, own in inspect.signature(networked).parameters.items()}
del DEFAULTS["env"]


@dataclass(frozen=True)
class NetworkedDescription(Description):
    """Its `keywords` are those of `networked`."""

    remote: RemoteActions
    notes: list[str]
    """What a reader of a score on this env must know."""


class Networked(NamedWrapper, Published):
    def __init__(self, env: gym.Env[Any, Any], keywords: dict[str, Any]) -> None:
        super().__init__(env, "networked", keywords)
        links = {key: with_trace_read(keywords[key]) for key in ("network", "sensor_network")}
        dt = keywords["dt"] if keywords["dt"] is not None else step_seconds(env)
        dt = None if dt is None else as_number("dt", dt, positive=True)
        network = make_network(links["network"], dt)
        back = make_sensor_network(links["sensor_network"], dt)
        S = as_integer("sequence_length", keywords["sequence_length"], 1, MAX_SEQUENCE_LENGTH)
        packets = Packets.of(S, keywords["when_empty"], network)
        every = as_integer("send_every", keywords["send_every"], 1, MAX_SEQUENCE_LENGTH)
        low, high = _bounds(env.action_space)
        given = keywords["default_input"]
        default = default_action(None if callable(given) else given, low, high)
        self._discrete = isinstance(env.action_space, spaces.Discrete)
        self._shapes = (S * default.size,), (S, *default.shape), (S, default.size)
        self.action_space = self._packet_space(np.tile(low.ravel(), S), np.tile(high.ravel(), S))

        acknowledge, extras = as_flag("acknowledge", keywords["acknowledge"]), None
        self._sent = (
            SentActions(packets, every, default.size)
            if as_flag("pending", keywords["pending"])
            else None
        )
        if self._sent:
            reach = packets.reach if acknowledge else None
            extras = extra_bounds(low, high, self._sent.count, reach, back is not None)
        elif acknowledge:
            raise InputError('acknowledge needs pending=True. Without, read info["age"]')
        self._observer = Observer(env.observation_space, extras)
        self.observation_space = self._observer.space
        self.remote = RemoteActions(
            network,
            packets,
            every,
            default,
            low,
            high,
            self._observer.layout,
            (env.observation_space, env.action_space),
            dt,
            back,
            {key: own for key, own in links.items() if is_measured(own)},
            Playing.of(keywords, S, default.dtype.kind != "f"),
            given if callable(given) else None,
        )
        self._doubts = doubts_about(env, keywords, self.remote)
        for doubt in self._doubts:
            warnings.warn(doubt, stacklevel=3)
        self._record, self._evaluating = Record(), False
        self._scribe: EpisodeRecorder | None = None
        self.ncs_timeline: list[ActuatorStep] | None = None
        """Set a list here to get each step of the evaluated episodes."""
        self._delay_generator: np.random.Generator | None = None
        self._player: Player | None = None

    def _packet_space(self, low: Array, high: Array) -> spaces.Space[Any]:
        if self._discrete:
            return spaces.MultiDiscrete(high - low + 1, start=low)
        return spaces.Box(low, high, dtype=low.dtype.type)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """The options `delays` and `sensor_delays` dictate each packet's. Others go to the env."""
        remote, dictated, scripted = self.remote, {}, bool(options)
        if isinstance(options, Mapping):
            options = dict(options)
            for name in ["delays", "sensor_delays"][: 1 + bool(remote.sensor_network)]:
                if name in options:
                    delays = as_delays(f"the option {name!r}", options.pop(name))
                    dictated[name] = DictatedDelays(name, delays)
        observation, info = reset_with_any_seed(self.env, seed, options or None)
        if seed is not None or self._delay_generator is None:  # the env's own is left to the env
            self._delay_generator = seeding.np_random(seed)[0]
        key = episode_key(self._delay_generator)
        self._delays = dictated.get("delays") or Delays(remote.network, key)
        replayed = getattr(remote.network, "per_packet", False)
        self._by_packet, self._packets_sent = "delays" in dictated or replayed, 0
        default = remote.default_for(observation)
        self._player = Player(remote.playing, default, remote.packets.holds)
        if self._sent:
            self._sent.restart(default)
        if remote.sensor_network:
            back = Delays(remote.sensor_network, key, SENSOR, first_row=1)
            self._sensor_delays, self._inbox = dictated.get("sensor_delays") or back, Mailbox()
            self._newest = 0, copy.deepcopy(observation)
        self._scribe = None
        if self._evaluating and seed is not None:
            self._record = Record(key, scripted)
            self._scribe = EpisodeRecorder(self._record, self.ncs_timeline)
        return self._shown(self._player, observation, info, default.copy())

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if (player := self._player) is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        packet: Any = self._as_packet(action)
        remote, request_at = self.remote, self.remote.playing.request_at
        delay: int | None = self._delays[self._packets_sent if self._by_packet else player.step]
        player.send(packet, cast(int, delay))
        self._packets_sent += 1
        total, last, due = 0.0, player.step + remote.send_every, False
        while not due:
            if self._sent:
                self._sent.advance(packet)
            applied = player.act()
            outcome = observation, reward, terminated, truncated, info = self.env.step(
                applied.copy()
            )
            total += float(reward)
            if self._scribe:
                self._scribe.note(player, delay, applied, outcome)
            if remote.sensor_network:
                self._measure(player.step, observation)
            packet = delay = None
            due = player.step == last if request_at is None else player.requests(request_at)
            due = due or terminated or truncated
        observation, info = self._shown(player, observation, info, applied.copy())
        return observation, total, terminated, truncated, info

    def _as_packet(self, action: Any) -> Array:
        packet = np.asarray(action)
        if packet.shape not in self._shapes:
            raise InputError(
                f"the action must hold {self._shapes[1][0]} of the env's own, in the shape "
                f"{self._shapes[0]} or {self._shapes[1]}, but has shape {packet.shape}"
            )
        if packet.dtype.kind not in "fiub" or not all_finite(packet):
            raise InputError("the action holds NaN, infinity or no number; all must be finite")
        if self._discrete:
            low, high = self.remote.low, self.remote.high
            if (packet != packet.astype(np.int64).clip(low, high)).any():
                raise InputError(f"the actions must be whole numbers from {low} to {high}")
        return packet.astype(self.remote.default.dtype).reshape(self._shapes[1])

    def _measure(self, step: int, observation: Any) -> None:
        # An env may reuse its observation's array.
        self._inbox.send(step, self._sensor_delays[step], copy.deepcopy(observation))
        self._newest = [self._newest, *self._inbox.receive(step)][-1]

    def _shown(
        self, player: Player, observation: Any, info: dict[str, Any], applied: Any
    ) -> tuple[Any, dict[str, Any]]:
        age, observation_age = player.age(self.remote.packets.reach), 0
        info = {**info, "age": age, "applied_action": applied}
        if self.remote.sensor_network:
            info["observation_age"] = observation_age = player.step - self._newest[0]
            observation = copy.deepcopy(self._newest[1])
        if self._sent:
            observation = self._observer(observation, self._sent.pending(), age, observation_age)
        return observation, info

    def ncs_description(self) -> NetworkedDescription:
        name = self.unwrapped.spec.id if self.unwrapped.spec else type(self.unwrapped).__name__
        given = {key: own for key, own in self.keywords.items() if plain(own) != DEFAULTS[key]}
        return NetworkedDescription(
            name, given, list(self._shapes[1:]), self.remote, list(self._doubts)
        )

    def ncs_begin_evaluation(self, horizon: int) -> None:
        self._before, self._evaluating = (self._delay_generator, self.env.np_random), True

    def ncs_records(self) -> list[Record]:
        return [self._record]

    def ncs_end_evaluation(self) -> None:
        self._delay_generator, self.env.np_random = self._before
        self._evaluating, self._scribe = False, None


def _bounds(space: spaces.Space[Any]) -> tuple[Array, Array]:
    if isinstance(space, spaces.MultiDiscrete) or (bounds := action_bounds(space)) is None:
        raise InputError(
            f"networked needs Box or Discrete actions, and this env takes {type(space).__name__}: "
            "give it such a space first, with gymnasium.wrappers.TransformAction"
        )
    as_integer("the size of the env's action", bounds[0].size, 1, MAX_ACTION_NUMBERS)
    return bounds
