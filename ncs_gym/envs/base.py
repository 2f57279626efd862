"""What the single and the vector env share.

Both build a `Loop` from their keywords, answer an evaluator's questions about it, and draw it.
Both refuse a keyword that comes later, as an attribute or a reset option, where it does nothing.
"""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

from gymnasium.envs.registration import EnvSpec

from ncs_gym.checks import Array, InputError, Settings, keywords_of, require, unknown
from ncs_gym.envs.published import Published, TaskDescription
from ncs_gym.loop.disturbances import Script, read_script
from ncs_gym.loop.loop import Loop
from ncs_gym.loop.observation import ObservationLayout
from ncs_gym.loop.tally import Record, Tally
from ncs_gym.loop.task import Task, build_task
from ncs_gym.networks.settings import as_json_data

if TYPE_CHECKING:
    from ncs_gym.envs.drawing.frame import Renderer

RENDER_FPS = 50
_GENERATOR_ATTRIBUTES = ("_np_random", "_np_random_seed", "_generators")


class LoopEnv(Published):
    """Builds the loop from keywords, keeps them fixed, and draws it when asked.

    A subclass names the `builder` of its task. Without one, the only keyword is a ready `task`.
    """

    builder: Callable[..., Task] | None = None
    metadata: dict[str, Any]
    render_mode: str | None
    spec: EnvSpec | None
    _keywords: frozenset[str] = frozenset()

    def _build(self, batch: int, render_mode: str | None, settings: Settings) -> None:
        if render_mode is not None and render_mode not in self.metadata["render_modes"]:
            raise unknown("render_mode", render_mode, self.metadata["render_modes"])
        builder = type(self).builder
        task = build_task(builder, settings) if builder else settings["task"]
        self.loop = Loop(task, batch)
        if task.origin:  # a ready task may come from a builder too
            task_builder, _ = task.origin
            self._keywords = frozenset(keywords_of(task_builder))
        self.metadata = dict(self.metadata)
        self.render_mode = render_mode
        self._renderer: Renderer | None = None

    @property
    def task(self) -> Task:
        """The plant, network and costs. They are fixed: make a new env to change them."""
        return self.loop.task

    @property
    def observation_layout(self) -> ObservationLayout:
        return self.task.observation_layout

    def _frame(self, episode: int) -> Array:
        if self._renderer is None:
            require("rendering", "PIL")
            from ncs_gym.envs.drawing.frame import Renderer

            self._renderer = Renderer()
        return self._renderer.draw(self.loop, episode)

    # The keywords stay fixed.

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._keywords:
            raise _fixed_keyword(name, "as an attribute")
        if name == "spec" and value is not None:  # Minari, for one, saves it as JSON
            value = dataclasses.replace(value, kwargs=as_json_data(value.kwargs))
        super().__setattr__(name, value)

    def script_from(self, options: Mapping[str, object] | None) -> Script:
        """The parts of the next episode that these reset options dictate."""
        if isinstance(options, Mapping):
            self._refuse_keywords(set(options) - set(Script._fields), "as a reset option")
        return read_script(self.task, options)

    def _refuse_keywords(self, names: Iterable[str], where: str) -> None:
        misplaced = self._keywords.intersection(names)
        if misplaced:
            raise _fixed_keyword(min(misplaced), where)

    # What an evaluator asks: see `Published`.

    def ncs_description(self) -> TaskDescription:
        return TaskDescription(
            name=self.spec.id if self.spec else None,
            keywords=self.spec.kwargs if self.spec else {},
            packet_shapes=[(self.task.sequence_length, self.task.inputs)],
            task=self.task,
            replaces_step_or_reset=self._replaces_step_or_reset(),
        )

    @abstractmethod
    def _replaces_step_or_reset(self) -> bool: ...

    def ncs_begin_evaluation(self, horizon: int) -> None:
        self.loop.tally = Tally(self.task, self.loop.batch, horizon)
        # A reset with a seed replaces the generators, and leaves these as they are.
        self._saved_generators = {}
        for name in _GENERATOR_ATTRIBUTES:
            value = getattr(self, name, None)
            if value:
                self._saved_generators[name] = value

    def ncs_records(self) -> list[Record]:
        return self.loop.tally.records() if self.loop.tally else []

    def ncs_end_evaluation(self) -> None:
        self.loop.tally = None
        for name, value in self._saved_generators.items():
            setattr(self, name, value)


class FixedKeywordError(InputError, AttributeError):
    """A keyword of the env was given where it would do nothing."""


def _fixed_keyword(name: str, where: str) -> FixedKeywordError:
    return FixedKeywordError(
        f"{name!r} is a keyword of the env, and does nothing {where}. Make a new env with "
        f"gym.make(id, {name}=...): one for each stage of a curriculum. To randomise it, see "
        'the keyword vary, and network={"one_of": [...]}'
    )
