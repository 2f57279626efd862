"""The keywords of `networked`, and the checks that turn them into `RemoteActions`."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
from gymnasium import spaces
from numpy.typing import ArrayLike

from ncs_gym.checks import Array, InputError, as_flag, as_integer, as_number
from ncs_gym.envs.base import LoopEnv
from ncs_gym.envs.spaces import Space, action_bounds, is_flat, layout_bounds
from ncs_gym.loop.observation import layout_with
from ncs_gym.loop.sensor import make_sensor_network
from ncs_gym.networked.observation import Form, form_for, shown_pending
from ncs_gym.networked.player import Playback
from ncs_gym.networked.remote_actions import RemoteActions, default_action
from ncs_gym.networks.packets import MAX_SEQUENCE_LENGTH, Packets
from ncs_gym.networks.settings import NetworkLike, make_network, measured_in, with_trace_read
from ncs_gym.policies.batches import Nested

MAX_ACTION_NUMBERS = 256


@dataclass(frozen=True, kw_only=True)
class NetworkedSettings:
    """The unchecked keywords of `networked`, which explains each and has the defaults."""

    network: NetworkLike
    sequence_length: int
    acknowledge: bool
    default_input: ArrayLike | Callable[[Nested], ArrayLike] | None
    when_empty: str
    pending: bool
    send_every: int
    dt: float | None
    sensor_network: NetworkLike | None
    blend: float | str
    stamped: bool
    request_at: int | None


KEYWORDS = tuple(field.name for field in dataclasses.fields(NetworkedSettings))


def remote_actions_for(env: gym.Env[Any, Any], settings: NetworkedSettings) -> RemoteActions:
    links = {
        "network": with_trace_read(settings.network),
        "sensor_network": with_trace_read(settings.sensor_network),
    }
    dt = step_seconds(env) if settings.dt is None else settings.dt
    if dt is not None:
        dt = as_number("dt", dt, positive=True)
    network = make_network(links["network"], dt)
    sensor_network = make_sensor_network(links["sensor_network"], dt)
    length = as_integer("sequence_length", settings.sequence_length, 1, MAX_SEQUENCE_LENGTH)
    packets = Packets.of(length, settings.when_empty, network)
    send_every = as_integer("send_every", settings.send_every, 1, MAX_SEQUENCE_LENGTH)

    low, high = _action_bounds(env.action_space)
    if callable(settings.default_input):
        default_rule = settings.default_input
        default = default_action(None, low, high)
    else:
        default_rule = None
        default = default_action(settings.default_input, low, high)

    form = _form(env.observation_space, settings, packets, send_every, (low, high))
    playback = Playback(
        blend=settings.blend, stamped=settings.stamped, request_at=settings.request_at
    )
    discrete = low.dtype.kind != "f"
    return RemoteActions(
        network=network,
        packets=packets,
        send_every=send_every,
        playback=playback.checked(packet_length=length, send_every=send_every, discrete=discrete),
        sensor_network=sensor_network,
        dt=dt,
        measured=measured_in(links),
        inner_observation_space=env.observation_space,
        inner_action_space=env.action_space,
        form=form,
        low=low,
        high=high,
        default=default,
        default_rule=default_rule,
    )


def step_seconds(env: gym.Env[Any, Any]) -> float | None:
    """The length of the env's step in seconds, or None if the env does not tell."""
    base = env.unwrapped
    if isinstance(base, LoopEnv):
        return base.task.seconds
    return getattr(base, "dt", None)


def _action_bounds(space: Space) -> tuple[Array, Array]:
    bounds = action_bounds(space)
    if bounds is None or isinstance(space, spaces.MultiDiscrete):
        raise InputError(
            f"networked needs Box or Discrete actions, and this env takes {type(space).__name__}: "
            "give it such a space first, with gymnasium.wrappers.TransformAction"
        )
    as_integer("the size of the env's action", bounds[0].size, 1, MAX_ACTION_NUMBERS)
    return bounds


def _form(
    inner_space: Space,
    settings: NetworkedSettings,
    packets: Packets,
    send_every: int,
    action_range: tuple[Array, Array],
) -> Form:
    acknowledge = as_flag("acknowledge", settings.acknowledge)
    pending = as_flag("pending", settings.pending)
    if acknowledge and not pending:
        raise InputError('acknowledge needs pending=True. Without, read info["age"]')
    low, _ = action_range
    layout = layout_with(
        observation=spaces.flatdim(inner_space) if is_flat(inner_space) else 0,
        pending=len(shown_pending(packets, send_every)) * low.size if pending else 0,
        acknowledged=acknowledge,
        has_sensor_link=pending and settings.sensor_network is not None,
    )
    if not pending:
        return Form(inner_space, layout)
    return form_for(inner_space, layout, layout_bounds(layout, action_range, packets.reach))
