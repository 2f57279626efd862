"""A cruise control over a ping log: python cruise_control.py [LOG] (mobile.log is made up)"""

import sys
from pathlib import Path

import control
import gymnasium as gym

import ncs_gym

log = sys.argv[1] if sys.argv[1:] else Path(__file__).with_name("mobile.log")
car = control.tf([1], [1200, 60])  # from the force in N to the speed in m/s
pi = control.tf([1500, 600], [1, 0])

env = gym.make(
    "NetworkedLinear-v0",
    system=car,
    dt=0.1,
    max_episode_steps=300,
    initial_state=0,
    noise_cov=1e-6,
    R=1e-7,
    setpoints=[(10, 2.0)],  # 2 m/s faster, after a second
    loads=[(170, -600)],  # a hill of 5%
    min_input=-1000,
    max_input=2500,
    network={"trace": log},
    sensor_network={"trace": log},
    sequence_length=1,
    when_empty="hold",
)
policies = {"pi": pi, "vci": "vci"}
print(ncs_gym.evaluate(policies, env, episodes=10))
ncs_gym.show(policies, "cruise.png", env)
