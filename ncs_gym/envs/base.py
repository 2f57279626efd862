"""What the single and the vector env share."""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

from ncs_gym.checks import Array, InputError, keywords_of, require, unknown
from ncs_gym.envs.published import Published, TaskDescription
from ncs_gym.loop.disturbances import Script, read_script
from ncs_gym.loop.loop import Loop
from ncs_gym.loop.tally import Record, Tally
from ncs_gym.loop.task import Task, build_task
from ncs_gym.networks.settings import as_json_data

if TYPE_CHECKING:
    from ncs_gym.envs.drawing.frame import Renderer

RENDER_FPS = 50


class LoopEnv(Published):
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
    def _replaces_step_or_reset(self) -> bool: ...

    def ncs_description(self) -> TaskDescription:
        name, keywords = (self.spec.id, self.spec.kwargs) if self.spec else (None, {})
        return TaskDescription(
            name=name,
            keywords=keywords,
            packet_shapes=[(self.task.sequence_length, self.task.inputs)],
            task=self.task,
            replaces_step_or_reset=self._replaces_step_or_reset(),
        )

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


class FixedKeywordError(InputError, AttributeError):
    """A keyword of the env was given where it would do nothing."""


def fixed_keyword(name: str, where: str) -> FixedKeywordError:
    return FixedKeywordError(
        f"{name!r} is a keyword of the env, and does nothing {where}. Make a new env with "
        f"gym.make(id, {name}=...): one for each value to randomise it, or for each stage of a "
        "curriculum"
    )


def refuse_keywords(keywords: frozenset[str], names: Iterable[str], where: str) -> None:
    if given := keywords.intersection(names):
        raise fixed_keyword(min(given), where)
