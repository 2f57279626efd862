"""Draws the docs' pictures: python docs/pictures/draw.py [FOLDER]"""

import sys
from pathlib import Path

import gymnasium as gym
from PIL import Image

import ncs_gym
from ncs_gym import plots

HERE = Path(__file__).parent
out = Path(sys.argv[1]) if len(sys.argv) > 1 else HERE

env = gym.make(
    "NetworkedPendulum-v0", network={"delays": "A", "loss": 0.3}, render_mode="rgb_array"
)
policy = ncs_gym.make_policy("vci", env)
observation, _ = env.reset(seed=4)
for _ in range(14):
    observation, *_ = env.step(policy.predict(observation)[0])
Image.fromarray(env.render()).save(out / "frame.png")

ncs_gym.show(["vci", "ol", "cs"], out / "example.png")
trained = ncs_gym.make_policy(HERE.parents[1] / "baselines/trained/NetworkedPendulumShort-v0/ars")
reports = {
    "paper": ncs_gym.reproduce(),
    "lengths": ncs_gym.analyze(["vci", "ol"], settings={"network": "B"}),
    "curve": trained.training,
}
for name, report in reports.items():
    plots.save(plots.figure_of(report), out / f"{name}.png")
