"""Does my PID survive my network? python pid_on_a_ping_log.py [LOG] (ping.log is made up)"""

import sys
from pathlib import Path

import control
import gymnasium as gym

import ncs_gym

log = sys.argv[1] if sys.argv[1:] else Path(__file__).with_name("ping.log")
motor = control.tf([1000], [1, 1, 0])  # from the input to the angle
pid = control.tf([0.04, 1, 4], [0.005, 1, 0])  # with a filtered derivative

plant = {"system": motor, "dt": 0.005, "initial_state": [1, 0], "Q": [1, 0], "R": 0.01}
links = {"network": {"trace": log}, "sensor_network": {"trace": log}}
env = gym.make("NetworkedLinear-v0", **plant, **links, sequence_length=1, when_empty="hold")

print(ncs_gym.analyze({"pid": pid}, env))
ncs_gym.show({"pid": pid}, "pid.png", env)
