"""A task: all that defines one control problem, checked and in SI units."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ncs_gym.checks import Array, InputError, Settings, UnknownKeywordError, keywords_of, unknown
from ncs_gym.loop.observation import PENDING, ObservationLayout, layout_with
from ncs_gym.loop.schedule import Schedule
from ncs_gym.loop.task_parts import CostPart, LinksPart, StartPart
from ncs_gym.networks.models import Network, transparent_network
from ncs_gym.networks.packets import input_rows
from ncs_gym.networks.settings import measured_in, with_trace_read
from ncs_gym.plants.plant import feedback_plan
from ncs_gym.traces import Trace

EPISODE_STEPS = 150
MAX_EPISODE_STEPS = 1_000_000

Origin: TypeAlias = tuple[Callable[..., "Task"], dict[str, Any]]
"""The builder that made a task, and the keywords that it was given."""

# Any other keyword sets the field of its own name or, where there is none, the plant.
_FIELD_OF_KEYWORD = {
    "sensor_network": "sensor",
    "C": "sensor",
    "sensor_noise_std": "sensor",
    "setpoints": "tracking",
    "tracked": "tracking",
    "vary": "variation",
    "noise_std": "noise_cov",
    "max_force": "max_input",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Task(StartPart, CostPart, LinksPart):
    """A plant, its links, a cost and a start. A task never changes: `changed` gives another."""

    origin: Origin | None = field(default=None, repr=False)
    _as_built: Settings | None = field(default=None, repr=False)
    """The fields as the `origin` gave them. Those that differ now have been changed since."""

    if TYPE_CHECKING:  # fields may be given as users write them, such as a number for a matrix

        def __init__(self, **fields: Any) -> None: ...

    def __post_init__(self) -> None:
        self._check_plant()
        self._check_cost()
        self._check_start()
        self._check_links()
        if self.warm_start and (self.packets.holds or self.sensor):
            raise InputError(
                'warm_start does not go with when_empty="hold", nor with sensor_network, C or '
                "sensor_noise_std: leave it out"
            )

    @cached_property
    def observation_layout(self) -> ObservationLayout:
        return layout_with(
            observation=self.outputs,
            pending=self.pending_size,
            acknowledged=self.acknowledge,
            has_sensor_link=self.sensor is not None,
            setpoint=self.setpoint_size,
        )

    @property
    def observation_size(self) -> int:
        return self.observation_layout.size

    @property
    def due_columns(self) -> Array:
        """Where an observation shows the inputs that act at the ages 1, 2, … reach − 1."""
        due = input_rows(self.packets.pending.due_now, self.inputs)
        return self.observation_layout.columns(PENDING)[due]

    @property
    def interface(self) -> dict[str, Any]:
        """What fixes the meaning of observations and actions. A policy fits tasks that share it."""
        interface: dict[str, Any] = {
            "states": self.states,
            "sequence_length": self.sequence_length,
            "max_input": self.max_input.tolist(),
            "acknowledge": self.acknowledge,
        }
        if self.packets.holds:
            interface["when_empty"] = "hold"
            interface["reach"] = self.packets.reach
        if self.sensor:
            interface["C"] = self.sensor.C.tolist()
        if not self.has_even_limits:
            interface["min_input"] = self.input_range[0].tolist()
        if self.tracking:
            interface["tracked"] = self.tracking.matrix.tolist()
        return interface

    @property
    def first_age(self) -> int:
        """The age at step −1: an empty buffer, or the warm start's plan just arrived."""
        return 0 if self.warm_start else self.packets.reach

    def first_actions(self, steps: int) -> Array:
        """What acts while no packet has come, as a gain on [x(0), 1]: (steps·m, n + 1).

        That is the default input or, with a warm start, the noise-free LQR plan; in action units.
        """
        actions = np.zeros((steps * self.inputs, self.states + 1))
        if self.warm_start:
            B = self.plant.B * self.input_unit
            K = self.lqr_gain / self.input_unit[:, None]
            actions[:, :-1] = feedback_plan(self.plant.A, B, K, steps)
        else:
            actions[:, -1] = np.tile(self.default_action, steps)
        return actions

    @property
    def _changed_fields(self) -> dict[str, Any]:
        return {
            name: getattr(self, name)
            for name, as_built in (self._as_built or {}).items()
            if not np.array_equal(getattr(self, name), as_built)
        }

    @property
    def settings(self) -> Settings:
        """The keywords that built the task, except those whose field `changed` has set to None."""
        _, settings = self.origin or (None, {})
        lost = {name for name, value in self._changed_fields.items() if value is None}
        return {name: value for name, value in settings.items() if _field_of(name) not in lost}

    @property
    def measured(self) -> dict[str, Settings]:
        """The measured networks as `measured_in` names them, with a `Trace` in place of a path."""
        return measured_in(self.settings)

    @property
    def settings_with_traces(self) -> dict[str, Any]:
        """The keywords that hold a measured network."""
        return {name: value for name, value in self.settings.items() if measured_in({name: value})}

    @property
    def traces(self) -> dict[str, Trace]:
        return {name: setting["trace"] for name, setting in self.measured.items()}

    @cached_property
    def without_sensor(self) -> "Task":
        """The task in which the whole state is seen at once."""
        return self if self.sensor is None else self.changed(sensor=None)

    @cached_property
    def without_network(self) -> "Task":
        """The plant alone: it shows its state, and takes one input a step."""
        return self.changed(
            sensor=None,
            network=transparent_network(),
            sequence_length=1,
            acknowledge=False,
            warm_start=False,
        )

    @property
    def schedules(self) -> dict[str, Schedule]:
        """The set-points and the loads, by their keywords, if the task has them."""
        both = {
            "setpoints": self.tracking.setpoints if self.tracking else None,
            "loads": self.loads,
        }
        return {name: schedule for name, schedule in both.items() if schedule is not None}

    @property
    def has_signals(self) -> bool:
        return bool(self.schedules)

    @property
    def without_signals(self) -> "Task":
        """The task with no set-point and no load. A linear loop is just as stable in it."""
        return self.changed(tracking=None, loads=None) if self.has_signals else self

    @property
    def with_ideal_links(self) -> "Task":
        """The task with the same spaces, in which nothing is late or lost."""
        sensor = self.sensor
        if sensor is not None:
            sensor = dataclasses.replace(sensor, network=transparent_network())
        return self.changed(network=transparent_network(), sensor=sensor)

    def on_network(self, network: Network) -> "Task":
        return self.changed(network=network)

    def changed(self, **fields: Any) -> "Task":
        """A copy with these fields. Every other way to copy a task ends here.

        The actuator and the spaces stay, also on another network, unless `sequence_length` or
        `when_empty` is among the fields.
        """
        other = dataclasses.replace(self, **fields)
        if fields.keys().isdisjoint(["sequence_length", "when_empty"]):
            other._set("packets", self.packets)
        return other

    def with_settings(self, changes: Settings) -> "Task":
        """A copy with these env keywords. Fields that were `changed` stay, unless set anew."""
        if self.origin is None:
            raise InputError("this task did not come from an env's keywords: use task.changed")
        builder, _ = self.origin
        set_anew = set(map(_field_of, changes))
        kept = {name: value for name, value in self._changed_fields.items() if name not in set_anew}
        return build_task(builder, {**self.settings, **changes}).changed(**kept)


_FIELDS = [
    one.name for one in dataclasses.fields(Task) if one.init and one.repr
]  # of the four parts


def _field_of(keyword: str) -> str:
    """The field of a task that an env's keyword sets."""
    return _FIELD_OF_KEYWORD.get(keyword, keyword if keyword in _FIELDS else "plant")


def build_task(builder: Callable[..., Task], settings: Settings) -> Task:
    """The task `builder(**settings)`, which keeps both as its `origin`."""
    known = keywords_of(builder)
    for name in settings:
        if name not in known:
            raise UnknownKeywordError(
                f"{unknown('keyword', name, known)} (unexpected keyword argument {name!r})"
            )
    # A file is read once, so that the task stays the same whatever becomes of the file.
    settings = {name: with_trace_read(value) for name, value in settings.items()}
    task = builder(**settings)
    task._set("origin", (builder, settings))
    task._set("_as_built", {name: getattr(task, name) for name in _FIELDS})
    return task
