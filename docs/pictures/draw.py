"""Draws the docs' pictures: python docs/pictures/draw.py [FOLDER]"""

import subprocess
import sys
from pathlib import Path

import ncs_gym
from ncs_gym import plots

HERE = Path(__file__).resolve().parent
out = Path(sys.argv[1]) if len(sys.argv) > 1 else HERE

lossy = {"network": {"delays": "A", "loss": 0.3}, "max_episode_steps": 80}
ncs_gym.show("vci", out / "episode.gif", seed=4, settings=lossy)
ncs_gym.show(["vci", "ol", "cs"], out / "example.png")
trained = ncs_gym.make_policy(HERE.parents[1] / "baselines/trained/NetworkedPendulumShort-v0/ars")
reports = {
    "paper": ncs_gym.reproduce(),
    "lengths": ncs_gym.analyze(["vci", "ol"], settings={"network": "B"}),
    "curve": trained.training,
}
for name, report in reports.items():
    plots.save(plots.figure_of(report), out / f"{name}.png")
for example in ("action_chunks", "cruise_control"):
    script = HERE.parents[1] / f"examples/{example}.py"
    subprocess.run([sys.executable, script], cwd=out, check=True)
