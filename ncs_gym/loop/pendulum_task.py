"""The paper's task and its keywords."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ncs_gym.checks import as_flag, as_number
from ncs_gym.loop.linear_task import linear_task, with_shared_keywords
from ncs_gym.loop.task import Task
from ncs_gym.loop.variation import RangesLike, read_variation
from ncs_gym.plants.cart_pendulum import CartPendulum
from ncs_gym.plants.plant import MAX_MAGNITUDE
from ncs_gym.plants.varied import Pendulums

_STATE_LIMIT = (2.4, MAX_MAGNITUDE, math.pi / 2, MAX_MAGNITUDE)  # of [x, ẋ, φ, φ̇]
_FIXED = ["A", "B", "system", "continuous", "noise_cov", "state_limit", "max_input", "min_input"]


@with_shared_keywords(but=_FIXED)
def pendulum_task(
    *,
    noise_std: float = 0.006,
    initial_state: ArrayLike = (0.0, 0.2, 0.2, 0.0),
    max_force: float = 20.0,
    nonlinear: bool = False,
    Q: ArrayLike = (5000.0, 0.0, 100.0, 0.0),
    R: ArrayLike = 100.0,
    dt: float = 0.01,
    cart_mass: float = 0.5,
    pole_mass: float = 0.2,
    friction: float = 0.1,
    pole_length: float = 0.3,
    pole_inertia: float = 0.006,
    gravity: float = 9.8,
    vary: RangesLike | None = None,
    **shared: Any,
) -> Task:
    """The task of `NetworkedPendulum-v0`. `PendulumEnv` explains the keywords."""
    dt = as_number("dt", dt, positive=True, high=1)
    physics = {
        "cart_mass": cart_mass,
        "pole_mass": pole_mass,
        "friction": friction,
        "pole_length": pole_length,
        "pole_inertia": pole_inertia,
        "gravity": gravity,
    }
    for name, value in physics.items():
        physics[name] = as_number(name, value, positive=name in CartPendulum.POSITIVE)
    pendulum = CartPendulum(**physics)
    nonlinear = as_flag("nonlinear", nonlinear)
    variance = as_number("noise_std", noise_std, high=1e3) ** 2
    task = linear_task(
        system=pendulum.sampled(dt, nonlinear),
        dt=dt,
        Q=Q,
        R=R,
        noise_cov=np.diag([variance, 0.0, variance, 0.0]),
        initial_state=initial_state,
        state_limit=_STATE_LIMIT,
        max_input=as_number("max_force", max_force, positive=True, high=MAX_MAGNITUDE),
        **shared,
    )
    variation = read_variation(vary, Pendulums(pendulum, dt, nonlinear))
    return task.changed(pole_length=pendulum.pole_length, variation=variation)
