"""What the single and the vector env share."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium.spaces import Box

from ncs_gym.checks import Array, require, unknown
from ncs_gym.system.loop import Loop
from ncs_gym.system.task import Task, build_task

if TYPE_CHECKING:
    from ncs_gym.envs.drawing.frame import Renderer

RENDER_FPS = 50


def action_space(task: Task) -> Box:
    return Box(-1.0, 1.0, (task.packet_size,), np.float32)


def observation_space(task: Task) -> Box:
    high = np.ones(task.observation_size, np.float32)
    # A crashed state lies beyond the task's limits, and Gymnasium warns of infinite bounds.
    high[: task.states] = np.finfo(np.float32).max
    low = -high
    if task.acknowledge:
        low[-1], high[-1] = 0, task.sequence_length
    return Box(low, high, dtype=np.float32)


class LoopFace:
    """Builds the loop from keywords, and draws it when asked."""

    builder: Callable[..., Task]
    metadata: dict[str, Any]
    render_mode: str | None

    def _open(self, batch: int, render_mode: str | None, settings: dict[str, Any]) -> None:
        if render_mode is not None and render_mode not in self.metadata["render_modes"]:
            raise unknown("render_mode", render_mode, self.metadata["render_modes"])
        self.loop = Loop(build_task(type(self).builder, settings), batch)
        self.metadata = dict(self.metadata)
        self.render_mode = render_mode
        self._renderer: Renderer | None = None

    @property
    def task(self) -> Task:
        """The plant, network and costs. They are fixed: make a new env to change them."""
        return self.loop.task

    def _frame(self, episode: int) -> Array:
        if self._renderer is None:
            require("rendering", "PIL")
            from ncs_gym.envs.drawing.frame import Renderer

            self._renderer = Renderer()
        return self._renderer.draw(self.loop, episode)
