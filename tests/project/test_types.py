"""mypy passes a user's right calls, and finds each wrong one."""

import subprocess
import sys

import pytest
from helpers import ROOT

SCRIPT = """
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO

import ncs_gym
from ncs_gym.wrappers import networked, residual

env = gym.make("NetworkedPendulum-v0")
vec_env = ncs_gym.make_sb3_env("NetworkedPendulum-v0", 4)
model = PPO("MlpPolicy", vec_env)
mixed: dict[str, ncs_gym.PolicyLike] = {"a": model, "b": "vci", "c": Path("run")}
ncs_gym.evaluate(mixed, vec_env)["a"].mean_cost + 1
ncs_gym.evaluate(["vci", torch.nn.Linear(59, 11), lambda x: x[:11]], lambda: residual(env))
ncs_gym.evaluate("vci", gym.make_vec("NetworkedPendulum-v0", 2), settings={"network": "B"})
ncs_gym.analyze({"gain": np.zeros((11, 59)), "vci": "vci"}, env)
ncs_gym.sweep("CartPole-v1", model, [2, "60ms", [0.5, 0.5], Path("ping.log")]).save("sweep.csv")
ncs_gym.sweep("CartPole-v1", model, model=ncs_gym.fit_model("CartPole-v1"))
ncs_gym.Sweep.load("sweep.json").undelayed
networked(env, {"delays": "A", "loss": 0.1}, default_input=lambda x: x[:1]).reset(seed=0)
residual(gym.make_vec("NetworkedPendulum-v0", 2)).num_envs
ncs_gym.differentiable_costs(torch.nn.Linear(59, 11)).mean()

ncs_gym.evaluate(5)  # wrong
ncs_gym.evaluate(env, "vci")  # wrong
ncs_gym.evaluate("vci", 1000)  # wrong
ncs_gym.evaluate("vci", model)  # wrong
ncs_gym.evaluate("vci", settings="network=B")  # wrong
ncs_gym.evaluate("vci")["vci"].mean_costs  # wrong
ncs_gym.analyze(None)  # wrong
ncs_gym.sweep(model, "CartPole-v1")  # wrong
ncs_gym.sweep("CartPole-v1", model, [0.06])  # wrong
ncs_gym.show("vci", env)  # wrong
ncs_gym.train("apg", "run", 3)  # wrong
ncs_gym.fit_model(env, network=None)  # wrong
ncs_gym.analyze_network("ping.log", 0.01)  # wrong
ncs_gym.make_policy(["vci", "ol"], env)  # wrong
networked("CartPole-v1")  # wrong
networked(env, 0.06)  # wrong
networked(env, when_empty="zero")  # wrong
residual("NetworkedPendulum-v0")  # wrong
"""


@pytest.mark.slow
def test_mypy_finds_the_wrong_calls_and_no_others(tmp_path):
    pytest.importorskip("mypy")
    pytest.importorskip("stable_baselines3")
    script = tmp_path / "script.py"
    script.write_text(SCRIPT)
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", script]
    output = subprocess.run(command, cwd=ROOT, capture_output=True, encoding="utf-8").stdout
    errors = [line.partition("script.py:")[2] for line in output.splitlines() if "error:" in line]
    found = {int(error.partition(":")[0]) for error in errors}
    lines = enumerate(SCRIPT.splitlines(), start=1)
    assert found == {number for number, line in lines if line.endswith("# wrong")}, output
