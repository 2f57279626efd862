"""Your own plant: two coupled, unstable rotors with a motor each, over a lossy link."""

import gymnasium as gym

import ncs_gym

env = gym.make(
    "NetworkedLinear-v0",
    A=[[0, 1, 0, 0], [4, 0, 1, 0], [0, 0, 0, 1], [1, 0, 2, 0]],
    B=[[0, 0], [1, 0], [0, 0], [0, 1]],
    continuous=True,
    dt=0.05,
    Q=[10, 1, 10, 1],
    R=0.1,
    noise_cov=[1e-4, 0, 1e-4, 0],
    initial_state=[0.3, 0, -0.2, 0],
    network={"delays": [0, 0.5, 0.3, 0.2], "loss": 0.2},
    sequence_length=6,
)
print(ncs_gym.analyze(["vci", "ol"], env), end="\n\n")
print(ncs_gym.evaluate(["vci", "ol", "optimal"], env))
