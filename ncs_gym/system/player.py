"""The actuator of `networked`: it plays the packets that arrive, an action a step."""

from ncs_gym.checks import Array
from ncs_gym.system.mailbox import Mailbox


class Player:
    """For one episode. Each step is an optional `send`, and then an `act`."""

    def __init__(self, default: Array, holds: bool) -> None:
        self._default, self._holds = default, holds
        self._mailbox = Mailbox()
        self._plan: Array | None = None
        self._first = 0  # the step of the plan's first entry
        self.step = 0

    def send(self, packet: Array, delay: int) -> None:
        self._mailbox.send(self.step, delay, packet)

    def act(self) -> Array:
        for sent, packet in self._mailbox.receive(self.step):
            self._first, self._plan = sent, packet
        entry, self.step = self.step - self._first, self.step + 1
        if self._plan is None or (entry >= len(self._plan) and not self._holds):
            return self._default
        return self._plan[min(entry, len(self._plan) - 1)]

    def age(self, reach: int) -> int:
        """At the last step, of the newest packet that had arrived; at most `reach`."""
        sent = self._mailbox.newest
        return reach if sent < 0 else min(self.step - 1 - sent, reach)
