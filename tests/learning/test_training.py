import dataclasses
import hashlib
import io
import json
import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.stats
from helpers import LINEAR, REMOTE, make, rollout
from numpy.testing import assert_allclose

import ncs_gym
from ncs_gym import storage, wrappers

pytest.importorskip("sb3_contrib")

import torch
from stable_baselines3.common.torch_layers import FlattenExtractor

from ncs_gym.envs import seeds
from ncs_gym.envs.seeds import MAX_SEED, first_episode_seed
from ncs_gym.evaluation.rollouts import MAX_EPISODES
from ncs_gym.learning.ppo_sac_learner import PpoSacLearner
from ncs_gym.learning.run import SELECTION_EPISODES, exclusive, selection_point
from ncs_gym.user_envs.scenario import Scenario

SHORT = "NetworkedPendulumShort-v0"
BRIEF = {"max_episode_steps": 20}
EASY = {"A": 1.0, "B": 1.0, "max_input": 1, "sequence_length": 3, "network": [0.5, 0.5], **BRIEF}


def small(name):
    recipe = ncs_gym.RECIPES[name]
    changes = {
        "APG": {},
        "ARS": {"n_delta": 8},
        "PacketPPO": {"n_steps": 4, "batch_size": 32},
        "PPO": {"n_steps": 8, "batch_size": 64},
        "SAC": {"learning_starts": 64, "buffer_size": 1000, "batch_size": 32},
    }[recipe.algorithm]
    return dataclasses.replace(recipe, envs=16, steps=1280, parameters=recipe.parameters | changes)


def weights(folder):
    return next(folder.glob("weights-*.npz")).read_bytes()


@pytest.mark.slow
def test_ars_learns_to_balance_from_scratch(tmp_path):
    ncs_gym.train("ars", tmp_path, SHORT, steps=8_000_000)
    untrained = ncs_gym.make_policy(tmp_path).training.curve[0]
    result = ncs_gym.evaluate(tmp_path).results[0]
    assert untrained.failure_rate == 1
    assert result.failure_rate < 0.01
    assert result.ratio_to_vci < 1.2


@pytest.mark.slow
def test_ppo_improves(tmp_path):
    curve = ncs_gym.train("ppo", tmp_path, LINEAR, settings=EASY, steps=40_000).training.curve
    assert curve[-1].cost < 0.5 * curve[0].cost


@pytest.mark.parametrize("name", ["ppo", "ppo-residual", "sac"])
def test_the_exported_actor_acts_as_the_sb3_model(name):
    learner = PpoSacLearner(small(name), Scenario.of(SHORT), 1000, seed=0)
    learner.learn_until(500, 0, 0, lambda steps: None)
    observations = rollout(make(SHORT)).observations
    expected = wrappers.for_plain_env(learner._model, learner._env).predict(observations)[0]
    assert_allclose(learner.actor().predict(observations)[0], expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ppo", "ars-timed", "apg", "packet-ppo"])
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


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ppo", "sac", "ars", "apg", "packet-ppo"])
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
    last_selected = seeds.FIRST_SELECTION_SEED + SELECTION_EPISODES
    assert last_evaluated < seeds.FIRST_SELECTION_SEED < last_selected < seeds.TRAINING_SEEDS[0]


@pytest.mark.slow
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
    again = selection_point(kept, Scenario.of(SHORT, BRIEF), 0)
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
    with pytest.raises(ncs_gym.InputError, match="damaged"):
        ncs_gym.train(resume=True, **arguments)
    np.savez(archive, **{"0.layer.weight": np.array([marker])})
    replace_part(folder, "weights", ".npz", archive.getvalue())
    with pytest.raises(ncs_gym.InputError, match="damaged"):
        ncs_gym.make_policy(folder)
    assert not marker.path.exists()


def with_parameters(name, **more):
    return dataclasses.replace(small(name), parameters=small(name).parameters | more)


def test_a_squashed_gsde_policy_is_exported_as_it_acts():
    recipe = with_parameters("ppo", use_sde=True, policy_kwargs={"squash_output": True})
    learner = PpoSacLearner(recipe, Scenario.of(SHORT), 1000, seed=0)
    learner._model.policy.action_net.weight.data *= 200
    observations = rollout(make(SHORT)).observations
    expected = wrappers.for_plain_env(learner._model, learner._env).predict(observations)[0]
    assert np.abs(expected).max() > 0.3
    assert_allclose(learner.actor().predict(observations)[0], expected, atol=1e-5)
    learner._model.policy.action_net.register_forward_hook(lambda *call: 2 * call[-1])
    with pytest.raises(ncs_gym.InputError, match="differ from the model's"):
        learner.actor()


class Doubling(FlattenExtractor):
    def forward(self, observations):
        return 2 * observations


@pytest.mark.parametrize(
    ("recipe", "message"),
    [
        (with_parameters("ppo", policy_kwargs={"features_extractor_class": Doubling}), "Doubling"),
        (with_parameters("sac", policy_kwargs={"activation_fn": torch.nn.ELU}), "ELU"),
        (with_parameters("ars", policy_kwargs={"with_bias": True}), "policy_kwargs"),
        (with_parameters("ppo", no_such_keyword=1), "no_such_keyword"),
    ],
)
def test_what_cannot_be_exported_is_refused_before_training(tmp_path, recipe, message):
    with pytest.raises(ncs_gym.InputError, match=message):
        ncs_gym.train(recipe, tmp_path / "run", SHORT, settings=BRIEF)
    assert not list(tmp_path.iterdir())


def halfway(done, total):
    if done > total / 2:
        raise KeyboardInterrupt


def stopped(recipe, out, **settings):
    with pytest.raises(KeyboardInterrupt):
        ncs_gym.train(recipe, out, SHORT, settings=BRIEF | settings, progress=halfway)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ppo", "ars"])
def test_a_schedule_runs_once_over_the_whole_run_and_resumes(tmp_path, name):
    asked = []
    stopped(with_parameters(name, learning_rate=lambda left: 1e-3 * left), tmp_path)
    with pytest.raises(ncs_gym.InputError, match="another recipe"):
        other = with_parameters(name, learning_rate=lambda left: 2e-3 * left)
        ncs_gym.train(other, tmp_path, SHORT, settings=BRIEF, resume=True)
    same = with_parameters(name, learning_rate=lambda left: asked.append(left) or 1e-3 * left)
    started = []
    ncs_gym.train(
        same,
        tmp_path,
        SHORT,
        settings=BRIEF,
        resume=True,
        progress=lambda *_: started or started.append(len(asked)),
    )
    later = asked[started[0] :]
    assert later == sorted(later, reverse=True)
    assert later[0] < 0.5


@pytest.mark.slow
def test_tensorboard_gets_the_curve_and_the_algorithms_own_figures(tmp_path):
    reader = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    logged = with_parameters("ppo", tensorboard_log=str(tmp_path / "by-recipe"))
    for root, recipe, more in (
        ("by-recipe", logged, {}),
        ("by-call", small("ppo"), {"tensorboard": tmp_path / "by-call"}),
    ):
        settings = {"max_episode_steps": 4}
        run = ncs_gym.train(recipe, tmp_path / f"{root}-run", SHORT, settings=settings, **more)
        log = reader.EventAccumulator(str(tmp_path / root / SHORT / "ppo/seed-0")).Reload()
        logged_costs = [event.value for event in log.Scalars("selection/cost")]
        assert_allclose(logged_costs, [point.cost for point in run.training.curve], rtol=1e-6)
        assert {"rollout/ep_rew_mean", "train/value_loss"} <= set(log.Tags()["scalars"])


def as_format_1(folder):
    manifest = json.loads((folder / "policy.json").read_text())
    del manifest["trace_sha256"], manifest["sha256"]["traces"]
    next(folder.glob("traces-*")).unlink()
    (folder / "policy.json").write_text(json.dumps(manifest | {"format_version": 1}))


@pytest.mark.parametrize("age", [lambda folder: None, as_format_1], ids=["new", "format 1"])
def test_a_run_knows_its_trace_by_content_and_carries_it(tmp_path, age):
    trace, moved, folder = tmp_path / "trace.csv", tmp_path / "moved.csv", tmp_path / "run"
    trace.write_text("rtt_ms\n20\n40\n-1\n60\n")
    moved.write_text("seq;RTT (ms)\n1;20\n2;40\n4;60\n")
    stopped(small("ars"), folder, network={"trace": trace})
    age(folder)
    vci_cost = ncs_gym.evaluate([folder, "vci"], episodes=5)["vci"].mean_cost

    def resume(path):
        settings = BRIEF | {"network": {"trace": path}}
        return ncs_gym.train(small("ars"), folder, SHORT, settings=settings, resume=True)

    trace.write_text("rtt_ms\n20\n40\n-1\n20\n")
    with pytest.raises(ncs_gym.InputError, match="another measured network"):
        resume(trace)
    assert resume(moved).training.finished
    trace.unlink()
    moved.unlink()
    assert ncs_gym.evaluate([folder, "vci"], episodes=5)["vci"].mean_cost == vci_cost


def test_what_a_kill_during_the_first_save_leaves_is_cleared(tmp_path):
    (tmp_path / "weights-0123456789ab.npz").write_bytes(b"PK")
    (tmp_path / ".policy.json.0123abcd.tmp").write_text("{")
    (tmp_path / ".notes.tmp").write_text("the user's own")
    ncs_gym.train(small("ars"), tmp_path, SHORT, settings=BRIEF, resume=True)
    names = sorted(path.name.split("-")[0] for path in tmp_path.iterdir() if path.name != ".lock")
    assert names == [".notes.tmp", "policy.json", "weights"]


@pytest.mark.parametrize("shape", [(5, 3), (4, 14)])
def test_weights_of_the_wrong_shape_are_called_damaged(tmp_path, shape):
    stopped(small("ars"), tmp_path)
    checkpoint, archive = io.BytesIO(), io.BytesIO()
    torch.save({"steps": 1, "gain": torch.zeros(shape), "moments": torch.eye(8)}, checkpoint)
    replace_part(tmp_path, "checkpoint", ".pt", checkpoint.getvalue())
    with pytest.raises(ncs_gym.InputError, match="checkpoint does not fit"):
        ncs_gym.train(small("ars"), tmp_path, SHORT, settings=BRIEF, resume=True)
    layer = {"weight": np.zeros(shape), "bias": np.zeros(shape[0]), "activation": "identity"}
    np.savez(archive, **{f"0.layer.{key}": value for key, value in layer.items()})
    replace_part(tmp_path, "weights", ".npz", archive.getvalue())
    with pytest.raises(ncs_gym.InputError, match="weights do not fit"):
        ncs_gym.make_policy(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ppo", "ars"])
def test_a_folder_holds_the_estimator(tmp_path, name):
    settings = BRIEF | REMOTE | {"when_empty": "hold"}
    trained = ncs_gym.train(small(name), tmp_path, SHORT, settings=settings)
    opened = ncs_gym.make_policy(tmp_path)
    assert type(opened.actor.transforms[0]).__name__ == "EstimatedState"
    assert_allclose(*(rollout(make(SHORT, **settings), p).actions for p in (trained, opened)))
