"""A user's own nonlinear plant and its keywords."""

import dataclasses
import inspect
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ncs_gym.checks import Array, InputError, as_array, as_flag, as_integer, as_number, as_vector
from ncs_gym.loop.linear_task import linear_task
from ncs_gym.loop.task import Task
from ncs_gym.plants.dynamics import Dynamics, Function, as_function, fitting_sizes
from ncs_gym.plants.lti import timebase
from ncs_gym.plants.nonlinear_plant import NonlinearPlant
from ncs_gym.plants.plant import MAX_INPUTS, MAX_STATES

_LINEAR = inspect.signature(linear_task).parameters
_BY_STATE = ("initial_state", "initial_spread", "state_limit", "Q", "noise_cov")
_BY_INPUT = ("max_input", "default_input", "R")


def upright_rod(x: Array, u: Array) -> list[Array]:
    """The default plant: a pendulum of 1 m, with its angle from upright, driven at its pivot."""
    return [x[1], 9.81 * np.sin(x[0]) + u[0]]


def nonlinear_task(
    *,
    dynamics: Any = None,
    system: Any = None,
    operating_point: Any = None,
    continuous: bool = False,
    dt: float | None = None,
    **shared: Any,
) -> Task:
    """The task of `NetworkedNonlinear-v0`. `NonlinearEnv` explains the keywords."""
    continuous = as_flag("continuous", continuous)
    dt = None if dt is None else as_number("dt", dt, positive=True)
    x0, u0 = _as_point(operating_point)
    n = _size([x0, *map(shared.get, _BY_STATE)])
    m = _size([u0, *map(shared.get, _BY_INPUT)])
    if system is not None:
        if dynamics is not None or continuous:
            raise InputError("give either system, or dynamics (with continuous), but not both")
        if not all(hasattr(system, name) for name in ("dynamics", "updfcn", "nstates")):
            raise InputError(
                "system must be a control.nlsys. For a linear one, use NetworkedLinear-v0"
            )
        (continuous, dt), n, m = timebase(system, dt), system.nstates or n, system.ninputs or m
        function: Function = _NlsysCall(system, False)
        batched: Function = _NlsysCall(system, True)
    else:
        if dynamics is None:
            dynamics, continuous, dt = upright_rod, True, dt or 0.02
        function = batched = as_function(dynamics)
    if continuous and dt is None:
        raise InputError("a continuous plant needs dt, the length of a step in seconds")
    n, m = fitting_sizes(function, n, m)
    as_integer("the number of states", n, 1, MAX_STATES)
    as_integer("the number of inputs", m, 1, MAX_INPUTS)

    def given(name: str, size: int) -> Array:
        return np.abs(as_vector(name, shared.get(name, _LINEAR[name].default), size))

    point = np.append(
        as_vector("operating_point's x0", x0, n), as_vector("operating_point's u0", u0, m)
    )
    reach = np.append(given("initial_state", n) + given("initial_spread", n), given("max_input", m))
    sizes = _typical_sizes(np.abs(point), reach)
    probes = point[:, None] + sizes[:, None] * np.random.default_rng(0).uniform(
        -1, 1, (n + m, n + m + 5)
    )
    samples = (np.split(column, [n]) for column in [point, *probes.T])
    if system is not None and any(_depends_on_time(system, x, u, dt or 1) for x, u in samples):
        raise InputError(
            "system depends on the time t, or is random, and the plant must do neither: give "
            "disturbances as noise_cov"
        )
    checked = Dynamics.checked(function, batched, probes[:n], probes[n:], strict=system is None)
    plant = NonlinearPlant(checked, point, n, sizes, dt if continuous else None)
    try:
        return dataclasses.replace(linear_task(A=plant.A, B=plant.B, dt=dt, **shared), plant=plant)
    except InputError as error:
        raise InputError(str(error).replace("(A, B)", "the linearisation (A, B)")) from None


_own = inspect.signature(nonlinear_task).parameters
nonlinear_task.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
    [own for name, own in {**_own, **_LINEAR}.items() if name not in ("A", "B", "shared")]
)


def with_other_dynamics(settings: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """The `changes`, and what else it takes where they give the plant in its other form."""
    if changes.get("system") is not None:
        return {"dynamics": None, "continuous": False, **changes}
    if changes.get("dynamics") is None or settings.get("system") is None:
        return dict(changes)
    continuous, dt = timebase(settings["system"], settings.get("dt"))
    return {"system": None, "continuous": continuous, "dt": dt, **changes}


@dataclasses.dataclass(frozen=True)
class _NlsysCall:
    system: Any
    batched: bool

    def __call__(self, x: Array, u: Array) -> Any:
        if self.batched:  # `dynamics` would flatten a batch
            return self.system.updfcn(0.0, x, u, self.system.params)
        return self.system.dynamics(0.0, x, u)


def _depends_on_time(system: Any, x: Array, u: Array, dt: float) -> bool:
    try:
        with np.errstate(all="ignore"):
            first, *later = (system.dynamics(step * dt, x, u) for step in (0, 1, 7, 53, 997, 10**5))
    except (ArithmeticError, ValueError):  # (x, u) is outside its domain
        return False
    return not all(np.array_equal(first, other, equal_nan=True) for other in later)


def _as_point(point: Any) -> tuple[Any, Any]:
    if point is None:
        return 0.0, 0.0
    if hasattr(point, "states") and hasattr(point, "inputs"):  # python-control's OperatingPoint
        return point.states, point.inputs
    if not isinstance(point, list | tuple) or len(point) != 2:
        raise InputError("operating_point must be a pair (x0, u0), of the states and the inputs")
    return point[0], point[1]


def _size(values: Iterable[Any]) -> int | None:
    """From the first value that has an entry for each."""
    shapes = (as_array("a keyword", value).shape for value in values if value is not None)
    return next((max(shape) for shape in shapes if shape), None)


def _typical_sizes(point: Array, reach: Array) -> Array:
    """Scales for differences and tolerances: the smaller of the two, where they are not 0."""
    both = np.array([point, reach])
    smaller = np.where(both > 0, both, np.inf).min(axis=0)
    return np.maximum(np.where(np.isfinite(smaller), smaller, 1.0), 0.01 * point)
