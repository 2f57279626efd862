"""An LQR made without a network, on MuJoCo over one: python mujoco_over_a_network.py [EPISODES]

Needs the mujoco extra. It draws delays.png.
"""

import sys

import gymnasium as gym
import numpy as np
import scipy.linalg
import scipy.stats
from matplotlib.figure import Figure

import ncs_gym

NAMES = ["repeat", "ol", "vci"]
MEAN_DELAYS = [0, 1, 2, 3, 4, 6]


def lqr_and_model(plant):
    model = ncs_gym.fit_model(plant)
    A, B, R = model.A, model.B, np.eye(1)
    P = scipy.linalg.solve_discrete_are(A, B, np.eye(4), R)
    K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
    return ncs_gym.FunctionPolicy(lambda states: -states @ K.T, batched=True), model


def sweep(plant, feedback, model, episodes, names=NAMES):
    """One report for each mean delay."""
    options = {"feedback": feedback, "model": model}
    for mean in MEAN_DELAYS:
        network = scipy.stats.poisson(mean) if mean else [1.0]
        env = ncs_gym.wrappers.networked(plant, network=network, sequence_length=10)
        yield ncs_gym.evaluate(names, env, episodes, options=options)


if __name__ == "__main__":
    plant = gym.make("InvertedPendulum-v5", max_episode_steps=200)
    feedback, model = lqr_and_model(plant)
    print(model, end="\n\n")
    reports = list(sweep(plant, feedback, model, int(sys.argv[1]) if sys.argv[1:] else 50))
    print(reports[MEAN_DELAYS.index(4)])

    figure = Figure(layout="constrained")
    panel = figure.subplots()
    for name in NAMES:
        returns, errors = np.transpose([(-r[name].mean_cost, r[name].std_error) for r in reports])
        panel.errorbar(MEAN_DELAYS, returns, errors, marker="o", label=name)
    panel.set(xlabel="mean of the Poisson delay (steps)", ylabel="return", title=plant.spec.id)
    panel.legend()
    figure.savefig("delays.png")
