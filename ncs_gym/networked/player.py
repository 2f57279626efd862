"""The actuator of `networked`: it plays the chunks that arrive, an action a step."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ncs_gym.checks import Array, InputError, as_flag, as_integer, as_number
from ncs_gym.networks.episode_link import Mailbox
from ncs_gym.networks.models import LOST

ENSEMBLE, _ENSEMBLE_DECAY = "ensemble", 0.01


@dataclass(frozen=True)
class Playing:
    """How chunks take over from each other, and when the next is asked for."""

    blend: Any = 1.0
    stamped: bool = True
    request_at: int | None = None

    @classmethod
    def of(cls, keywords: Mapping[str, Any], length: int, whole_numbers: bool) -> "Playing":
        blend, request_at = keywords["blend"], keywords["request_at"]
        if isinstance(blend, str) and blend != ENSEMBLE:
            raise InputError(f'blend must be the new chunk\'s weight or "ensemble", got {blend!r}')
        if not isinstance(blend, str):
            blend = as_number("blend", blend, high=1)
        if blend != 1 and whole_numbers:
            raise InputError("blend averages actions, and Discrete ones have no mean: leave it out")
        if request_at is not None:
            request_at = as_integer("request_at (actions that remain)", request_at, 0, length)
            if keywords["send_every"] != 1:
                raise InputError("request_at and send_every both say when to send: give one")
        return cls(blend, as_flag("stamped", keywords["stamped"]), request_at)


class Player:
    """For one episode. Each step is an optional `send`, and then an `act`."""

    def __init__(self, playing: Playing, default: Array, holds: bool) -> None:
        self._playing, self._default, self._holds = playing, default, holds
        self._mailbox = Mailbox()
        self._plans: list[tuple[int, Array]] = []  # each with the step of its first entry
        self._under_way_until = 0
        self.step = 0
        self.sent_at = -1
        """When the newest chunk that has arrived was sent."""

    def send(self, chunk: Array, delay: int) -> None:
        self._mailbox.send(self.step, delay, chunk)
        self._under_way_until = self.step + (len(chunk) if delay == LOST else delay + 1)

    def act(self) -> Array:
        for sent_at, chunk in self._mailbox.receive(self.step):
            self._take(sent_at if self._playing.stamped else self.step, chunk)
            self.sent_at = sent_at
        action = self._action()
        self.step += 1
        return action

    def _take(self, first: int, chunk: Array) -> None:
        blend = self._playing.blend
        if blend == ENSEMBLE:
            self._plans = [*self._covering(), (first, chunk)]
            return
        if blend < 1 and (covering := self._covering()):
            ((old_first, old_chunk),), chunk = covering, chunk.copy()
            old = old_chunk[self.step - old_first :]
            new = chunk[self.step - first :][: len(old)]
            new[:] = (1 - blend) * old + blend * new
        self._plans = [(first, chunk)]

    def _covering(self) -> list[tuple[int, Array]]:
        return [(first, chunk) for first, chunk in self._plans if self.step < first + len(chunk)]

    def _action(self) -> Array:
        if len(self._plans) > 1 and (covering := self._covering()):
            planned = [chunk[self.step - first] for first, chunk in covering]
            weights = np.exp(-_ENSEMBLE_DECAY * np.arange(len(planned)))
            return np.average(planned, 0, weights).astype(self._default.dtype)
        if not self._plans:
            return self._default
        first, chunk = self._plans[-1]
        if self.step < first + len(chunk):
            return chunk[self.step - first]
        return chunk[-1] if self._holds else self._default

    @property
    def remaining(self) -> int:
        """The planned actions after the last step. It is negative if that step had none."""
        return self._plans[-1][0] + len(self._plans[-1][1]) - self.step if self._plans else -1

    def requests(self, at: int) -> bool:
        return self.step >= self._under_way_until and self.remaining <= at

    def age(self, reach: int) -> int:
        """At the last step, of the newest chunk that had arrived; at most `reach`."""
        return reach if self.sent_at < 0 else min(self.step - 1 - self.sent_at, reach)
