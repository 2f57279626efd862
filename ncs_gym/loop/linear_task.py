"""A user's linear plant and its keywords."""

import inspect
from collections.abc import Callable, Collection
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ncs_gym.checks import (
    Array,
    DefaultFloat,
    InputError,
    Settings,
    as_array,
    as_flag,
    as_integer,
    as_number,
    is_default,
)
from ncs_gym.loop.schedule import ScheduleLike
from ncs_gym.loop.sensor import make_sensor
from ncs_gym.loop.signals import with_signals
from ncs_gym.loop.system_plant import is_transfer_function, keywords_for, outputs_of
from ncs_gym.loop.task import Task
from ncs_gym.loop.task_parts import NO_STATE_LIMIT
from ncs_gym.loop.variation import RangesLike, read_variation
from ncs_gym.networks.settings import NetworkLike, make_network
from ncs_gym.plants.lti import LinearSystem
from ncs_gym.plants.plant import (
    MAX_INPUTS,
    MAX_STATES,
    LinearPlant,
    Plant,
    unreached_pole,
    zero_order_hold,
)

_Builder: TypeAlias = Callable[..., Task]

_DEFAULT_Q = DefaultFloat(1.0)
_DEFAULT_STATE_LIMIT = DefaultFloat(NO_STATE_LIMIT)
_GROWING = 1 + 1e-9  # a pole beyond this size


def linear_task(
    *,
    A: ArrayLike | None = None,
    B: ArrayLike | None = None,
    system: LinearSystem | Plant | None = None,
    continuous: bool = False,
    dt: float | None = None,
    Q: ArrayLike = _DEFAULT_Q,
    R: ArrayLike = 1.0,
    noise_cov: ArrayLike = 1e-4,
    initial_state: ArrayLike = 1.0,
    initial_spread: ArrayLike = 0.0,
    state_limit: ArrayLike = _DEFAULT_STATE_LIMIT,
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
    setpoints: ScheduleLike | None = None,
    tracked: ArrayLike | None = None,
    loads: ScheduleLike | None = None,
    vary: RangesLike | None = None,
    min_input: ArrayLike | None = None,
) -> Task:
    """The task of `NetworkedLinear-v0`. `LinearEnv` explains the keywords.

    The other builders pass their ready `Plant` as the `system`.
    """
    continuous = as_flag("continuous", continuous)
    dt = None if dt is None else as_number("dt", dt, positive=True)
    if system is not None and (A is not None or B is not None or continuous):
        raise InputError("give either system, or A and B (with continuous), but not both")
    if isinstance(system, Plant):
        plant = system
    elif system is not None:
        chosen = {"dt": dt, "C": C, "Q": Q, "state_limit": state_limit}
        chosen = {name: value for name, value in chosen.items() if not is_default(value)}
        implied = keywords_for(system, chosen)
        dt = implied["dt"]
        C = implied.get("C", C)
        Q = implied.get("Q", Q)
        state_limit = implied.get("state_limit", state_limit)
        plant = _linear_plant(implied["A"], implied["B"], implied["continuous"], dt)
        if C is None:
            plant.system_outputs = outputs_of(system)
        if setpoints is not None and tracked is None and is_transfer_function(system):
            tracked = C
    elif A is None and B is None:  # a double integrator
        dt = dt or 0.1
        plant = _linear_plant([[0, 1], [0, 0]], [0, 1], continuous=True, dt=dt)
    else:
        plant = _linear_plant(A, B, continuous, dt)
    task = Task(
        plant=plant,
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
        sensor=make_sensor(plant.A, network=sensor_network, C=C, noise_std=sensor_noise_std, dt=dt),
        has_dt=dt is not None,
        min_input=min_input,
        variation=read_variation(vary),
    )
    return with_signals(task, setpoints=setpoints, tracked=tracked, loads=loads)


def with_shared_keywords(but: Collection[str]) -> Callable[[_Builder], _Builder]:
    """Spells out the keywords that a builder passes on to `linear_task` as `**shared`.

    An env reads its keywords from its builder's signature.
    """

    def decorate(builder: _Builder) -> _Builder:
        keywords = dict(inspect.signature(builder).parameters)
        del keywords["shared"]
        for name, keyword in inspect.signature(linear_task).parameters.items():
            if name not in but:
                keywords.setdefault(name, keyword)
        signature = inspect.Signature(list(keywords.values()))
        builder.__signature__ = signature  # type: ignore[attr-defined]
        return builder

    return decorate


def _linear_plant(
    A: ArrayLike | None, B: ArrayLike | None, continuous: bool, dt: float | None
) -> LinearPlant:
    A, B = _as_pair(A, B)
    if continuous:
        if dt is None:
            raise InputError("a continuous plant needs dt, the length of a step in seconds")
        A, B = _as_pair(*zero_order_hold(A, B, dt))
    # A mode that merely stays, such as a constant load, may suit a user's own controller.
    pole = unreached_pole(A, B, at_least=_GROWING)
    if pole is not None:
        raise InputError(
            f"(A, B) is not stabilisable: no input reaches the growing mode with eigenvalue "
            f"{pole:.4g}. Check B, or leave that mode out of the model"
        )
    return LinearPlant(A, B)


def _as_pair(A: ArrayLike | None, B: ArrayLike | None) -> tuple[Array, Array]:
    """A and B as matrices (n, n) and (n, m). For one input, B may be a vector or a row."""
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


def with_other_plant(settings: Settings, changes: Settings) -> dict[str, Any]:
    """The `changes` to `settings`, completed if they switch between `system` and A and B."""
    if changes.get("system") is not None:
        return {"A": None, "B": None, "continuous": False, **changes}
    changes_matrices = changes.keys() & {"A", "B", "continuous"}
    if settings.get("system") is None or not changes_matrices:
        return dict(changes)
    return {**keywords_for(settings["system"], settings), "system": None, **changes}
