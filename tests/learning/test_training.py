import dataclasses
import hashlib
import io
import json
import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
import scipy.stats
from helpers import LINEAR, make, rollout
from numpy.testing import assert_allclose

import ncs_gym
from ncs_gym import storage, wrappers

pytest.importorskip("sb3_contrib")

import torch

from ncs_gym.evaluation.rollouts import MAX_EPISODES, MAX_SEED, first_episode_seed
from ncs_gym.evaluation.scenario import Scenario
from ncs_gym.learning import training
from ncs_gym.learning.gradient_learner import GradientLearner
from ncs_gym.learning.plan import exclusive

SHORT = "NetworkedPendulumShort-v0"
BRIEF = {"max_episode_steps": 20}
EASY = {"A": 1.0, "B": 1.0, "max_input": 1, "sequence_length": 3, "network": [0.5, 0.5], **BRIEF}


def small(name):
    recipe = ncs_gym.RECIPES[name]
    changes = {
        "ARS": {"n_delta": 8},
        "PPO": {"n_steps": 8, "batch_size": 64},
        "SAC": {"learning_starts": 64, "buffer_size": 1000, "batch_size": 32},
    }[recipe.algorithm]
    return dataclasses.replace(recipe, envs=16, steps=1280, parameters=recipe.parameters | changes)


def weights(folder):
    return next(folder.glob("weights-*.npz")).read_bytes()


def test_ars_learns_to_balance_from_scratch(tmp_path):
    ncs_gym.train("ars", tmp_path, SHORT, steps=8_000_000)
    untrained = ncs_gym.make_policy(tmp_path).training.curve[0]
    result = ncs_gym.evaluate(tmp_path).results[0]
    assert untrained.failure_rate == 1
    assert result.failure_rate < 0.01
    assert result.ratio_to_vci < 1.2


def test_ppo_improves(tmp_path):
    curve = ncs_gym.train("ppo", tmp_path, LINEAR, settings=EASY, steps=40_000).training.curve
    assert curve[-1].cost < 0.5 * curve[0].cost


@pytest.mark.parametrize("name", ["ppo", "ppo-residual", "sac"])
def test_the_exported_actor_acts_as_the_sb3_model(name):
    learner = GradientLearner(small(name), Scenario.of(SHORT), 1000, seed=0)
    learner.learn_until(500, 0, 0, lambda steps: None)
    observations = rollout(make(SHORT)).observations
    expected = wrappers.for_plain_env(learner._model, learner._env).predict(observations)[0]
    assert_allclose(learner.actor().predict(observations)[0], expected, atol=1e-6)


@pytest.mark.parametrize("name", ["ppo", "ars-timed"])
def test_a_new_process_gives_the_same_actions_without_torch(tmp_path, name):
    trained = ncs_gym.train(small(name), tmp_path / "run", LINEAR, settings=EASY)
    episode = rollout(make(LINEAR, **EASY), trained)
    assert episode.actions.any()
    np.save(tmp_path / "observations.npy", episode.observations[:-1])
    code = (
        "import sys, numpy, ncs_gym\npolicy, state = ncs_gym.make_policy('run'), None\n"
        "for row in numpy.load('observations.npy'):\n"
        "    action, state = policy.predict(row, state)\n    print(action.tolist())\n"
        "assert 'torch' not in sys.modules"
    )
    lines = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path).splitlines()
    assert [json.loads(line) for line in lines] == episode.actions.tolist()


@pytest.mark.parametrize("name", ["ppo", "sac", "ars"])
def test_an_interrupted_run_is_usable_and_resumes_to_the_same_end(tmp_path, name):
    def interrupt(done, total):
        if done > total / 2:
            raise KeyboardInterrupt

    arguments = {"recipe": small(name), "env": SHORT, "settings": BRIEF}
    whole = ncs_gym.train(out=tmp_path / "whole", **arguments)
    with pytest.raises(KeyboardInterrupt):
        ncs_gym.train(out=tmp_path / "cut", progress=interrupt, **arguments)
    assert not ncs_gym.make_policy(tmp_path / "cut", make(SHORT)).training.finished
    resumed = ncs_gym.train(out=tmp_path / "cut", resume=True, **arguments)
    assert resumed.training.curve == whole.training.curve
    assert weights(tmp_path / "cut") == weights(tmp_path / "whole")
    assert not list(tmp_path.glob("*/*.pt"))


def test_a_save_that_is_cut_short_leaves_the_policy_before_it(tmp_path, monkeypatch):
    write, manifests = storage.write_atomically, []

    def fail_on_the_third_manifest(path, content):
        if path.name == "policy.json":
            manifests.append(content)
        if len(manifests) == 3:
            raise OSError("no space")
        write(path, content)

    monkeypatch.setattr(storage, "write_atomically", fail_on_the_third_manifest)
    with pytest.raises(OSError, match="no space"):
        ncs_gym.train(small("ars"), tmp_path, SHORT, settings=BRIEF)
    assert len(ncs_gym.make_policy(tmp_path).training.curve) == 2


def test_nothing_is_overwritten(tmp_path):
    arguments = {"recipe": small("ars"), "env": SHORT, "settings": BRIEF}
    ncs_gym.train(out=tmp_path / "run", **arguments)
    before = weights(tmp_path / "run")
    with pytest.raises(ncs_gym.InputError, match="already holds a run"):
        ncs_gym.train(out=tmp_path / "run", **arguments)
    with pytest.raises(ncs_gym.InputError, match="another seed"):
        ncs_gym.train(out=tmp_path / "run", seed=1, resume=True, **arguments)
    with pytest.raises(ncs_gym.InputError, match="holds other files"):
        ncs_gym.train(out=tmp_path, **arguments)
    with (
        exclusive(tmp_path / "run"),
        pytest.raises(ncs_gym.InputError, match="another run is writing"),
    ):
        ncs_gym.train(out=tmp_path / "run", resume=True, **arguments)
    assert weights(tmp_path / "run") == before


def test_training_selection_and_evaluation_share_no_seed():
    last_evaluated = first_episode_seed(MAX_SEED) + MAX_EPISODES
    last_selected = training.FIRST_SELECTION_SEED + training.SELECTION_EPISODES
    assert (
        last_evaluated < training.FIRST_SELECTION_SEED < last_selected < training.TRAINING_SEEDS[0]
    )


def test_a_folder_knows_its_env_or_says_that_it_does_not(tmp_path):
    plant = {"A": np.array([[1.01]]), "B": [[1, 2]], "max_input": 1, **BRIEF}
    ncs_gym.train(small("ppo"), tmp_path / "plain", LINEAR, settings=plant)
    report = ncs_gym.evaluate(tmp_path / "plain", episodes=5)
    assert (report.env, report.settings["B"], report.max_episode_steps) == (LINEAR, [[1, 2]], 20)
    ncs_gym.train(
        small("ars"), tmp_path / "law", SHORT, settings={"network": scipy.stats.poisson(2), **BRIEF}
    )
    with pytest.raises(ncs_gym.InputError, match="pass that env"):
        ncs_gym.evaluate(tmp_path / "law")


def test_the_train_command(cli, tmp_path):
    status, out, _ = cli(
        "train", "--recipe", "ppo", "--out", "run", "--steps", 100, "--json", "--plot", "curve.png"
    )
    assert status == 0
    assert [point["steps"] for point in json.loads(out)["curve"]] == [0, 4096]
    assert (tmp_path / "curve.png").stat().st_size > 10_000
    assert "run" in cli("evaluate", "run", "vci", "--episodes", 5)[1]


def test_the_folder_keeps_the_best_policy_and_not_the_last(tmp_path):
    careful = small("ars-residual")
    reckless = dataclasses.replace(careful, parameters=careful.parameters | {"learning_rate": 5.0})
    ncs_gym.train(reckless, tmp_path, SHORT, settings=BRIEF)
    kept = ncs_gym.make_policy(tmp_path)
    costs = [point.cost for point in kept.training.curve]
    assert min(costs) < 0.9 * costs[-1]
    again = training._selection_point(kept, Scenario.of(SHORT, BRIEF), 0)
    assert again.cost == pytest.approx(min(costs))


class Marker:
    """Unpickling it makes a folder."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def replace_part(folder, role, ending, content):
    digest = hashlib.sha256(content).hexdigest()
    (folder / f"{role}-{digest[:12]}{ending}").write_bytes(content)
    manifest = json.loads((folder / "policy.json").read_text())
    manifest["sha256"][role] = digest
    (folder / "policy.json").write_text(json.dumps(manifest))


def test_no_part_of_a_folder_can_run_code(tmp_path, monkeypatch):
    def interrupt(done, total):
        raise KeyboardInterrupt

    monkeypatch.setenv("TORCH_FORCE_NO_WEIGHTS_ONLY_LOAD", "1")  # the default of older torch
    folder, marker = tmp_path / "run", Marker(tmp_path / "ran")
    arguments = {"recipe": small("ars"), "out": folder, "env": SHORT, "settings": BRIEF}
    with pytest.raises(KeyboardInterrupt):
        ncs_gym.train(progress=interrupt, **arguments)
    checkpoint, archive = io.BytesIO(), io.BytesIO()
    torch.save({"steps": marker}, checkpoint)
    replace_part(folder, "checkpoint", ".pt", checkpoint.getvalue())
    with pytest.raises(pickle.UnpicklingError):
        ncs_gym.train(resume=True, **arguments)
    np.savez(archive, **{"0.layer.weight": np.array([marker])})
    replace_part(folder, "weights", ".npz", archive.getvalue())
    with pytest.raises(ncs_gym.InputError, match="damaged"):
        ncs_gym.make_policy(folder)
    assert not marker.path.exists()
