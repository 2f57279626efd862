"""`networked`, and the wrapper that it makes. The env that it wraps is called the inner env."""

import copy
import inspect
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.utils import seeding
from numpy.typing import ArrayLike

from ncs_gym.checks import Array, InputError
from ncs_gym.envs.published import Description, NamedWrapper, Published
from ncs_gym.envs.seeds import reset_with_any_seed
from ncs_gym.envs.spaces import Space, is_flat
from ncs_gym.loop.loop import episode_key
from ncs_gym.loop.observation import AGE, OBSERVATION_AGE, PENDING
from ncs_gym.loop.tally import Record
from ncs_gym.networked.observation import PendingActions
from ncs_gym.networked.player import Player
from ncs_gym.networked.recorder import ActuatorStep, EpisodeRecorder
from ncs_gym.networked.remote_actions import RemoteActions
from ncs_gym.networked.settings import NetworkedSettings, remote_actions_for
from ncs_gym.networked.warnings import warnings_about
from ncs_gym.networks.episode_link import Delays, DictatedDelays, Mailbox
from ncs_gym.networks.models import as_delays
from ncs_gym.networks.settings import NetworkLike
from ncs_gym.networks.streams import SENSOR
from ncs_gym.notes import Note
from ncs_gym.policies.batches import Nested
from ncs_gym.shortcuts import all_finite
from ncs_gym.storage import plain


def networked(
    env: gym.Env[Any, Any],
    network: NetworkLike = "A",
    sequence_length: int = 11,
    *,
    acknowledge: bool = False,
    default_input: ArrayLike | Callable[[Any], ArrayLike] | None = None,
    when_empty: Literal["hold", "default"] = "hold",
    pending: bool = True,
    send_every: int = 1,
    dt: float | None = None,
    sensor_network: NetworkLike | None = None,
    blend: float | Literal["ensemble"] = 1.0,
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
        The wrapped env. Its `info` gains "age" and "applied_action", and for a link with "one_of"
        the index that was drawn, as "network" or "sensor_network".

    Raises:
        InputError: If the env is a vector env or has other actions, or a delay in time has no `dt`.

    Examples:
        >>> env = ncs_gym.wrappers.networked(gym.make("Pendulum-v1"), network=2, sequence_length=4)
        >>> _ = env.reset(seed=0)
        >>> [env.step([0.0, 0.5, 1.0, 1.5])[4]["applied_action"].item() for _ in range(3)]
        [0.0, 0.0, 1.0]
    """
    if not isinstance(env, gym.Env):
        raise InputError(
            "networked takes a single env: for a batch, pass it to make_vec(wrappers=)"
        )
    settings = NetworkedSettings(
        network=network,
        sequence_length=sequence_length,
        acknowledge=acknowledge,
        default_input=default_input,
        when_empty=when_empty,
        pending=pending,
        send_every=send_every,
        dt=dt,
        sensor_network=sensor_network,
        blend=blend,
        stamped=stamped,
        request_at=request_at,
    )
    return Networked(env, settings)


_PARAMETERS = inspect.signature(networked).parameters


@dataclass(frozen=True)
class NetworkedDescription(Description):
    """Describes an env behind `networked`. `keywords` holds those that differ from the defaults."""

    remote: RemoteActions
    notes: list[Note]
    """What a reader of a score on this env must know."""


class Networked(NamedWrapper, Published):
    """The wrapper. A `step` sends a packet, and runs the inner env until the next one is due."""

    def __init__(self, env: gym.Env[Any, Any], settings: NetworkedSettings) -> None:
        super().__init__(env, "networked", dict(vars(settings)))
        remote = remote_actions_for(env, settings)
        self.remote = remote
        self.observation_space = remote.form.space
        self.observation_layout = remote.form.layout if is_flat(remote.form.space) else None
        """The named parts of a flat observation. None for other kinds, which have them as keys."""
        self.action_space = _packet_space(remote)

        # `step` takes a packet in any of these shapes.
        length = remote.packets.length
        self._flat_shape = (length * remote.default.size,)
        self._packet_shape = (length, *remote.default.shape)  # an action a row
        self._flat_rows_shape = (length, remote.default.size)
        self._discrete = isinstance(env.action_space, spaces.Discrete)
        self._pending: PendingActions | None = None
        if remote.form.shows_extras:
            self._pending = PendingActions(remote.packets, remote.send_every, remote.default)

        self._delay_generator: np.random.Generator | None = None
        self._player: Player | None = None
        self._sensor: _LateObservations | None = None

        self._evaluating = False
        self._generators_before_evaluation: tuple[Any, ...] = ()
        self._record = Record()
        self._recorder: EpisodeRecorder | None = None
        self.ncs_timeline: list[ActuatorStep] | None = None
        """Set a list here to get each step of the evaluated episodes."""

        self._notes = warnings_about(env, settings, remote)
        for note in self._notes:
            warnings.warn(str(note), stacklevel=3)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Nested, dict[str, Any]]:
        """The options `delays` and `sensor_delays` dictate the delays. The rest go to the env."""
        remote = self.remote
        dictated, inner_options = self._split_options(options)
        observation, info = reset_with_any_seed(self.env, seed, inner_options or None)
        # The delays have their own generator, so the inner env draws what it would draw alone.
        if seed is not None or self._delay_generator is None:
            self._delay_generator, _ = seeding.np_random(seed)
        key = episode_key(self._delay_generator)

        links = {"network": Delays(remote.network, key)}
        self._delays = dictated.get("delays") or links["network"]
        self._packets_sent = 0
        default = remote.default_for(observation)
        self._player = Player(remote.playback, default, remote.packets.holds)
        if self._pending:
            self._pending.restart(default)
        if remote.sensor_network:
            # Row 0 is for the first observation, which needs no network.
            links["sensor_network"] = Delays(remote.sensor_network, key, SENSOR, first_row=1)
            sensor_delays = dictated.get("sensor_delays") or links["sensor_network"]
            self._sensor = _LateObservations(sensor_delays, observation)
        self._drawn = {name: link.chosen for name, link in links.items() if link.chosen is not None}

        self._recorder = None
        if self._evaluating and seed is not None:
            # Any option may change the episode, which an evaluation must know.
            self._record = Record(key, scripted=bool(options))
            self._recorder = EpisodeRecorder(self._record, self.ncs_timeline)
        return self._observe(self._player, observation, info, default)

    def _split_options(
        self, options: dict[str, Any] | None
    ) -> tuple[dict[str, DictatedDelays], dict[str, Any] | None]:
        """The delays that the options dictate, and the options for the inner env."""
        if not isinstance(options, Mapping):
            return {}, options
        names = ["delays", "sensor_delays"] if self.remote.sensor_network else ["delays"]
        dictated = {
            name: DictatedDelays(name, as_delays(f"the option {name!r}", options[name]))
            for name in names
            if name in options
        }
        return dictated, {name: value for name, value in options.items() if name not in names}

    def step(self, action: ArrayLike) -> tuple[Nested, float, bool, bool, dict[str, Any]]:
        player = self._player
        if player is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        packet = self._as_packet(action)
        sent_at = player.step
        delay = self._delay_of(self._packets_sent, sent_at)
        player.send(packet, delay)
        self._packets_sent += 1

        total_reward = 0.0
        while True:
            is_sending_step = player.step == sent_at
            if self._pending:
                self._pending.advance(packet if is_sending_step else None)
            applied = player.act()
            observation, reward, terminated, truncated, info = self.env.step(applied.copy())
            total_reward += float(reward)
            if self._recorder:
                is_planned = player.remaining >= 0
                step_delay = delay if is_sending_step else None
                step = ActuatorStep(step_delay, player.sent_at, is_planned, applied)
                self._recorder.add(step, float(reward), terminated, truncated, info)
            if self._sensor:
                self._sensor.measure(player.step, observation)
            if terminated or truncated or self._next_packet_is_due(player, sent_at):
                break
        observation, info = self._observe(player, observation, info, applied)
        return observation, total_reward, terminated, truncated, info

    def first_arrival(self, limit: int) -> int:
        """The step of this episode at which a packet first acts, or `limit` if that comes first."""
        remote = self.remote
        player = Player(remote.playback, remote.default, remote.packets.holds)
        packet = np.broadcast_to(remote.default, self._packet_shape)
        packets_sent = 0
        sent_at = None
        for step in range(limit):
            if sent_at is None or self._next_packet_is_due(player, sent_at):
                player.send(packet, self._delay_of(packets_sent, step))
                packets_sent += 1
                sent_at = step
            player.act()
            if player.sent_at >= 0:
                return step
        return limit

    def _delay_of(self, packet_number: int, sent_at: int) -> int:
        return self._delays[packet_number if self._delays.per_packet else sent_at]

    def _next_packet_is_due(self, player: Player, last_sent_at: int) -> bool:
        request_at = self.remote.playback.request_at
        if request_at is None:
            return player.step == last_sent_at + self.remote.send_every
        return player.requests(request_at)

    def _as_packet(self, action: ArrayLike) -> Array:
        packet = np.asarray(action)
        if packet.shape not in (self._flat_shape, self._packet_shape, self._flat_rows_shape):
            raise InputError(
                f"the action must hold {self.remote.packets.length} of the env's own, in the shape "
                f"{self._flat_shape} or {self._packet_shape}, but has shape {packet.shape}"
            )
        if packet.dtype.kind not in "fiub" or not all_finite(packet):
            raise InputError("the action holds NaN, infinity or no number; all must be finite")
        if self._discrete:
            low, high = self.remote.low, self.remote.high
            if (packet != packet.astype(np.int64).clip(low, high)).any():
                raise InputError(f"the actions must be whole numbers from {low} to {high}")
        return packet.astype(self.remote.default.dtype).reshape(self._packet_shape)

    def _observe(
        self, player: Player, observation: Nested, info: dict[str, Any], applied: Array
    ) -> tuple[Nested, dict[str, Any]]:
        """What the agent gets in place of the inner env's observation and info."""
        age = player.age(self.remote.packets.reach)
        info = {**info, **self._drawn, "age": age, "applied_action": applied.copy()}
        observation_age = 0
        if self._sensor:
            observation, observation_age = self._sensor.newest(player.step)
            info["observation_age"] = observation_age
        if self._pending:
            extras: dict[str, Array | list[int]] = {
                PENDING: self._pending.values(),
                AGE: [age],
                OBSERVATION_AGE: [observation_age],
            }
            observation = self.remote.form.join(observation, extras)
        return observation, info

    def ncs_description(self) -> NetworkedDescription:
        base = self.unwrapped
        return NetworkedDescription(
            name=base.spec.id if base.spec else type(base).__name__,
            keywords={
                name: value
                for name, value in self.keywords.items()
                if plain(value) != _PARAMETERS[name].default
            },
            packet_shapes=[self._packet_shape, self._flat_rows_shape],
            remote=self.remote,
            notes=list(self._notes),
        )

    def ncs_begin_evaluation(self, horizon: int) -> None:
        self._generators_before_evaluation = self._delay_generator, self.env.np_random
        self._evaluating = True

    def ncs_records(self) -> list[Record]:
        return [self._record]

    def ncs_end_evaluation(self) -> None:
        self._delay_generator, self.env.np_random = self._generators_before_evaluation
        self._evaluating = False
        self._recorder = None


def _packet_space(remote: RemoteActions) -> Space:
    low = np.tile(remote.low.ravel(), remote.packets.length)
    high = np.tile(remote.high.ravel(), remote.packets.length)
    if isinstance(remote.inner_action_space, spaces.Discrete):
        return spaces.MultiDiscrete(high.astype(np.int64) - low + 1, start=low)
    return spaces.Box(low, high, dtype=low.dtype.type)


class _LateObservations:
    """One episode's link back to the agent. The first observation needs no network.

    Observations are copied on the way in, as an env may reuse its array, and on the way out, as
    the agent may change one that it is shown again.
    """

    def __init__(self, delays: Delays | DictatedDelays, first_observation: Nested) -> None:
        self._delays = delays
        self._mailbox = Mailbox()
        self._measured_at = 0
        self._observation = copy.deepcopy(first_observation)

    def measure(self, step: int, observation: Nested) -> None:
        self._mailbox.send(step, self._delays[step], copy.deepcopy(observation))
        arrivals = self._mailbox.receive(step)
        if arrivals:
            self._measured_at, self._observation = arrivals[-1]

    def newest(self, step: int) -> tuple[Nested, int]:
        """The newest observation that has arrived, and its age."""
        return copy.deepcopy(self._observation), step - self._measured_at
