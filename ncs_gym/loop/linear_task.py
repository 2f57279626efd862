"""A user's own linear plant and its keywords."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ncs_gym.checks import Array, InputError, as_array, as_flag, as_integer, as_number
from ncs_gym.loop.sensor import make_sensor
from ncs_gym.loop.task import Task
from ncs_gym.networks.settings import make_network
from ncs_gym.plants.lti import state_space, timebase
from ncs_gym.plants.plant import (
    MAX_INPUTS,
    MAX_STATES,
    LinearPlant,
    check_stabilisable,
    zero_order_hold,
)

NO_STATE_LIMIT = 1e6


def linear_task(
    *,
    A: Any = None,
    B: Any = None,
    system: Any = None,
    continuous: bool = False,
    dt: float | None = None,
    Q: Any = 1.0,
    R: Any = 1.0,
    noise_cov: Any = 1e-4,
    initial_state: Any = 1.0,
    initial_spread: Any = 0.0,
    state_limit: Any = NO_STATE_LIMIT,
    crash_cost: float = 10_000.0,
    network: Any = "A",
    sequence_length: int = 11,
    max_input: Any = 100.0,
    default_input: Any = 0.0,
    warm_start: bool = False,
    acknowledge: bool = False,
    when_empty: str = "default",
    sensor_network: Any = None,
    C: Any = None,
    sensor_noise_std: Any = 0.0,
) -> Task:
    """The task of `NetworkedLinear-v0`. `LinearEnv` explains the keywords."""
    continuous = as_flag("continuous", continuous)
    dt = None if dt is None else as_number("dt", dt, positive=True)
    if system is not None:
        if A is not None or B is not None or continuous:
            raise InputError("give either system, or A and B (with continuous), but not both")
        A, B, continuous, dt, C = _read_system(system, dt, C)
    elif A is None and B is None:
        A, B, continuous, dt = [[0, 1], [0, 0]], [0, 1], True, dt or 0.1  # a double integrator
    A, B = _as_pair(A, B)
    if continuous:
        if dt is None:
            raise InputError("a continuous plant needs dt, the length of a step in seconds")
        A, B = _as_pair(*zero_order_hold(A, B, dt))
    check_stabilisable(A, B)
    return Task(
        plant=LinearPlant(A, B),
        network=make_network(network, dt),
        dt=dt or 1.0,
        Q=Q,
        R=R,
        noise_cov=noise_cov,
        initial_state=initial_state,
        initial_spread=initial_spread,
        state_limit=state_limit,
        crash_cost=crash_cost,
        sequence_length=sequence_length,
        max_input=max_input,
        default_input=default_input,
        warm_start=warm_start,
        acknowledge=acknowledge,
        when_empty=when_empty,
        sensor=make_sensor(A, sensor_network, C, sensor_noise_std, dt),
        has_dt=dt is not None,
    )


def _as_pair(A: Any, B: Any) -> tuple[Array, Array]:
    if A is None or B is None:
        raise InputError("give both A and B")
    A, B = np.atleast_2d(as_array("A", A)), as_array("B", B)
    n = as_integer("the number of states", len(A), 1, MAX_STATES)
    A = as_array("A", A, (n, n))
    B = as_array("B", B.reshape(-1, 1) if B.ndim < 2 or B.shape == (1, n) else B, (n, None))
    as_integer("the number of inputs", B.shape[1], 1, MAX_INPUTS)
    return A, B


def _read_system(system: Any, dt: float | None, C: Any) -> tuple[Any, Any, bool, float | None, Any]:
    """A, B, whether they are continuous, dt, and the outputs to measure."""
    if is_state_space := all(hasattr(system, name) for name in ("A", "B", "dt")):
        A, B, own, D = system.A, system.B, getattr(system, "C", None), getattr(system, "D", 0)
    else:
        A, B, own, D = state_space(system)
        if D.shape != (1, 1):
            raise InputError("give a plant with several inputs or outputs in state-space form")
    C = own if C is None and not is_state_space else C
    if np.any(D):
        cause = "the system's input reaches its output directly (D ≠ 0), and the env measures C·x"
        if C is not None:
            raise InputError(f"{cause}: add the lag of the actuator or the sensor to the model")
        warnings.warn(f"{cause}. Its C and D are ignored, and the state is observed", stacklevel=2)
    return A, B, *timebase(system, dt), C


def with_other_plant(settings: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """The `changes`, and what else it takes where they give the plant in its other form."""
    if changes.get("system") is not None:
        return {"A": None, "B": None, "continuous": False, **changes}
    if settings.get("system") is None or not changes.keys() & {"A", "B", "continuous"}:
        return dict(changes)
    parts = _read_system(settings["system"], settings.get("dt"), settings.get("C"))
    return {
        **dict(zip(("A", "B", "continuous", "dt", "C"), parts, strict=True)),
        "system": None,
        **changes,
    }
