"""A user's nonlinear plant and its keywords."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from ncs_gym.checks import (
    Array,
    InputError,
    Settings,
    as_array,
    as_flag,
    as_integer,
    as_number,
    as_vector,
)
from ncs_gym.loop.linear_task import linear_task, with_shared_keywords
from ncs_gym.loop.task import Task
from ncs_gym.plants.dynamics import Dynamics, Function, as_function, fitting_sizes
from ncs_gym.plants.lti import timebase
from ncs_gym.plants.nonlinear_plant import NonlinearPlant
from ncs_gym.plants.plant import MAX_INPUTS, MAX_STATES, SystemOutputs

_LINEAR_KEYWORDS = inspect.signature(linear_task).parameters
# The keywords that may have an entry for each state, or for each input.
_BY_STATE = ("initial_state", "initial_spread", "state_limit", "Q", "noise_cov")
_BY_INPUT = ("max_input", "min_input", "default_input", "R")
_PROBED_STEPS = (0, 1, 7, 53, 997, 10**5)  # at which a system must give the same values


class NonlinearSystem(Protocol):
    """A `control.nlsys`."""

    dt: float | bool | None
    nstates: int | None
    ninputs: int | None
    params: dict[str, Any]
    updfcn: Callable[[float, Array, Array, dict[str, Any]], ArrayLike]

    @property
    def noutputs(self) -> int | None: ...

    def dynamics(self, t: float, x: Array, u: Array, /) -> Array: ...

    def output(self, t: float, x: Array, u: Array, /) -> Array: ...


class OperatingPoint(Protocol):
    """What `control.find_operating_point` gives."""

    states: Array
    inputs: Array


def upright_rod(x: Array, u: Array) -> list[Array]:
    """The default plant: a pendulum of 1 m, with its angle from upright, driven at its pivot."""
    return [x[1], 9.81 * np.sin(x[0]) + u[0]]


@with_shared_keywords(but=["A", "B"])
def nonlinear_task(
    *,
    dynamics: Function | str | None = None,
    system: NonlinearSystem | None = None,
    operating_point: Sequence[ArrayLike] | OperatingPoint | None = None,
    continuous: bool = False,
    dt: float | None = None,
    **shared: Any,
) -> Task:
    """The task of `NetworkedNonlinear-v0`. `NonlinearEnv` explains the keywords.

    The `shared` ones are those of `linear_task`, which builds the task around the linearisation.
    """
    continuous = as_flag("continuous", continuous)
    dt = None if dt is None else as_number("dt", dt, positive=True)
    x0, u0 = _as_point(operating_point)
    n = _first_size([x0] + [shared.get(name) for name in _BY_STATE])
    m = _first_size([u0] + [shared.get(name) for name in _BY_INPUT])

    function: Function
    batched: Function
    if system is not None:
        if dynamics is not None or continuous:
            raise InputError("give either system, or dynamics (with continuous), but not both")
        _check_is_nlsys(system)
        continuous, dt = timebase(system, dt)
        n = system.nstates or n
        m = system.ninputs or m
        function = _NlsysCall(system, batched=False)
        batched = _NlsysCall(system, batched=True)
    else:
        if dynamics is None:
            dynamics = upright_rod
            continuous = True
            dt = dt or 0.02
        function = as_function(dynamics)
        batched = function
    if continuous and dt is None:
        raise InputError("a continuous plant needs dt, the length of a step in seconds")

    n, m = fitting_sizes(function, n, m)
    as_integer("the number of states", n, 1, MAX_STATES)
    as_integer("the number of inputs", m, 1, MAX_INPUTS)
    x0 = as_vector("operating_point's x0", x0, n)
    u0 = as_vector("operating_point's u0", u0, m)
    point = np.append(x0, u0)
    sizes = _typical_sizes(np.abs(point), _largest_deviations(shared, n, m))

    probes = _probes_around(point, sizes)
    if system is not None:
        _check_time_invariant(system, [point, *probes.T], states=n, dt=dt or 1)
    checked = Dynamics.checked(
        function, batched, states=probes[:n], inputs=probes[n:], strict=system is None
    )
    plant = NonlinearPlant(checked, point, states=n, sizes=sizes, dt=dt if continuous else None)
    if system is not None and shared.get("C") is None:
        plant.system_outputs = _outputs_of(system, point, probes, states=n)
    return linear_task(system=plant, dt=dt, **shared)


def with_other_dynamics(settings: Settings, changes: Settings) -> dict[str, Any]:
    """The `changes` to `settings`, completed if they switch between `system` and `dynamics`."""
    if changes.get("system") is not None:
        return {"dynamics": None, "continuous": False, **changes}
    if changes.get("dynamics") is None or settings.get("system") is None:
        return dict(changes)
    continuous, dt = timebase(settings["system"], settings.get("dt"))
    return {"system": None, "continuous": continuous, "dt": dt, **changes}


def _as_point(point: Sequence[ArrayLike] | OperatingPoint | None) -> tuple[ArrayLike, ArrayLike]:
    if point is None:
        return 0.0, 0.0
    if hasattr(point, "states") and hasattr(point, "inputs"):
        return point.states, point.inputs
    if not isinstance(point, list | tuple) or len(point) != 2:
        raise InputError("operating_point must be a pair (x0, u0), of the states and the inputs")
    x0, u0 = point
    return x0, u0


def _first_size(values: Iterable[ArrayLike | None]) -> int | None:
    """The length of the first value that is a vector or a matrix."""
    for value in values:
        if value is None:
            continue
        shape = as_array("a keyword", value).shape
        if shape:
            return max(shape)
    return None


def _largest_deviations(shared: Settings, n: int, m: int) -> Array:
    """How far each state may start from the operating point, and then each input may go."""

    def magnitudes(name: str, size: int) -> Array:
        value = shared.get(name, _LINEAR_KEYWORDS[name].default)
        return np.abs(as_vector(name, value, size))

    start = magnitudes("initial_state", n) + magnitudes("initial_spread", n)
    largest_input = magnitudes("max_input", m)
    if shared.get("min_input") is not None:
        largest_input = np.maximum(largest_input, magnitudes("min_input", m))
    return np.append(start, largest_input)


def _typical_sizes(point: Array, deviations: Array) -> Array:
    """Scales for differences and tolerances: the least of `point` and `deviations` that is not 0.

    Where both are 0 the scale is 1, and no scale is below 1% of the point.
    """
    both = np.array([point, deviations])
    smaller = np.where(both > 0, both, np.inf).min(axis=0)
    sizes = np.where(np.isfinite(smaller), smaller, 1.0)
    return np.maximum(sizes, 0.01 * point)


def _probes_around(point: Array, sizes: Array) -> Array:
    """Columns [x, u] on which to try the function. They are the same every time."""
    count = len(point) + 5
    spread = np.random.default_rng(0).uniform(-1, 1, (len(point), count))
    return point[:, None] + sizes[:, None] * spread


@dataclasses.dataclass(frozen=True)
class _NlsysCall:
    """A `control.nlsys` as a function f(x, u)."""

    system: NonlinearSystem
    batched: bool

    def __call__(self, x: Array, u: Array) -> ArrayLike:
        if self.batched:  # `dynamics` would flatten a batch
            return self.system.updfcn(0.0, x, u, self.system.params)
        return self.system.dynamics(0.0, x, u)


def _outputs_of(system: NonlinearSystem, point: Array, probes: Array, states: int) -> SystemOutputs:
    """The system's outputs, with a matrix C if at all `probes` they change linearly with x."""

    def output(column: Array) -> Array:
        return np.ravel(system.output(0.0, column[:states], column[states:]))

    try:
        with np.errstate(all="ignore"):
            changes = np.array([output(probe) - output(point) for probe in probes.T])
        deviations = (probes.T - point)[:, :states]
        units = np.abs(deviations).max(axis=0)
        transposed, *_ = np.linalg.lstsq(deviations / units, changes, rcond=None)
    except Exception:  # the env itself never calls the output function, which may fail off range
        return SystemOutputs(system.noutputs or 0, C=None)
    misses = np.abs(deviations / units @ transposed - changes)
    is_linear = (misses <= 1e-9 * np.abs(changes).max(axis=0)).all()
    return SystemOutputs(changes.shape[1], C=transposed.T / units if is_linear else None)


def _check_is_nlsys(system: object) -> None:
    if not all(hasattr(system, name) for name in ("dynamics", "updfcn", "nstates")):
        raise InputError("system must be a control.nlsys. For a linear one, use NetworkedLinear-v0")


def _check_time_invariant(
    system: NonlinearSystem, points: Iterable[Array], *, states: int, dt: float
) -> None:
    for point in points:
        x, u = np.split(point, [states])
        try:
            with np.errstate(all="ignore"):
                values = [system.dynamics(step * dt, x, u) for step in _PROBED_STEPS]
        except (ArithmeticError, ValueError):  # (x, u) is outside its domain
            continue
        if not all(np.array_equal(values[0], later, equal_nan=True) for later in values[1:]):
            raise InputError(
                "system depends on the time t, or is random, and the plant must do neither: give "
                "disturbances as noise_cov"
            )
