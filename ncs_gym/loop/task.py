"""A task: all that defines one control problem, checked and in SI units."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ncs_gym.checks import (
    Array,
    InputError,
    Settings,
    UnknownKeywordError,
    as_flag,
    as_integer,
    as_number,
    as_psd_matrix,
    as_vector,
    keywords_of,
    unknown,
)
from ncs_gym.loop.observation import (
    PENDING,
    ObservationLayout,
    layout_with,
)
from ncs_gym.loop.schedule import Schedule
from ncs_gym.loop.sensor import Sensor
from ncs_gym.loop.variation import Variation
from ncs_gym.networks.models import Network, transparent_network
from ncs_gym.networks.packets import Packets, input_rows
from ncs_gym.networks.settings import measured_in, with_trace_read
from ncs_gym.plants.balance import Units, balanced_units
from ncs_gym.plants.plant import (
    MAX_MAGNITUDE,
    NoLqrError,
    Plant,
    check_stabilisable,
    feedback_plan,
    lqr,
)
from ncs_gym.plants.steady_state import SteadyStates
from ncs_gym.traces import Trace

EPISODE_STEPS = 150
MAX_EPISODE_STEPS = 1_000_000
MAX_SEQUENCE_LENGTH = 128
MAX_PACKET_NUMBERS = 256
NO_STATE_LIMIT = 1e6
"""The default for a user's own plant."""

Origin: TypeAlias = tuple[Callable[..., "Task"], dict[str, Any]]
"""The builder that made a task, and the keywords that it was given."""


@dataclass(frozen=True, eq=False)
class Tracking:
    """The tracked outputs, matrix·x, are to follow the set-point r."""

    matrix: Array
    steady_states: SteadyStates
    schedule: Schedule
    """Its values are r, and then the *target* [xᵣ, uᵣ], the steady state that gives r."""

    @property
    def setpoints(self) -> Schedule:
        return Schedule(self.schedule.steps, self.schedule.values[: len(self.matrix)])

    @property
    def targets(self) -> Schedule:
        return Schedule(self.schedule.steps, self.schedule.values[len(self.matrix) :])


@dataclass(eq=False, init=False)
class Task:
    """x(k+1) = plant(x(k), u(k)) + w(k), at a cost of dt·(xᵀQx + uᵀRu) a step.

    With `tracking`, the cost is that of the deviations from the target. With a `variation`, `plant`
    is the nominal one.
    """

    plant: Plant
    network: Network
    dt: float
    Q: Array
    R: Array
    noise_cov: Array
    initial_state: Array
    initial_spread: Array
    state_limit: Array
    crash_cost: float
    sequence_length: int
    max_input: Array
    default_input: Array
    warm_start: bool
    acknowledge: bool
    pole_length: float | None = None
    """Set for a cart-pendulum, which can be drawn as one."""
    origin: Origin | None = field(default=None, repr=False)
    when_empty: str = "default"
    sensor: Sensor | None = None
    has_dt: bool = True
    """False for a discrete plant that was given without one. Its `dt` is then 1."""
    min_input: Array | None = None
    """None stands for −max_input."""
    tracking: Tracking | None = None
    loads: Schedule | None = None
    variation: Variation | None = None

    def __init__(
        self,
        *,
        plant: Plant,
        network: Network,
        dt: float,
        Q: ArrayLike,
        R: ArrayLike,
        noise_cov: ArrayLike,
        initial_state: ArrayLike,
        initial_spread: ArrayLike = 0.0,
        state_limit: ArrayLike,
        crash_cost: float,
        sequence_length: int,
        max_input: ArrayLike,
        default_input: ArrayLike = 0.0,
        warm_start: bool = False,
        acknowledge: bool = False,
        pole_length: float | None = None,
        origin: Origin | None = None,
        when_empty: str = "default",
        sensor: Sensor | None = None,
        has_dt: bool = True,
        min_input: ArrayLike | None = None,
        tracking: Tracking | None = None,
        loads: Schedule | None = None,
        variation: Variation | None = None,
    ) -> None:
        """It takes the fields as users write them, such as one number for a whole matrix."""
        self.plant = plant
        self.network = network
        self.dt = dt
        n, m = plant.B.shape
        self.Q = as_psd_matrix("Q", Q, n)
        self.R = as_psd_matrix("R", R, m, definite=True)
        self.noise_cov = as_psd_matrix("noise_cov", noise_cov, n)
        self.initial_state = as_vector("initial_state", initial_state, n)
        self.initial_spread = _as_sizes("initial_spread", initial_spread, n, positive=False)
        self.state_limit = _as_sizes("state_limit", state_limit, n, positive=True)
        self.crash_cost = as_number("crash_cost", crash_cost)
        self.sequence_length = as_integer(
            "sequence_length", sequence_length, 1, self.longest_sequence
        )
        if min_input is None:
            self.max_input = _as_sizes("max_input", max_input, m, positive=True)
        else:  # which may be 0, as for a cooler
            self.max_input = as_vector("max_input", max_input, m)
        self.default_input = as_vector("default_input", default_input, m)
        self.warm_start = as_flag("warm_start", warm_start)
        self.acknowledge = as_flag("acknowledge", acknowledge)
        self.pole_length = pole_length
        self.origin = origin
        self.when_empty = when_empty
        self.sensor = sensor
        self.has_dt = has_dt
        self.min_input = None if min_input is None else as_vector("min_input", min_input, m)
        self.tracking = tracking
        self.loads = loads
        self.variation = variation
        self.packets = Packets.of(self.sequence_length, when_empty, network)
        self._check_fields_agree()

    def _check_fields_agree(self) -> None:
        if self.warm_start and (self.packets.holds or self.sensor):
            raise InputError(
                'warm_start does not go with when_empty="hold", nor with sensor_network, C or '
                "sensor_noise_std: leave it out"
            )
        farthest_start = abs(self.initial_state) + self.initial_spread
        self.check_start("initial_state ± initial_spread", farthest_start)
        low, high = self.input_range
        if (low >= high).any() or (self.input_unit > MAX_MAGNITUDE).any():
            raise InputError(
                f"min_input must lie below max_input, {high.tolist()}, and both be at most "
                f"{MAX_MAGNITUDE:g} in size; got {low.tolist()}"
            )
        if (self.default_input < low).any() or (self.default_input > high).any():
            raise InputError(
                f"default_input must lie within the limits, {low.tolist()} to {high.tolist()}; "
                f"got {self.default_input.tolist()}"
            )

    def check_start(self, name: str, state: Array) -> None:
        if np.abs(state).max() > MAX_MAGNITUDE:
            raise InputError(f"{name} must be at most {MAX_MAGNITUDE:g} in size")

    @property
    def states(self) -> int:
        return int(self.plant.B.shape[0])

    @property
    def inputs(self) -> int:
        return int(self.plant.B.shape[1])

    @property
    def outputs(self) -> int:
        return self.states if self.sensor is None else len(self.sensor.C)

    @property
    def output_matrix(self) -> Array:
        return np.eye(self.states) if self.sensor is None else self.sensor.C

    @property
    def setpoint_size(self) -> int:
        return 0 if self.tracking is None else len(self.tracking.matrix)

    @property
    def input_range(self) -> tuple[Array, Array]:
        return -self.max_input if self.min_input is None else self.min_input, self.max_input

    @cached_property
    def input_unit(self) -> Array:
        """The input that the action 1 stands for."""
        return np.abs(self.input_range).max(axis=0)

    @cached_property
    def action_range(self) -> tuple[Array, Array]:
        """The input's limits in action units, as the actuator stores them."""
        low, high = np.divide(self.input_range, self.input_unit).astype(np.float32)
        return low, high

    @property
    def has_even_limits(self) -> bool:
        low, high = self.input_range
        return np.array_equal(low, -high)

    def limited(self, actions: Array) -> Array:
        """Columns of whole entries, within the limits."""
        if self.min_input is None:  # NumPy clips faster to plain numbers
            return actions.clip(-1, 1)
        low, high = self.action_range
        by_entry = actions.reshape(len(actions) // self.inputs, self.inputs, actions.shape[1])
        return by_entry.clip(low[:, None], high[:, None]).reshape(actions.shape)

    @property
    def seconds(self) -> float | None:
        """The length of a step, if it is known."""
        return self.dt if self.has_dt else None

    @property
    def longest_sequence(self) -> int:
        """The limit on `sequence_length`, with this many inputs."""
        return min(MAX_SEQUENCE_LENGTH, MAX_PACKET_NUMBERS // self.inputs)

    @property
    def packet_size(self) -> int:
        return self.sequence_length * self.inputs

    @property
    def pending_size(self) -> int:
        """The length of η."""
        S, reach, _ = self.packets
        return self.inputs * (S * (S - 1) // 2 + reach - S)

    @property
    def stored_numbers(self) -> int:
        """What the links keep of one episode."""
        measurements = self.sensor.packets.reach * self.outputs if self.sensor else 0
        return self.packets.reach * self.packet_size + measurements

    @property
    def augmented_size(self) -> int:
        """The length of ψ = [x, η]."""
        return self.states + self.pending_size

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

    @cached_property
    def lqr_gain(self) -> Array:
        """K = dlqr(A, B, Q, R), for u = −K x."""
        check_stabilisable(self.plant)
        K, _ = lqr(self.plant.A, self.plant.B, self.Q, self.R)
        return K

    @property
    def lqr_values(self) -> Array:
        """V with xᵀVx the least cost to go, without a network and without noise."""
        check_stabilisable(self.plant)
        _, P = lqr(self.plant.A, self.plant.B, self.Q, self.R)
        return self.dt * P

    @cached_property
    def has_lqr(self) -> bool:
        try:
            return self.lqr_gain is not None
        except NoLqrError:
            return False

    @property
    def has_default_state_limit(self) -> bool:
        """The hidden states of a transfer function then have none at all."""
        is_default = self.state_limit == NO_STATE_LIMIT
        return bool(is_default.any() and (is_default | (self.state_limit == MAX_MAGNITUDE)).all())

    @property
    def initial_cov(self) -> Array:
        """The covariance of the uniform start."""
        return np.diag(self.initial_spread**2 / 3)

    @cached_property
    def units(self) -> Units:
        return balanced_units(self.plant.A, self.plant.B, self.Q, self.R)

    @property
    def default_action(self) -> Array:
        return self.default_input / self.input_unit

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
    def settings(self) -> Settings:
        """The keywords that it was built from, if any."""
        return {} if self.origin is None else self.origin[1]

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
        """The same, with the whole state seen at once."""
        if self.sensor is None:
            return self
        origin = None
        if self.origin is not None:
            builder, settings = self.origin
            no_sensor = {"sensor_network": None, "C": None, "sensor_noise_std": 0.0}
            origin = (builder, settings | no_sensor)
        return dataclasses.replace(self, sensor=None, origin=origin)

    @cached_property
    def without_network(self) -> "Task":
        """The plant alone: it shows its state, and takes one input a step."""
        return dataclasses.replace(
            self.without_sensor,
            network=transparent_network(),
            sequence_length=1,
            acknowledge=False,
            warm_start=False,
        )

    @property
    def schedules(self) -> dict[str, Schedule]:
        """By keyword, those that it has."""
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
        """With no set-point and no load. A linear loop is just as stable."""
        return self.changed(tracking=None, loads=None) if self.has_signals else self

    @property
    def with_ideal_links(self) -> "Task":
        """Nothing is late or lost. The spaces stay."""
        sensor = self.sensor
        if sensor is not None:
            sensor = dataclasses.replace(sensor, network=transparent_network())
        return self.changed(network=transparent_network(), sensor=sensor)

    def on_network(self, network: Network) -> "Task":
        return self.changed(network=network)

    def changed(self, **fields: Any) -> "Task":
        """With other fields, but the same spaces and actuator."""
        other = dataclasses.replace(self, **fields)
        other.packets = self.packets
        return other

    def with_settings(self, changes: Settings) -> "Task":
        """The task that the same env gives with some keywords changed."""
        if self.origin is None:
            raise InputError(
                "this task did not come from an env's keywords: use dataclasses.replace"
            )
        builder, settings = self.origin
        return build_task(builder, {**settings, **changes})


def build_task(builder: Callable[..., Task], settings: Settings) -> Task:
    """`builder(**settings)`, which remembers both as its `origin`."""
    known = keywords_of(builder)
    for name in settings:
        if name not in known:
            raise UnknownKeywordError(
                f"{unknown('keyword', name, known)} (unexpected keyword argument {name!r})"
            )
    # A file is read once, so that the task stays the same whatever becomes of the file.
    settings = {name: with_trace_read(value) for name, value in settings.items()}
    task = builder(**settings)
    task.origin = (builder, settings)
    return task


def _as_sizes(name: str, value: ArrayLike, size: int, *, positive: bool) -> Array:
    """A vector whose entries are not negative, and at most MAX_MAGNITUDE."""
    sizes = as_vector(name, value, size)
    for entry in sizes:
        as_number(name, entry, positive=positive, high=MAX_MAGNITUDE)
    return sizes
