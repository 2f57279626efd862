"""A user's linear plant and its keywords."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ncs_gym.checks import Array, InputError, Settings, as_array, as_flag, as_integer, as_number
from ncs_gym.loop.sensor import make_sensor
from ncs_gym.loop.task import Task
from ncs_gym.networks.settings import NetworkLike, make_network
from ncs_gym.plants.lti import LinearSystem, state_space, timebase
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
    A: ArrayLike | None = None,
    B: ArrayLike | None = None,
    system: LinearSystem | None = None,
    continuous: bool = False,
    dt: float | None = None,
    Q: ArrayLike = 1.0,
    R: ArrayLike = 1.0,
    noise_cov: ArrayLike = 1e-4,
    initial_state: ArrayLike = 1.0,
    initial_spread: ArrayLike = 0.0,
    state_limit: ArrayLike = NO_STATE_LIMIT,
    crash_cost: float = 10_000.0,
    network: NetworkLike = "A",
    sequence_length: int = 11,
    max_input: ArrayLike = 100.0,
    default_input: ArrayLike = 0.0,
    warm_start: bool = False,
    acknowledge: bool = False,
    when_empty: str = "default",
    sensor_network: NetworkLike | None = None,
    C: ArrayLike | None = None,
    sensor_noise_std: ArrayLike = 0.0,
) -> Task:
    """The task of `NetworkedLinear-v0`. `LinearEnv` explains the keywords."""
    continuous = as_flag("continuous", continuous)
    dt = None if dt is None else as_number("dt", dt, positive=True)
    if system is not None:
        if A is not None or B is not None or continuous:
            raise InputError("give either system, or A and B (with continuous), but not both")
        A, B, continuous, dt, C = _read_system(system, dt, C)
    elif A is None and B is None:  # a double integrator
        A = [[0, 1], [0, 0]]
        B = [0, 1]
        continuous = True
        dt = dt or 0.1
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
        sensor=make_sensor(A, network=sensor_network, C=C, noise_std=sensor_noise_std, dt=dt),
        has_dt=dt is not None,
    )


def _as_pair(A: ArrayLike | None, B: ArrayLike | None) -> tuple[Array, Array]:
    """As matrices (n, n) and (n, m). For one input, B may be a vector or a row."""
    if A is None or B is None:
        raise InputError("give both A and B")
    A = np.atleast_2d(as_array("A", A))
    B = as_array("B", B)
    n = as_integer("the number of states", len(A), 1, MAX_STATES)
    A = as_array("A", A, (n, n))
    if B.ndim < 2 or B.shape == (1, n):
        B = B.reshape(-1, 1)
    B = as_array("B", B, (n, None))
    as_integer("the number of inputs", B.shape[1], 1, MAX_INPUTS)
    return A, B


class _PlantKeywords(NamedTuple):
    """The keywords of `linear_task` that a `system` stands for."""

    A: ArrayLike
    B: ArrayLike
    continuous: bool
    dt: float | None
    C: ArrayLike | None


def _read_system(system: LinearSystem, dt: float | None, C: ArrayLike | None) -> _PlantKeywords:
    """Unless `C` is given, a transfer function shows its output, and a state space its state."""
    if hasattr(system, "A") and hasattr(system, "B") and hasattr(system, "dt"):
        A, B = system.A, system.B
        D = getattr(system, "D", 0)
    else:
        A, B, output_matrix, D = state_space(system)
        if D.shape != (1, 1):
            raise InputError("give a plant with several inputs or outputs in state-space form")
        if C is None:
            C = output_matrix
    if np.any(D):
        cause = "the system's input reaches its output directly (D ≠ 0), and the env measures C·x"
        if C is not None:
            raise InputError(f"{cause}: add the lag of the actuator or the sensor to the model")
        warnings.warn(f"{cause}. Its C and D are ignored, and the state is observed", stacklevel=2)
    continuous, dt = timebase(system, dt)
    return _PlantKeywords(A=A, B=B, continuous=continuous, dt=dt, C=C)


def with_other_plant(settings: Settings, changes: Settings) -> dict[str, Any]:
    """The `changes`, and what else it takes where they give the plant in its other form."""
    if changes.get("system") is not None:
        return {"A": None, "B": None, "continuous": False, **changes}
    changes_matrices = changes.keys() & {"A", "B", "continuous"}
    if settings.get("system") is None or not changes_matrices:
        return dict(changes)
    plant = _read_system(settings["system"], settings.get("dt"), settings.get("C"))
    return {**plant._asdict(), "system": None, **changes}
