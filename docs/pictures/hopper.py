"""Films a Hopper agent under delay, alone and helped: python docs/pictures/hopper.py

It needs the sb3 and mujoco extras and a minute or two. Without a screen, set MUJOCO_GL=osmesa.
"""

import runpy
from pathlib import Path

import gymnasium as gym

import ncs_gym

HERE = Path(__file__).resolve().parent
DELAY = 9

agent = runpy.run_path(str(HERE.parents[1] / "baselines/agents.py"))["load"]("Hopper-v5")
model = ncs_gym.fit_model(gym.make("Hopper-v5"), agent, kind="neural", steps="auto", network=DELAY)
# The film goes on after a fall, so that both halves keep moving.
filmed = {"render_mode": "rgb_array", "camera_name": "track", "width": 280, "height": 280}
env = ncs_gym.wrappers.networked(
    gym.make("Hopper-v5", max_episode_steps=300, terminate_when_unhealthy=False, **filmed), DELAY
)
policies = {
    "alone": ncs_gym.make_policy("repeat", env, feedback=agent),
    "with prediction": ncs_gym.make_policy("pc", env, feedback=agent, model=model),
}
ncs_gym.show(policies, HERE / "hopper.gif", env, seed=0)
env.close()
