"""A chunk policy under growing inference latency: python action_chunks.py [EPISODES]

It draws chunks.png and timeline.png, and needs the plot extra.
"""

import sys

import gymnasium as gym
import numpy as np

import ncs_gym
from ncs_gym.plots import figure_of, save

CHUNK = 16


def swing(observations, torques, gravity=10.0):
    """A step of Pendulum-v1."""
    cosine, sine, speed = observations.T
    speed = np.clip(speed + 0.05 * (1.5 * gravity * sine + 3 * torques[:, 0]), -8, 8)
    angle = np.arctan2(sine, cosine) + 0.05 * speed
    return np.column_stack([np.cos(angle), np.sin(angle), speed])


def plan(observations):
    """Swings up and balances. Like a learned policy, it foresees the motion only roughly."""
    torques = []
    for _ in range(CHUNK):
        cosine, sine, speed = observations.T
        energy = speed**2 / 2 + 15 * (cosine - 1)
        torque = np.where(cosine > 0.85, -10 * sine - 2 * speed, -energy * np.sign(speed))
        torques.append(torque.clip(-2, 2)[:, None])
        observations = swing(observations, torques[-1], gravity=9.5)
    return np.stack(torques, axis=1)


policy = ncs_gym.FunctionPolicy(plan, batched=True)
ways = {
    "blocking": {"request_at": 0, "stamped": False},
    "replaced": {"send_every": 4},
    "blended": {"send_every": 4, "blend": 0.7},
}
episodes = int(sys.argv[1]) if sys.argv[1:] else 50
report = ncs_gym.sweep("Pendulum-v1", policy, [0, 2, 4, 6], episodes, model=swing, ways=ways)
print(report)
save(figure_of(report), "chunks.png")

latency = {"delays": [0, 0, 0.3, 0.4, 0.3], "loss": 0.1}
env = ncs_gym.wrappers.networked(gym.make("Pendulum-v1"), latency, CHUNK, request_at=3)
ncs_gym.show("repeat", "timeline.png", env, seed=1, options={"feedback": policy})
