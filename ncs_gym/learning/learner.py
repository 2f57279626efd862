"""What `train` needs from an algorithm."""

from collections.abc import Callable
from typing import Any, Protocol

from ncs_gym.agents.actor import Actor


class Learner(Protocol):
    steps: int
    """The env steps taken so far."""

    def learn_until(
        self, steps: int, seed: int, env_seed: int, on_step: Callable[[int], None]
    ) -> None:
        """Go on with fresh episodes. The result depends only on `checkpoint()` and the seeds."""

    def set_logger(self, logger: Any) -> None:
        """A Stable-Baselines3 `Logger`, for the algorithm's own figures."""

    def actor(self) -> Actor:
        """The deterministic policy as it stands."""

    def checkpoint(self) -> dict[str, Any]:
        """All that `restore` needs, as tensors and plain values."""

    def restore(self, checkpoint: dict[str, Any]) -> None: ...
