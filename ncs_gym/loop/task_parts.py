"""The four parts of a task: its plant, its links, its cost and its start.

Each part holds its own fields, checks them, and derives what follows from them. A `Task` inherits
all four, so that every field has one name.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ncs_gym.checks import (
    Array,
    InputError,
    as_flag,
    as_integer,
    as_number,
    as_psd_matrix,
    as_vector,
)
from ncs_gym.loop.schedule import Schedule, Tracking
from ncs_gym.loop.sensor import Sensor
from ncs_gym.loop.variation import Variation
from ncs_gym.networks.models import Network
from ncs_gym.networks.packets import MAX_SEQUENCE_LENGTH, Packets
from ncs_gym.plants.balance import Units, balanced_units
from ncs_gym.plants.plant import MAX_MAGNITUDE, NoLqrError, Plant, check_stabilisable, lqr

MAX_PACKET_NUMBERS = 256
NO_STATE_LIMIT = 1e6
"""The default `state_limit` of a user's own plant."""


@dataclass(frozen=True, eq=False, kw_only=True)
class PlantPart:
    """The plant, x(k+1) = plant(x(k), u(k) + load(k)) + w(k). It is nominal under `variation`."""

    plant: Plant
    dt: float
    noise_cov: Array
    has_dt: bool = True
    """False for a discrete plant that was given without a `dt`, which is then 1."""
    loads: Schedule | None = None
    variation: Variation | None = None
    pole_length: float | None = None
    """The pole's length if the plant is a cart-pendulum, which is then drawn as such."""

    def _check_plant(self) -> None:
        self._set("noise_cov", as_psd_matrix("noise_cov", self.noise_cov, self.states))

    def _set(self, name: str, value: object) -> None:
        """Set a frozen field. Only the code that makes a task may call this."""
        object.__setattr__(self, name, value)

    @property
    def states(self) -> int:
        return int(self.plant.B.shape[0])

    @property
    def inputs(self) -> int:
        return int(self.plant.B.shape[1])

    @property
    def seconds(self) -> float | None:
        """The length of a step, if it is known."""
        return self.dt if self.has_dt else None


@dataclass(frozen=True, eq=False, kw_only=True)
class LinksPart(PlantPart):
    """The link to the actuator with the actuator's limits, and the sensor with its link."""

    network: Network
    sequence_length: int
    max_input: Array
    min_input: Array | None = None
    """The input's lower limit. None stands for −max_input."""
    default_input: Array = field(default_factory=lambda: np.array(0.0))
    when_empty: str = "default"
    acknowledge: bool = False
    sensor: Sensor | None = None
    packets: Packets = field(init=False)

    def _check_links(self) -> None:
        m = self.inputs
        length = as_integer("sequence_length", self.sequence_length, 1, self.longest_sequence)
        self._set("sequence_length", length)
        if self.min_input is None:
            self._set("max_input", _as_sizes("max_input", self.max_input, m, positive=True))
        else:  # max_input may then be 0, as for a cooler
            self._set("max_input", as_vector("max_input", self.max_input, m))
            self._set("min_input", as_vector("min_input", self.min_input, m))
        self._set("default_input", as_vector("default_input", self.default_input, m))
        self._set("acknowledge", as_flag("acknowledge", self.acknowledge))
        self._set("packets", Packets.of(length, self.when_empty, self.network))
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

    @property
    def outputs(self) -> int:
        return self.states if self.sensor is None else len(self.sensor.C)

    @property
    def output_matrix(self) -> Array:
        return np.eye(self.states) if self.sensor is None else self.sensor.C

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

    @property
    def default_action(self) -> Array:
        return self.default_input / self.input_unit

    def limited(self, actions: Array) -> Array:
        """The actions, which are columns of whole entries, clipped to the limits."""
        if self.min_input is None:  # NumPy clips faster to plain numbers
            return actions.clip(-1, 1)
        low, high = self.action_range
        by_entry = actions.reshape(len(actions) // self.inputs, self.inputs, actions.shape[1])
        return by_entry.clip(low[:, None], high[:, None]).reshape(actions.shape)

    @property
    def longest_sequence(self) -> int:
        """The largest `sequence_length` that the plant's number of inputs allows."""
        return min(MAX_SEQUENCE_LENGTH, MAX_PACKET_NUMBERS // self.inputs)

    @property
    def packet_size(self) -> int:
        return self.sequence_length * self.inputs

    @property
    def pending_size(self) -> int:
        """The length of η, the inputs already sent that may still act."""
        S, reach, _ = self.packets
        return self.inputs * (S * (S - 1) // 2 + reach - S)

    @property
    def stored_numbers(self) -> int:
        """How many numbers the links keep of one episode."""
        measurements = self.sensor.packets.reach * self.outputs if self.sensor else 0
        return self.packets.reach * self.packet_size + measurements

    @property
    def augmented_size(self) -> int:
        """The length of ψ = [x, η]."""
        return self.states + self.pending_size


@dataclass(frozen=True, eq=False, kw_only=True)
class CostPart(PlantPart):
    """A step costs dt·(xᵀQx + uᵀRu), where with `tracking` x and u count from their target.

    A state beyond its limit ends the episode, for `crash_cost`.
    """

    Q: Array
    R: Array
    state_limit: Array
    crash_cost: float
    tracking: Tracking | None = None

    def _check_cost(self) -> None:
        n, m = self.plant.B.shape
        self._set("Q", as_psd_matrix("Q", self.Q, n))
        self._set("R", as_psd_matrix("R", self.R, m, definite=True))
        self._set("state_limit", _as_sizes("state_limit", self.state_limit, n, positive=True))
        self._set("crash_cost", as_number("crash_cost", self.crash_cost))

    @property
    def setpoint_size(self) -> int:
        return 0 if self.tracking is None else len(self.tracking.matrix)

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

    @cached_property
    def units(self) -> Units:
        return balanced_units(self.plant.A, self.plant.B, self.Q, self.R)

    @property
    def has_default_state_limit(self) -> bool:
        """Whether `state_limit` is the default, exempting a transfer function's hidden states."""
        is_default = self.state_limit == NO_STATE_LIMIT
        return bool(is_default.any() and (is_default | (self.state_limit == MAX_MAGNITUDE)).all())


@dataclass(frozen=True, eq=False, kw_only=True)
class StartPart(PlantPart):
    """x(0) is uniform within initial_state ± initial_spread."""

    initial_state: Array
    initial_spread: Array = field(default_factory=lambda: np.array(0.0))
    warm_start: bool = False
    """Whether the buffer starts with the noise-free LQR plan."""

    def _check_start(self) -> None:
        state = as_vector("initial_state", self.initial_state, self.states)
        spread = _as_sizes("initial_spread", self.initial_spread, self.states, positive=False)
        self.check_start("initial_state ± initial_spread", abs(state) + spread)
        self._set("initial_state", state)
        self._set("initial_spread", spread)
        self._set("warm_start", as_flag("warm_start", self.warm_start))

    def check_start(self, name: str, state: Array) -> None:
        if np.abs(state).max() > MAX_MAGNITUDE:
            raise InputError(f"{name} must be at most {MAX_MAGNITUDE:g} in size")

    @property
    def initial_cov(self) -> Array:
        return np.diag(self.initial_spread**2 / 3)


def _as_sizes(name: str, value: ArrayLike, size: int, *, positive: bool) -> Array:
    """A vector whose entries are not negative, and at most MAX_MAGNITUDE."""
    sizes = as_vector(name, value, size)
    for entry in sizes:
        as_number(name, entry, positive=positive, high=MAX_MAGNITUDE)
    return sizes
