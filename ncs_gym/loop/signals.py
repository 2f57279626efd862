"""The keywords `setpoints`, `tracked` and `loads`."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from ncs_gym.checks import Array, InputError
from ncs_gym.loop.schedule import Schedule, ScheduleLike, Tracking
from ncs_gym.loop.sensor import as_outputs
from ncs_gym.loop.task import Task
from ncs_gym.plants.plant import LinearPlant
from ncs_gym.plants.steady_state import SteadyStates

_AT_THE_LIMIT = 1e-7  # of the input's unit: so little beyond a limit is rounding


def with_signals(
    task: Task,
    *,
    setpoints: ScheduleLike | None,
    tracked: ArrayLike | None,
    loads: ScheduleLike | None,
) -> Task:
    if loads is not None:
        task = task.changed(loads=Schedule.read("loads", loads, task.inputs))
    if setpoints is None and tracked is None:
        return task
    if task.warm_start:
        raise InputError("warm_start plans for no set-point: leave it out")
    if tracked is None:
        matrix = np.eye(task.states)[: task.inputs]
        _warn_of_other_outputs(task, matrix)
    else:
        matrix = as_outputs("tracked", tracked, task.states)
    if not matrix.any(axis=1).all():
        raise InputError("tracked has a row of zeros, which no set-point can move: leave it out")
    steady_states = SteadyStates(task.plant, matrix, Q=task.Q, R=task.R, limits=task.input_range)
    schedule = Schedule.read("setpoints", [] if setpoints is None else setpoints, len(matrix))
    targets = with_steady_states(schedule, task, steady_states)
    return task.changed(tracking=Tracking(matrix, steady_states, targets))


def _warn_of_other_outputs(task: Task, default: Array) -> None:
    of_system = task.plant.system_outputs.C if task.plant.system_outputs else None
    outputs = task.sensor.C if task.sensor else of_system
    if outputs is not None and outputs.shape == default.shape and not np.allclose(outputs, default):
        warnings.warn(
            "setpoints are for the first state for each input, and this plant's outputs are "
            f"others. To track those, pass tracked={outputs.tolist()}",
            stacklevel=2,
        )


def with_steady_states(setpoints: Schedule, task: Task, steady_states: SteadyStates) -> Schedule:
    """The set-points as a schedule of [r, xᵣ, uᵣ]. One that the plant cannot rest at is refused."""
    points = steady_states.of(setpoints.values)
    for step, setpoint, point in zip(
        setpoints.steps, setpoints.values.T[1:], points.T[1:], strict=True
    ):
        obstacle = _obstacle(task, *np.split(point, [task.states]))
        if obstacle:
            raise InputError(f"the set-point {_listed(setpoint)} at step {step} {obstacle}")
    return Schedule(setpoints.steps, np.vstack([setpoints.values, points]))


def _obstacle(task: Task, state: Array, inputs: Array) -> str | None:
    if np.isnan(state).any():
        if not isinstance(task.plant, LinearPlant):
            return (
                "has no steady state that a search from the operating point finds. Choose other "
                "tracked outputs, or an operating_point nearer to it"
            )
        return (
            "has no steady state: no constant input holds the tracked outputs there while all "
            "states rest. Track at most one output for each input, and no rate of another state"
        )
    low, high = task.input_range
    slack = _AT_THE_LIMIT * task.input_unit
    if (inputs < low - slack).any() or (inputs > high + slack).any():
        return (
            f"needs the steady input {_listed(inputs)}, and the input's limits are {_listed(low)} "
            f"and {_listed(high)}: widen them, or choose a nearer set-point"
        )
    if (np.abs(state) > task.state_limit).any():
        return (
            f"has the steady state {_listed(state)}, where the episode would end as a crash: "
            "choose a nearer set-point, or raise the plant's state_limit if it has that keyword"
        )
    return None


def _listed(values: Array) -> str:
    text = ", ".join(f"{value:.6g}" for value in values)
    return text if len(values) == 1 else f"[{text}]"
