"""Our networks and our actuator, around any Gymnasium env."""

import inspect
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.utils import seeding

from ncs_gym.checks import Array, InputError, as_array, as_flag, as_integer, as_number
from ncs_gym.envs.face import LoopFace
from ncs_gym.envs.published import Description, Published
from ncs_gym.storage import plain
from ncs_gym.system.actuator import Actuator, pending_layout
from ncs_gym.system.disturbances import Disturbances
from ncs_gym.system.link import LONGEST_BLOCK, Packets, input_rows
from ncs_gym.system.loop import episode_key
from ncs_gym.system.network import as_delays
from ncs_gym.system.network_settings import make_network
from ncs_gym.system.remote_actions import RemoteActions
from ncs_gym.system.shortcuts import all_finite
from ncs_gym.system.tally import Record
from ncs_gym.system.task import MAX_EPISODE_STEPS, MAX_SEQUENCE_LENGTH
from ncs_gym.wrappers.spaces import action_bounds, dimensions
from ncs_gym.wrappers.transformed_env import NamedWrapper

MAX_ACTION_NUMBERS = 256
_ONLY_EPISODE = np.zeros(1, np.intp)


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
) -> "Networked":
    """Act on `env` over a network. An action is `sequence_length` of the env's own, in its units.

    `pending` appends to a flat observation the actions already sent that may still act. One step
    sends one packet, runs `send_every` steps of the env, and sums their rewards. `default_input`
    is by default the action nearest to 0, and a trace's `dt` that of the env.
    """
    keywords = {name: value for name, value in locals().items() if name != "env"}
    if not isinstance(env, gym.Env):
        raise InputError(
            "networked takes a single env: for a batch, pass it to make_vec(wrappers=)"
        )
    return Networked(env, keywords)


class Networked(NamedWrapper, Published):
    def __init__(self, env: gym.Env[Any, Any], keywords: dict[str, Any]) -> None:
        super().__init__(env, "networked", keywords)
        dt = keywords["dt"] if keywords["dt"] is not None else own_dt(env)
        dt = None if dt is None else as_number("dt", dt, positive=True)
        network = make_network(keywords["network"], dt)
        S = as_integer("sequence_length", keywords["sequence_length"], 1, MAX_SEQUENCE_LENGTH)
        packets = Packets.of(S, keywords["when_empty"], network)
        self._every = as_integer("send_every", keywords["send_every"], 1, MAX_SEQUENCE_LENGTH)
        self._acknowledge = as_flag("acknowledge", keywords["acknowledge"])
        self._pending = as_flag("pending", keywords["pending"])
        low, high = _bounds(env.action_space)
        default = _default_action(keywords["default_input"], low, high)
        self._discrete = isinstance(env.action_space, spaces.Discrete)
        self._shapes = (S * default.size,), (S, *default.shape), (S, default.size)
        self.action_space = self._packet_space(np.tile(low.ravel(), S), np.tile(high.ravel(), S))

        self._actuator = Actuator(network, packets, default.ravel(), 1, margins=(0, 0))
        self._disturbances = Disturbances(self._actuator, np.zeros((1, 1)), 1, LONGEST_BLOCK)
        were_sent = np.flatnonzero(pending_layout(packets)[0] % self._every == 0)
        self._shown = input_rows(were_sent, default.size)
        size = own_size = None
        if self._pending:
            lows, highs = (np.tile(end.ravel(), len(were_sent)) for end in (low, high))
            self.observation_space = self._space_with_pending(lows, highs, packets.reach)
            size, own_size = (spaces.flatdim(own.observation_space) for own in (self, env))
        elif self._acknowledge:
            raise InputError('acknowledge needs pending=True. Without, read info["age"]')
        own = dimensions(env.observation_space), (env.observation_space, env.action_space)
        self.remote = RemoteActions(
            network, packets, self._every, default, low, high, size, own_size, *own, dt
        )
        self._record = self._counted = Record()
        self._delay_generator: np.random.Generator | None = None
        self._started_at: int | None = None

    def _packet_space(self, low: Array, high: Array) -> spaces.Space[Any]:
        if self._discrete:
            return spaces.MultiDiscrete(high - low + 1, start=low)
        return spaces.Box(low, high, dtype=low.dtype.type)

    def _space_with_pending(self, low: Array, high: Array, reach: int) -> spaces.Box:
        own = self.env.observation_space
        if not isinstance(own, spaces.Box) or len(own.shape) != 1:
            raise InputError(
                "pending=True appends to a flat Box, and this env observes "
                f"{type(own).__name__} of "
                f"shape {own.shape}: pass pending=False, or apply FlattenObservation first"
            )
        dtype, ages = np.result_type(own.dtype, np.float32), int(self._acknowledge)
        low = np.concatenate([own.low, low, np.zeros(ages)]).astype(dtype)
        high = np.concatenate([own.high, high, np.full(ages, reach)]).astype(dtype)
        return spaces.Box(low, high, dtype=dtype.type)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """The option `delays` dictates each packet's. All others go to the env."""
        delays = None
        if isinstance(options, Mapping) and "delays" in options:
            options = dict(options)
            delays = np.repeat(as_delays("the option 'delays'", options.pop("delays")), self._every)
            self.remote.packets.check_delays("the option 'delays'", delays)
        observation, info = reset_with_any_seed(self.env, seed, options or None)
        if seed is not None or self._delay_generator is None:  # the env's own is left to the env
            self._delay_generator = seeding.np_random(seed)[0]
        keys = np.array([episode_key(self._delay_generator)], np.uint64)
        self._disturbances.start(_ONLY_EPISODE, keys, delays)
        self._started_at = self._actuator.clock
        self._counted = Record(keys.item(), delays is not None or bool(options))
        if seed is not None:
            self._record = self._counted
        return self._observe(observation), self._with_link(info, self.remote.default.copy()[()])

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if self._started_at is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        packet, actuator, total = self._as_packet(action), self._actuator, 0.0
        record = self._counted
        for step in range(self._every):
            if actuator.used == actuator.drawn:
                steps = np.array([actuator.clock - self._started_at])
                length = self._disturbances.scripted_length(steps, LONGEST_BLOCK)
                self._disturbances.draw_block(steps, length, self._every)
            if step == 0:
                actuator.send(packet)
            applied = actuator.receive().reshape(self.remote.default.shape)[()]
            observation, reward, terminated, truncated, info = self.env.step(applied.copy())
            total += float(reward)
            record.cost -= float(reward)
            record.steps += 1
            record.terminated = bool(terminated)
            record.over = bool(terminated or truncated) or record.steps == MAX_EPISODE_STEPS
            if record.over:
                record = self._counted = Record()  # a wrapper may step on
            if terminated or truncated:
                break
        return (
            self._observe(observation),
            total,
            terminated,
            truncated,
            self._with_link(info, applied),
        )

    def ncs_description(self) -> Description:
        spec, defaults = self.unwrapped.spec, inspect.signature(networked).parameters
        given = {
            key: own for key, own in self.keywords.items() if plain(own) != defaults[key].default
        }
        return Description(
            spec.id if spec else type(self.unwrapped).__name__, given, None, self.remote
        )

    def ncs_begin_evaluation(self, horizon: int) -> None:
        self._before = self._delay_generator, self.env.np_random

    def ncs_records(self) -> list[Record]:
        return [self._record]

    def ncs_end_evaluation(self) -> None:
        self._delay_generator, self.env.np_random = self._before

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
        return packet.reshape(-1, 1)

    def _observe(self, observation: Any) -> Any:
        if not self._pending:
            return observation
        pending = self._actuator.pending().take(self._shown)
        parts = (observation, pending, self._actuator.age[: self._acknowledge])
        return np.concatenate(parts, dtype=self.observation_space.dtype, casting="unsafe")

    def _with_link(self, info: dict[str, Any], applied: Any) -> dict[str, Any]:
        return {**info, "age": self._actuator.age.item(), "applied_action": applied}


def reset_with_any_seed(env: gym.Env[Any, Any], seed: int | None, options: Any = None) -> Any:
    """Some envs, such as dm_control's, take only 32 bits. They get a hash of a longer seed."""
    try:
        return env.reset(seed=seed, options=options)
    except (ValueError, OverflowError, TypeError):
        if seed is None or seed < 2**32:
            raise
    # Gymnasium's env checker would fail at the first step, as it saw no reset succeed.
    env.set_wrapper_attr("checked_reset", False, force=False)
    return env.reset(seed=int(np.random.SeedSequence(seed).generate_state(1)[0]), options=options)


def own_dt(env: Any) -> Any:
    base = env.unwrapped
    return base.task.seconds if isinstance(base, LoopFace) else getattr(base, "dt", None)


def _bounds(space: spaces.Space[Any]) -> tuple[Array, Array]:
    if isinstance(space, spaces.MultiDiscrete) or (bounds := action_bounds(space)) is None:
        raise InputError(
            f"networked needs Box or Discrete actions, and this env takes {type(space).__name__}: "
            "give it such a space first, with gymnasium.wrappers.TransformAction"
        )
    as_integer("the size of the env's action", bounds[0].size, 1, MAX_ACTION_NUMBERS)
    return bounds


def _default_action(given: Any, low: Array, high: Array) -> Array:
    wanted = (
        np.zeros(low.shape).clip(low, high) if given is None else as_array("default_input", given)
    )
    if wanted.shape in ((), low.shape):
        default = np.broadcast_to(wanted, low.shape).astype(low.dtype)
        if ((low <= default) & (default <= high)).all() and np.allclose(default, wanted):
            return default
    raise InputError(f"default_input must be one of the env's actions, from {low} to {high}")
