"""Defaults of `networked` that may not be what the user means."""

from collections.abc import Mapping
from typing import Any

from ncs_gym.envs.base import LoopEnv
from ncs_gym.networked.remote_actions import RemoteActions
from ncs_gym.networks.models import ReplayNetwork
from ncs_gym.networks.settings import is_in_time


def doubts_about(env: Any, keywords: Mapping[str, Any], remote: RemoteActions) -> list[str]:
    found = (check(env, keywords, remote) for check in (_dt, _default_action, _skipped_rows))
    return list(filter(None, found))


def _dt(env: Any, keywords: Mapping[str, Any], remote: RemoteActions) -> str | None:
    """An env's `dt` may be that of its physics. Its frame rate mostly tells the control step."""
    fps, dt = env.metadata.get("render_fps"), remote.dt
    matters = keywords["dt"] is None and is_in_time(
        [keywords["network"], keywords["sensor_network"]]
    )
    if not (matters and fps and dt) or isinstance(env.unwrapped, LoopEnv) or 0.5 <= dt * fps <= 2:
        return None
    return (
        f"The env's dt is {dt:g} s, but its render_fps of {fps:g} suggests steps of {1 / fps:g} s. "
        "Delays in time are converted with dt. If one call of step() takes longer or shorter than "
        "that, pass the right dt to networked."
    )


def _default_action(env: Any, keywords: Mapping[str, Any], remote: RemoteActions) -> str | None:
    default, low, high = remote.default, remote.low, remote.high
    at_edge = (
        default.dtype.kind == "f" and (((default == low) | (default == high)) & (low < high)).any()
    )
    never_acts = remote.network.delay_law[0] == 1 and remote.packets.holds
    if keywords["default_input"] is not None or never_acts or not at_edge:
        return None
    return (
        f"Until the first packet arrives, the action {default.tolist()} acts, which lies on the "
        "edge of the action space. Choose one with default_input. Where an action is a position, "
        "pass a function that takes it from the first observation."
    )


def _skipped_rows(env: Any, keywords: Mapping[str, Any], remote: RemoteActions) -> str | None:
    skips = remote.send_every > 1 or remote.playing.request_at is not None
    if not (skips and isinstance(remote.network, ReplayNetwork)) or "replay" in keywords["network"]:
        return None
    return (
        "The trace is replayed one row a step, so the rows between two packets are skipped. If it "
        'has one row for each call of a policy, add "replay": "per_packet" beside "trace". If not, '
        'add "replay": True.'
    )
