"""The actuator of `networked`: it plays the packets that arrive, an action a step."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ncs_gym.checks import Array, InputError, as_flag, as_integer, as_number
from ncs_gym.networks.episode_link import Mailbox
from ncs_gym.networks.models import LOST

ENSEMBLE = "ensemble"
_ENSEMBLE_DECAY = 0.01  # each newer packet weighs exp(−this) times the one before


@dataclass(frozen=True, kw_only=True)
class Playback:
    """How packets take over from each other, and when the next is asked for.

    The fields are keywords of `networked`, which explains them.
    """

    blend: float | str
    stamped: bool
    request_at: int | None

    @property
    def mixes_actions(self) -> bool:
        """Whether the action that acts may be a mix of several packets' entries."""
        return self.blend != 1

    @property
    def keeps_schedule(self) -> bool:
        """Whether a sender knows when its next packet is due, and at which step each entry acts."""
        return self.stamped and self.request_at is None

    def checked(self, *, packet_length: int, send_every: int, discrete: bool) -> "Playback":
        blend = self.blend
        if not isinstance(blend, str):
            blend = as_number("blend", blend, high=1)
        elif blend != ENSEMBLE:
            raise InputError(f'blend must be the new chunk\'s weight or "ensemble", got {blend!r}')
        request_at = self.request_at
        if request_at is not None:
            name = "request_at (actions that remain)"
            request_at = as_integer(name, request_at, 0, packet_length)
            if send_every != 1:
                raise InputError("request_at and send_every both say when to send: give one")
        stamped = as_flag("stamped", self.stamped)
        playback = Playback(blend=blend, stamped=stamped, request_at=request_at)
        if playback.mixes_actions and discrete:
            raise InputError("blend averages actions, and Discrete ones have no mean: leave it out")
        return playback


NEWEST_PACKET_ACTS = Playback(blend=1.0, stamped=True, request_at=None)


class _Scheduled(NamedTuple):
    """A packet that has arrived, whose entry 0 is for `first_step`."""

    first_step: int
    actions: Array

    def from_step(self, step: int) -> Array:
        return self.actions[step - self.first_step :]

    def left_at(self, step: int) -> int:
        """How many of the packet's actions are for `step` or later. Negative once it is past."""
        return self.first_step + len(self.actions) - step


class Player:
    """One episode's actuator. Each step is an optional `send`, and then an `act`."""

    def __init__(self, playback: Playback, default: Array, holds: bool) -> None:
        self._playback = playback
        self._default = default
        self._holds = holds
        self._mailbox = Mailbox()
        self._schedule: list[_Scheduled] = []  # oldest first; only an ensemble keeps several
        self._under_way_until = 0
        self.step = 0
        self.sent_at = -1
        """The step at which the newest packet that has arrived was sent, or −1 before any."""

    def send(self, packet: Array, delay: int) -> None:
        self._mailbox.send(self.step, delay, packet)
        # A lost packet is waited for until all its actions would be past.
        self._under_way_until = self.step + (len(packet) if delay == LOST else delay + 1)

    def act(self) -> Array:
        for sent_at, packet in self._mailbox.receive(self.step):
            first_step = sent_at if self._playback.stamped else self.step
            self._take_over(_Scheduled(first_step, packet))
            self.sent_at = sent_at
        action = self._present_action()
        self.step += 1
        return action

    def _take_over(self, arrival: _Scheduled) -> None:
        blend = self._playback.blend
        if blend == 1:
            self._schedule = [arrival]
        elif blend == ENSEMBLE:
            self._schedule = [*self._covering_now(), arrival]
        else:
            self._schedule = [self._blended(arrival, float(blend))]

    def _blended(self, arrival: _Scheduled, weight: float) -> _Scheduled:
        """The arrival, mixed with the actions already planned wherever the two overlap."""
        covering = self._covering_now()
        if not covering:
            return arrival
        blended = _Scheduled(arrival.first_step, arrival.actions.copy())
        planned = covering[0].from_step(self.step)
        overlap = blended.from_step(self.step)[: len(planned)]
        overlap[:] = (1 - weight) * planned + weight * overlap
        return blended

    def _covering_now(self) -> list[_Scheduled]:
        return [packet for packet in self._schedule if packet.left_at(self.step) > 0]

    def _present_action(self) -> Array:
        if not self._schedule:
            return self._default
        covering = self._covering_now() if len(self._schedule) > 1 else []
        if covering:
            planned = [packet.from_step(self.step)[0] for packet in covering]
            weights = np.exp(-_ENSEMBLE_DECAY * np.arange(len(planned)))
            return np.average(planned, axis=0, weights=weights).astype(self._default.dtype)
        first_step, actions = self._schedule[-1]
        entry = self.step - first_step
        if entry < len(actions):
            return actions[entry]
        return actions[-1] if self._holds else self._default

    @property
    def remaining(self) -> int:
        """How many planned actions follow the last step. Negative if that step had none."""
        return self._schedule[-1].left_at(self.step) if self._schedule else -1

    def requests(self, request_at: int) -> bool:
        """Whether the actuator asks for the next packet now."""
        return self.step >= self._under_way_until and self.remaining <= request_at

    def age(self, reach: int) -> int:
        """The age, at the last step, of the newest packet that had arrived; at most `reach`."""
        if self.sent_at < 0:
            return reach
        return min(self.step - 1 - self.sent_at, reach)
