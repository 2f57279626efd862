"""What `networked` counts of an episode while it is evaluated."""

import math
from typing import Any, NamedTuple

from ncs_gym.checks import Array
from ncs_gym.loop.tally import Record
from ncs_gym.loop.task import MAX_EPISODE_STEPS
from ncs_gym.networked.player import Player


class ActuatorStep(NamedTuple):
    """One step of the env."""

    delay: int | None
    """Of the packet that was sent at this step, if any."""
    sent_at: int
    """When the newest packet that has arrived was sent."""
    is_planned: bool
    action: Array


class EpisodeRecorder:
    def __init__(self, record: Record, timeline: list[ActuatorStep] | None) -> None:
        self._record, self._timeline = record, timeline
        self._before = ActuatorStep(None, -1, False, None)  # type: ignore[arg-type]

    def note(self, player: Player, delay: int | None, action: Array, outcome: Any) -> None:
        record, (_, reward, terminated, truncated, info) = self._record, outcome
        if record.over:  # a wrapper may step on
            return
        before, now = (
            self._before,
            ActuatorStep(delay, player.sent_at, player.remaining >= 0, action),
        )
        record.cost -= float(reward)
        record.steps += 1
        record.packets += delay is not None
        record.empty_steps += not now.is_planned
        if 0 <= before.sent_at < now.sent_at:
            record.takeovers += 1
            record.jumps += math.dist(action.ravel().tolist(), before.action.ravel().tolist())
        if "is_success" in info:
            record.success = bool(info["is_success"])
        if terminated or truncated or record.steps == MAX_EPISODE_STEPS:
            record.terminated, record.over = bool(terminated), True
        if self._timeline is not None:
            self._timeline.append(now)
        self._before = now
