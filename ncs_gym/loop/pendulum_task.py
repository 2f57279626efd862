"""The paper's task and its keywords."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ncs_gym.checks import as_flag, as_number
from ncs_gym.loop.schedule import ScheduleLike
from ncs_gym.loop.sensor import make_sensor
from ncs_gym.loop.signals import with_signals
from ncs_gym.loop.task import Task
from ncs_gym.loop.variation import RangesLike, read_variation
from ncs_gym.networks.settings import NetworkLike, make_network
from ncs_gym.plants.cart_pendulum import CartPendulum
from ncs_gym.plants.plant import MAX_MAGNITUDE
from ncs_gym.plants.varied import Pendulums

_STATE_LIMIT = (2.4, MAX_MAGNITUDE, math.pi / 2, MAX_MAGNITUDE)  # of [x, ẋ, φ, φ̇]


def pendulum_task(
    *,
    network: NetworkLike = "A",
    sequence_length: int = 11,
    noise_std: float = 0.006,
    initial_state: ArrayLike = (0.0, 0.2, 0.2, 0.0),
    initial_spread: ArrayLike = 0.0,
    max_force: float = 20.0,
    default_input: ArrayLike = 0.0,
    warm_start: bool = False,
    acknowledge: bool = False,
    nonlinear: bool = False,
    Q: ArrayLike = (5000.0, 0.0, 100.0, 0.0),
    R: ArrayLike = 100.0,
    crash_cost: float = 10_000.0,
    dt: float = 0.01,
    cart_mass: float = 0.5,
    pole_mass: float = 0.2,
    friction: float = 0.1,
    pole_length: float = 0.3,
    pole_inertia: float = 0.006,
    gravity: float = 9.8,
    when_empty: str = "default",
    sensor_network: NetworkLike | None = None,
    C: ArrayLike | None = None,
    sensor_noise_std: ArrayLike = 0.0,
    setpoints: ScheduleLike | None = None,
    tracked: ArrayLike | None = None,
    loads: ScheduleLike | None = None,
    vary: RangesLike | None = None,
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
    plant = pendulum.sampled(dt, nonlinear)
    variance = as_number("noise_std", noise_std, high=1e3) ** 2
    task = Task(
        plant=plant,
        network=make_network(network, dt),
        dt=dt,
        Q=Q,
        R=R,
        noise_cov=np.diag([variance, 0.0, variance, 0.0]),
        initial_state=initial_state,
        initial_spread=initial_spread,
        state_limit=np.array(_STATE_LIMIT),
        crash_cost=crash_cost,
        sequence_length=sequence_length,
        max_input=np.array([as_number("max_force", max_force, positive=True, high=MAX_MAGNITUDE)]),
        default_input=default_input,
        warm_start=warm_start,
        acknowledge=acknowledge,
        when_empty=when_empty,
        sensor=make_sensor(plant.A, network=sensor_network, C=C, noise_std=sensor_noise_std, dt=dt),
        pole_length=pendulum.pole_length,
        variation=read_variation(vary, Pendulums(pendulum, dt, nonlinear)),
    )
    return with_signals(task, setpoints=setpoints, tracked=tracked, loads=loads)
