"""What `networked` counts of an episode while it is evaluated."""

import math
import numbers
from typing import Any, NamedTuple

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.loop.tally import Record
from ncs_gym.loop.task import MAX_EPISODE_STEPS


class ActuatorStep(NamedTuple):
    """What the actuator did in one step of the inner env."""

    delay: int | None
    """The delay of the packet that was sent at this step, or None if none was."""
    sent_at: int
    """The step at which the newest packet that has arrived was sent, or −1 before any."""
    is_planned: bool
    """Whether a packet had an entry for this step."""
    action: Array


class EpisodeRecorder:
    """Adds each step to a `Record` and, if one is given, to a timeline."""

    def __init__(self, record: Record, timeline: list[ActuatorStep] | None) -> None:
        self._record = record
        self._timeline = timeline
        self._previous: ActuatorStep | None = None

    def add(
        self,
        step: ActuatorStep,
        reward: float,
        terminated: bool,
        truncated: bool,
        info: dict[str, Any],
    ) -> None:
        record = self._record
        if record.over:  # a wrapper may step on
            return
        record.cost -= reward
        record.steps += 1
        record.packets += step.delay is not None
        record.empty_steps += not step.is_planned
        previous = self._previous
        if previous is not None and 0 <= previous.sent_at < step.sent_at:
            record.takeovers += 1
            record.jumps += math.dist(
                step.action.ravel().tolist(), previous.action.ravel().tolist()
            )
        if "is_success" in info:
            record.success = bool(info["is_success"])
        elif isinstance(info.get("success"), numbers.Real | np.bool_):  # it may also be a dict
            record.success = bool(info["success"])
        if terminated or truncated or record.steps == MAX_EPISODE_STEPS:
            record.terminated = bool(terminated)
            record.over = True
        if self._timeline is not None:
            self._timeline.append(step)
        self._previous = step
