"""A link for one episode, in plain Python. It carries any object, with any delay."""

from typing import Any

from ncs_gym.system.network import LOST


class Mailbox:
    """What arrives after something newer is dropped."""

    def __init__(self) -> None:
        self._due: dict[int, list[tuple[int, Any]]] = {}
        self._newest = -1

    def send(self, step: int, delay: int, message: Any) -> None:
        if delay != LOST:
            self._due.setdefault(step + delay, []).append((step, message))

    def receive(self, step: int) -> list[tuple[int, Any]]:
        """Call it at every step. Gives the arrivals with their sending steps, oldest first."""
        arrivals = self._due.pop(step, [])
        while arrivals and arrivals[0][0] < self._newest:
            del arrivals[0]
        if arrivals:
            self._newest = arrivals[-1][0]
        return arrivals
