"""A user's own linear plant and its keywords."""

from typing import Any

import numpy as np

from ncs_gym.checks import Array, InputError, as_array, as_flag, as_integer, as_number
from ncs_gym.system.network_settings import make_network
from ncs_gym.system.plant import LinearPlant, check_stabilisable, zero_order_hold
from ncs_gym.system.sensor import make_sensor
from ncs_gym.system.task import MAX_STATES, Task

MAX_INPUTS = 16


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
    state_limit: Any = 1e6,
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
        A, B, continuous, dt = _read_system(system, dt)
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
    )


def _as_pair(A: Any, B: Any) -> tuple[Array, Array]:
    if A is None or B is None:
        raise InputError("give both A and B")
    A, B = np.atleast_2d(as_array("A", A)), as_array("B", B)
    n = as_integer("the number of states", len(A), 1, MAX_STATES)
    A = as_array("A", A, (n, n))
    B = as_array("B", B.reshape(-1, 1) if B.ndim < 2 else B, (n, None))
    as_integer("the number of inputs", B.shape[1], 1, MAX_INPUTS)
    return A, B


def _read_system(system: Any, dt: float | None) -> tuple[Any, Any, bool, float | None]:
    if not all(hasattr(system, name) for name in ("A", "B", "dt")):
        raise InputError(
            "system must be a python-control or SciPy state-space system: "
            "convert it with control.ss(system) or system.to_ss()"
        )
    # Both libraries write True for 'discrete, period not given'; continuous is 0 or None.
    if system.dt is True or not system.dt:
        return system.A, system.B, not system.dt, dt
    if dt is not None and not np.isclose(dt, system.dt, atol=0):
        raise InputError(f"dt={dt:g}, but the system is sampled at {system.dt:g}: leave dt out")
    return system.A, system.B, False, float(system.dt)
