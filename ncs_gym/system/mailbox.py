"""A link for one episode, in plain Python. It carries any object, with any delay."""

from typing import Any

from ncs_gym.system.network import LOST


class Mailbox:
    """What arrives after something newer is dropped."""

    def __init__(self) -> None:
        self._due: dict[int, list[tuple[int, Any]]] = {}
        self.newest = -1
        """The step at which the newest message that has arrived was sent."""

    def send(self, step: int, delay: int, message: Any) -> None:
        if delay != LOST:
            self._due.setdefault(step + delay, []).append((step, message))

    def receive(self, step: int) -> list[tuple[int, Any]]:
        """Call it at every step. Gives the arrivals with their sending steps, oldest first."""
        arrivals = [own for own in self._due.pop(step, ()) if own[0] > self.newest]
        if arrivals:
            self.newest = arrivals[-1][0]
        return arrivals
