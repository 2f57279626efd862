"""Records a release: PYTHONPATH=CHECKOUT python tests/released/record.py tests/released/COMMIT"""

import contextlib
import json
import os
import pickle
import sys
from pathlib import Path

import calls
import gymnasium as gym
import interface
import packet_models
import runs
import torch

import ncs_gym
from ncs_gym.controllers import CONTROLLERS


def stop_halfway(done, total):
    if done > total / 2:
        raise KeyboardInterrupt


def record_packet_models(folder):
    """Each in the three ways that a user can save one."""
    folder.mkdir()
    for name in packet_models.ENVS:
        model = packet_models.trained(name)
        model.save(folder / f"{name}.zip")
        model.policy.save(folder / f"{name}-policy.pt")
        torch.save(model.policy, folder / f"{name}-module.pt")
        packet_models.score(name, model).save(folder / f"{name}.json")


def main(out):
    out.mkdir()
    os.chdir(out)
    Path("trace.csv").write_text("rtt_ms\n20\n40\n-1\n60\n")
    Path("reports").mkdir()
    for name, spec in list(gym.registry.items()):
        if str(spec.entry_point).startswith("ncs_gym."):
            report = ncs_gym.evaluate(list(CONTROLLERS), name, 3, per_episode=True)
            report.save(f"reports/{name}.json")
    Path("spec.json").write_text(gym.make(runs.ENV, network="B").spec.to_json())
    for folder, name in (("trained", "ppo-residual"), ("trained-timed", "ars-timed")):
        runs.train(name, folder)
        ncs_gym.evaluate(folder, episodes=3, per_episode=True).save(f"{folder}.json")
    for name in ("ars", "ppo", "sac", "packet-ppo"):
        with contextlib.suppress(KeyboardInterrupt):
            runs.train(name, f"half-{name}", progress=stop_halfway)
    runs.benchmark("board", seeds=1)
    Path("calls.json").write_text(json.dumps(calls.scores()) + "\n")
    env = ncs_gym.wrappers.networked(gym.make("CartPole-v1"))
    report = ncs_gym.evaluate("repeat", env, 3, options={"feedback": calls.lean}, per_episode=True)
    report.save("networked.json")
    for kind in ("linear", "neural"):
        calls.fitted(kind).save(f"{kind}.npz")
        calls.sweep(kind, f"{kind}.npz").save(f"sweep-{kind}.json")
    calls.sweep("linear", "linear.npz").save("sweep-linear.csv")
    Path("objects.pickle").write_bytes(pickle.dumps(calls.objects_to_pickle(Path())))
    calls.with_setpoints().save("setpoints.json")
    Path("analyses.json").write_text(json.dumps(calls.analyses()) + "\n")
    for name in ("packet-ppo", "ars-residual"):
        folder = f"tracking-{name}"
        runs.train_on(name, folder, packet_models.EVERY_FEATURE | {"when_empty": "default"})
        ncs_gym.evaluate(folder, episodes=3, per_episode=True).save(f"{folder}.json")
    record_packet_models(Path("packet-ppo"))
    entries = sorted(interface.describe(Path()).items())
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in entries)
    Path("interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
