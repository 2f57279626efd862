"""Warnings about defaults of `networked` that may not be what the user means."""

from typing import Any

import gymnasium as gym

from ncs_gym import wording
from ncs_gym.envs.base import LoopEnv
from ncs_gym.networked.remote_actions import RemoteActions
from ncs_gym.networked.settings import NetworkedSettings
from ncs_gym.networks.mixture import members_of
from ncs_gym.networks.models import ReplayNetwork
from ncs_gym.networks.settings import is_in_time, measured_in
from ncs_gym.notes import Note


def warnings_about(
    env: gym.Env[Any, Any], settings: NetworkedSettings, remote: RemoteActions
) -> list[Note]:
    candidates = [
        _dt_against_frame_rate(env, settings, remote),
        _default_on_the_edge(settings, remote),
        _skipped_rows(settings, remote),
    ]
    return [warning for warning in candidates if warning]


def _dt_against_frame_rate(
    env: gym.Env[Any, Any], settings: NetworkedSettings, remote: RemoteActions
) -> Note | None:
    """A warning if `dt` may be the physics' step, as the frame rate tells another control step."""
    if settings.dt is not None or isinstance(env.unwrapped, LoopEnv):
        return None
    if hasattr(env.unwrapped, "control_timestep"):  # dm_control's dt is right, and its rate is not
        return None
    if not is_in_time(settings.network) and not is_in_time(settings.sensor_network):
        return None
    fps = env.metadata.get("render_fps")
    if not fps or not remote.dt or 0.5 <= remote.dt * fps <= 2:
        return None
    return wording.DT_AGAINST_FRAME_RATE(dt=remote.dt, fps=fps, frame=1 / fps)


def _default_on_the_edge(settings: NetworkedSettings, remote: RemoteActions) -> Note | None:
    never_acts = remote.network.delay_law[0] == 1 and remote.packets.holds
    if settings.default_input is not None or never_acts or remote.discrete:
        return None
    on_edge = (remote.default == remote.low) | (remote.default == remote.high)
    if not (on_edge & (remote.low < remote.high)).any():
        return None
    return wording.DEFAULT_ON_THE_EDGE(action=remote.default.tolist())


def _skipped_rows(settings: NetworkedSettings, remote: RemoteActions) -> Note | None:
    sends_every_step = remote.send_every == 1 and remote.playback.request_at is None
    measured = measured_in({"network": settings.network}).values()
    has_chosen = all("replay" in setting for setting in measured)
    replays = any(isinstance(member, ReplayNetwork) for member, _ in members_of(remote.network))
    if sends_every_step or has_chosen or not replays:
        return None
    return wording.SKIPS_ROWS()
