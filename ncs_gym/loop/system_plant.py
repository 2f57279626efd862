"""Turns a python-control or SciPy system into the keywords of `linear_task`."""

import warnings
from typing import Any

import numpy as np

from ncs_gym.checks import Array, InputError, Settings, as_array
from ncs_gym.loop.task_parts import NO_STATE_LIMIT
from ncs_gym.plants.lti import LinearSystem, timebase, transfer_function_plant
from ncs_gym.plants.plant import MAX_MAGNITUDE, SystemOutputs, zero_order_hold
from ncs_gym.plants.realisation import StateSpace

_PROBED_STEPS = 100
_DIRECT_TERM = "the system's input reaches its output directly (D ≠ 0), and the env measures C·x"


def is_transfer_function(system: object) -> bool:
    """Whether `system` is a transfer function. Any other is a state space, in the user's states."""
    return system is not None and not all(hasattr(system, name) for name in ("A", "B", "dt"))


def keywords_for(system: Any, settings: Settings) -> dict[str, Any]:
    """The system's A, B, `continuous` and `dt`, and defaults for others that `settings` lacks.

    A transfer function shows its outputs, and a state space its state.
    """
    defaults: dict[str, Any] = {}
    if is_transfer_function(system):
        A, B, C, D = plant = transfer_function_plant(system)
        continuous, dt = timebase(system, settings.get("dt"))
        defaults = {"C": C, **_defaults_for_outputs(plant, dt if continuous else None)}
    else:
        A = system.A
        B = system.B
        D = np.asarray(getattr(system, "D", 0))
        continuous, dt = timebase(system, settings.get("dt"))
    defaults = {name: value for name, value in defaults.items() if settings.get(name) is None}
    if np.any(D):
        if "C" in defaults or settings.get("C") is not None:
            raise InputError(
                f"{_DIRECT_TERM}: add the lag of the actuator or the sensor to the model"
            )
        warnings.warn(
            f"{_DIRECT_TERM}. Its C and D are ignored, and the state is observed", stacklevel=2
        )
    return {"A": A, "B": B, "continuous": continuous, "dt": dt, **defaults}


def outputs_of(system: LinearSystem) -> SystemOutputs | None:
    """The outputs of a state-space system, or None if it has no C."""
    if getattr(system, "C", None) is None:
        return None
    C = np.atleast_2d(as_array("the system's C", getattr(system, "C", None)))
    has_direct_term = np.any(getattr(system, "D", 0))
    return SystemOutputs(len(C), None if has_direct_term else C)


def _defaults_for_outputs(plant: StateSpace, period: float | None) -> dict[str, Array]:
    """A `state_limit` and Q under which the hidden states, our choice, neither crash nor cost.

    But a released env's reward must not change. So a single output's derivatives keep their
    weight, unless they are so large that no episode could run.
    """
    is_output = plant.C.any(axis=0)
    defaults = {"state_limit": np.where(is_output, NO_STATE_LIMIT, MAX_MAGNITUDE)}
    n = len(plant.A)
    in_derivatives = plant.D.size == 1 and np.array_equal(plant.A[:-1], np.eye(n, k=1)[:-1])
    if not in_derivatives or _dwarfs_its_output(plant, period):
        defaults["Q"] = is_output.astype(float)
    return defaults


def _dwarfs_its_output(plant: StateSpace, period: float | None) -> bool:
    """Whether a start of 1 or a step of 1 makes a hidden state a million times the output."""
    A, B = (plant.A, plant.B) if period is None else zero_order_hold(plant.A, plant.B, period)
    from_start = np.ones(len(A))
    from_step = np.zeros(len(A))
    peaks = from_start
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(_PROBED_STEPS):
            from_start = A @ from_start
            from_step = A @ from_step + B[:, 0]
            peaks = np.fmax(peaks, np.fmax(np.abs(from_start), np.abs(from_step)))
        return bool(len(A) and peaks.max() > NO_STATE_LIMIT * peaks[0])
