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
from ncs_gym.loop.sensor import Sensor
from ncs_gym.networks.link import Packets
from ncs_gym.networks.models import Network, transparent_network
from ncs_gym.networks.settings import is_measured, with_trace_read
from ncs_gym.plants.balance import Units, balanced_units
from ncs_gym.plants.plant import (
    MAX_MAGNITUDE,
    NoLqrError,
    Plant,
    check_stabilisable,
    feedback_plan,
    lqr,
)
from ncs_gym.traces import Trace

EPISODE_STEPS = 150
MAX_EPISODE_STEPS = 1_000_000
MAX_SEQUENCE_LENGTH = 128
MAX_PACKET_NUMBERS = 256
NO_STATE_LIMIT = 1e6
"""The default for a user's own plant."""

Origin: TypeAlias = tuple[Callable[..., "Task"], dict[str, Any]]
"""The builder that made a task, and the keywords that it was given."""


@dataclass(eq=False, init=False)
class Task:
    """x(k+1) = plant(x(k), u(k)) + w(k), at a cost of dt·(xᵀQx + uᵀRu) a step."""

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
        self.max_input = _as_sizes("max_input", max_input, m, positive=True)
        self.default_input = as_vector("default_input", default_input, m)
        self.warm_start = as_flag("warm_start", warm_start)
        self.acknowledge = as_flag("acknowledge", acknowledge)
        self.pole_length = pole_length
        self.origin = origin
        self.when_empty = when_empty
        self.sensor = sensor
        self.has_dt = has_dt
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
        if (np.abs(self.default_input) > self.max_input).any():
            raise InputError(f"default_input must lie within the limit ±{self.max_input.tolist()}")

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

    @property
    def observation_size(self) -> int:
        size = self.outputs + self.pending_size
        if self.acknowledge:
            size += 1  # the actuator's age
        if self.sensor is not None:
            size += 1  # the measurement's age
        return size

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
        return self.default_input / self.max_input

    def first_actions(self, steps: int) -> Array:
        """What acts while no packet has come, as a gain on [x(0), 1]: (steps·m, n + 1).

        That is the default input or, with a warm start, the noise-free LQR plan; in action units.
        """
        actions = np.zeros((steps * self.inputs, self.states + 1))
        if self.warm_start:
            B = self.plant.B * self.max_input
            K = self.lqr_gain / self.max_input[:, None]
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
        """The keywords that name a measured network, each with its `Trace` in place of the path."""
        return {name: value for name, value in self.settings.items() if is_measured(value)}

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

    @property
    def without_network(self) -> "Task":
        """The plant alone: it shows its state, and takes one input a step."""
        return dataclasses.replace(
            self.without_sensor,
            network=transparent_network(),
            sequence_length=1,
            acknowledge=False,
            warm_start=False,
        )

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
