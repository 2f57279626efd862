"""What the single and the vector env share."""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium.spaces import Box

from ncs_gym.checks import Array, keywords_of, require, unknown
from ncs_gym.envs.fixed_keywords import fixed_keyword, refuse_keywords
from ncs_gym.envs.published import Description, Published
from ncs_gym.system.disturbances import Script, read_script
from ncs_gym.system.loop import Loop
from ncs_gym.system.network_settings import as_json_data
from ncs_gym.system.tally import Record, Tally
from ncs_gym.system.task import Task, build_task

if TYPE_CHECKING:
    from ncs_gym.envs.drawing.frame import Renderer

RENDER_FPS = 50


def action_space(task: Task) -> Box:
    return Box(-1.0, 1.0, (task.packet_size,), np.float32)


def observation_space(task: Task) -> Box:
    high = np.ones(task.observation_size, np.float32)
    # A crashed state lies beyond the task's limits, and Gymnasium warns of infinite bounds.
    high[: task.outputs] = np.finfo(np.float32).max
    low = -high
    if task.acknowledge:
        place = task.outputs + task.pending_size
        low[place], high[place] = 0, task.packets.reach
    if task.sensor:
        low[-1], high[-1] = 0, np.finfo(np.float32).max
    return Box(low, high, dtype=np.float32)


class LoopFace(Published):
    """Builds the loop from keywords, keeps them fixed, and draws it when asked.

    A subclass names the `builder` of its task. Without one, the only keyword is a ready `task`.
    """

    builder: Callable[..., Task] | None = None
    metadata: dict[str, Any]
    render_mode: str | None
    spec: Any
    _keywords: frozenset[str] = frozenset()

    def _open(self, batch: int, render_mode: str | None, settings: dict[str, Any]) -> None:
        if render_mode is not None and render_mode not in self.metadata["render_modes"]:
            raise unknown("render_mode", render_mode, self.metadata["render_modes"])
        builder = type(self).builder
        self.loop = Loop(build_task(builder, settings) if builder else settings["task"], batch)
        self._keywords = frozenset(keywords_of(self.task.origin[0]) if self.task.origin else ())
        self.metadata = dict(self.metadata)
        self.render_mode = render_mode
        self._renderer: Renderer | None = None

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._keywords:
            raise fixed_keyword(name, "as an attribute")
        if name == "spec" and value is not None:  # Minari, for one, saves it as JSON
            value = dataclasses.replace(value, kwargs=as_json_data(value.kwargs))
        super().__setattr__(name, value)

    @property
    def task(self) -> Task:
        """The plant, network and costs. They are fixed: make a new env to change them."""
        return self.loop.task

    @abstractmethod
    def _has_own_rules(self) -> bool: ...

    def ncs_description(self) -> Description:
        name, keywords = (self.spec.id, self.spec.kwargs) if self.spec else (None, {})
        return Description(name, keywords, self.task, own_rules=self._has_own_rules())

    def ncs_begin_evaluation(self, horizon: int) -> None:
        self.loop.tally = Tally(self.task, self.loop.batch, horizon)
        # A reset with a seed replaces the generators, and leaves these as they are.
        names = ("_np_random", "_np_random_seed", "_generators")
        self._before = {name: own for name in names if (own := getattr(self, name, None))}

    def ncs_records(self) -> list[Record]:
        return self.loop.tally.records() if self.loop.tally else []

    def ncs_end_evaluation(self) -> None:
        self.loop.tally = None
        for name, value in self._before.items():
            setattr(self, name, value)

    def _script(self, options: Any) -> Script:
        if isinstance(options, Mapping):
            refuse_keywords(self._keywords, options, "as a reset option")
        return read_script(self.task, options)

    def _frame(self, episode: int) -> Array:
        if self._renderer is None:
            require("rendering", "PIL")
            from ncs_gym.envs.drawing.frame import Renderer

            self._renderer = Renderer()
        return self._renderer.draw(self.loop, episode)
