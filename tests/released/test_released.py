"""Programs and files from every release keep working."""

import importlib
import json
import pickle
import shutil
from pathlib import Path

import calls
import gymnasium as gym
import interface
import numpy as np
import packet_models
import pytest
import runs
from gymnasium.envs.registration import EnvSpec
from helpers import make, rollout
from numpy.testing import assert_allclose

import ncs_gym
from ncs_gym.moved import MOVED

HERE = Path(__file__).parent
LATEST = HERE / "092498d"


def in_releases(pattern):
    """Runs the test for each such file of any release, as its argument `path`."""
    paths = sorted(HERE.glob(f"*/{pattern}"))
    assert paths
    return pytest.mark.parametrize("path", paths, ids=lambda path: str(path.relative_to(HERE)))


def assert_holds(stored, current, where=""):
    """Stored JSON data are in the current ones, to rounding."""
    if isinstance(stored, dict):
        for key in stored.keys() - {"versions", "settings"}:
            assert_holds(stored[key], current[key], f"{where}/{key}")
    elif isinstance(stored, list):
        for index, pair in enumerate(zip(stored, current, strict=True)):
            assert_holds(*pair, f"{where}/{index}")
    elif isinstance(stored, float):
        assert current == pytest.approx(stored, rel=1e-5), where
    else:
        assert current == stored, where


@pytest.fixture(
    params=sorted(path.parent for path in HERE.glob("*/interface.json")),
    ids=lambda folder: folder.name,
)
def release(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "release")


@pytest.mark.slow
def test_no_public_name_parameter_command_flag_or_entry_point_is_gone(release):
    released = json.loads((release / "interface.json").read_text())
    if interface.NEEDS_TORCH not in interface.MODULES:
        released = {key: one for key, one in released.items() if interface.NEEDS_TORCH not in key}
    # A sweep that is given a number of steps fits as before.
    meant = {"ncs_gym.sweep changed the default of fit_steps"}
    assert set(interface.breaks(released, interface.describe(release))) <= meant


@pytest.mark.parametrize(
    ("current", "found"),
    [
        ({}, "f is gone"),
        ({"f": {}}, "f lost its parameter a"),
        ({"f": {"a": [None, "1"]}}, "f moved its parameter a"),
        ({"f": {"a": [0, "2"]}}, "f changed the default of a"),
        ({"f": {"a": [0, "1"], "b": [1, "required"]}}, "f has the new required parameter b"),
    ],
)
def test_the_guard_sees_each_kind_of_break(current, found):
    assert list(interface.breaks({"f": {"a": [0, "1"]}}, current)) == [found]


@pytest.mark.slow
@pytest.mark.parametrize("env", sorted({path.stem for path in HERE.glob("*/reports/*.json")}))
def test_reports_open_and_the_controllers_keep_their_results(env):
    reports = [ncs_gym.Report.load(path) for path in HERE.glob(f"*/reports/{env}.json")]
    names = sorted({result.policy for stored in reports for result in stored.results})
    again = ncs_gym.evaluate(names, env, episodes=3, per_episode=True)
    for stored in reports:
        assert (again.floor or 0) == pytest.approx(stored.floor or 0, rel=1e-9)
        for result in stored.results:
            assert_allclose(again[result.policy].costs, result.costs, rtol=1e-5)


@in_releases("setpoints.json")
def test_a_report_with_setpoints_opens_whole_and_comes_out_again(path):
    stored = json.loads(path.read_text())
    assert stored["results"][0]["overshoot"] is not None
    assert ncs_gym.Report.load(path).to_dict() == stored
    assert_holds(stored, calls.with_setpoints().to_dict())


@pytest.mark.slow
@in_releases("analyses.json")
def test_analyses_keep_their_figures_verdicts_and_notes(path, monkeypatch):
    monkeypatch.chdir(path.parent)
    assert_holds(json.loads(path.read_text()), calls.analyses())


@in_releases("packet-ppo/*.zip")
def test_a_saved_packet_ppo_earns_its_stored_costs_and_learns_on(path):
    pytest.importorskip("stable_baselines3")
    import torch

    name = path.stem
    stored = ncs_gym.Report.load(path.with_suffix(".json")).results[0]
    model = ncs_gym.sb3.PacketPPO.load(path, packet_models.batch(name))
    policy = type(model.policy).load(path.with_name(f"{name}-policy.pt"), device="cpu")
    module = torch.load(path.with_name(f"{name}-module.pt"), weights_only=False)
    for agent in (path, model, policy, module):
        assert_allclose(packet_models.score(name, agent).results[0].costs, stored.costs, rtol=1e-5)
    model.learn(512)
    assert not torch.equal(model.policy.linear.weight, policy.linear.weight)


@pytest.mark.parametrize("name", packet_models.ENVS)
def test_packet_ppo_trains_as_it_did(name):
    pytest.importorskip("stable_baselines3")
    stored = ncs_gym.Report.load(LATEST / f"packet-ppo/{name}.json").results[0]
    again = packet_models.score(name, packet_models.trained(name)).results[0]
    assert_allclose(again.costs, stored.costs, rtol=1e-3)


@pytest.mark.slow
def test_scores_in_wrappers_and_behind_networked_stay():
    scores = calls.scores()
    (*recorded,) = HERE.glob("*/calls.json")
    assert recorded
    for path in recorded:
        for case, costs in json.loads(path.read_text()).items():
            assert_allclose(scores[case], costs, rtol=1e-5, err_msg=case)


@in_releases("networked.json")
def test_a_report_from_behind_networked_opens_whole(path):
    report, stored = ncs_gym.Report.load(path), json.loads(path.read_text())
    assert report.to_dict()["results"][0].items() >= stored["results"][0].items()
    assert "repeat" in str(report)


@pytest.mark.slow
@in_releases("sweep-*.json")
def test_a_stored_sweep_opens_whole_and_its_model_gives_it_again(path):
    kind = path.stem.removeprefix("sweep-")
    stored = json.loads(path.read_text())
    opened = ncs_gym.Sweep.load(path).to_dict()
    again = calls.sweep(kind, path.with_name(f"{kind}.npz")).to_dict()
    assert opened["notes"] == stored["notes"]
    assert opened["random_return"] == stored["random_return"]
    assert len(stored["results"]) == 6
    for old, read, new in zip(stored["results"], opened["results"], again["results"], strict=True):
        assert read.items() >= old.items()
        if old["kept"] is not None:  # the stored random return depended on how the env was given
            lead = stored["undelayed"]["mean_return"] - again["random_return"]
            old["kept"] = (old["mean_return"] - again["random_return"]) / lead
        for field, value in old.items():
            expected = value if isinstance(value, str | None) else pytest.approx(value, rel=1e-4)
            assert new[field] == expected, field


@pytest.mark.filterwarnings("ignore:.* model (is poor|misses)")
@pytest.mark.parametrize("kind", ["linear", "neural"])
def test_a_fit_with_the_same_steps_gives_the_stored_model(kind):
    if kind == "neural":
        pytest.importorskip("torch")
    stored = ncs_gym.load_model(HERE / f"df79b38/{kind}.npz")
    # Another processor rounds otherwise, and training carries that forward.
    assert_allclose(calls.fitted(kind).errors, stored.errors, rtol=0.05)


@in_releases("objects.pickle")
def test_pickled_results_and_trained_policies_open_whole(path):
    pickled = pickle.loads(path.read_bytes())
    from_files = calls.objects_to_pickle(path.parent)
    for name in ("returns", "costs", "sweep", "model"):
        assert str(pickled[name]) == str(from_files[name])
    assert pickled["returns"].to_dict() == from_files["returns"].to_dict()
    observation = np.linspace(-0.1, 0.1, pickled["policy"].training.observation_size)
    assert_allclose(
        pickled["policy"].predict(observation)[0], from_files["policy"].predict(observation)[0]
    )


@pytest.mark.parametrize("old", MOVED)
def test_a_moved_module_is_imported_by_its_old_name(old):
    assert importlib.import_module(f"ncs_gym.{old}").__name__ == f"ncs_gym.{MOVED[old]}"
    assert callable(ncs_gym.wrappers.residual)


def test_a_saved_spec_makes_its_env(release):
    env = gym.make(EnvSpec.from_json((release / "spec.json").read_text()))
    assert rollout(env).cost == rollout(make(runs.ENV, network="B")).cost


@in_releases("tra*/policy.json")
def test_a_trained_folder_earns_its_stored_costs(path):
    stored = ncs_gym.Report.load(f"{path.parent}.json").results[0]
    again = ncs_gym.evaluate(path.parent, episodes=3, per_episode=True).results[0]
    assert_allclose(again.costs, stored.costs, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:PacketPPO needs millions")
@in_releases("half-*")
def test_a_half_finished_run_resumes(path, tmp_path):
    pytest.importorskip("sb3_contrib")
    name = path.name.removeprefix("half-")
    half = shutil.copytree(path, tmp_path / "half")
    before = ncs_gym.make_policy(half).training
    after = runs.train(name, half, resume=True).training
    assert (before.finished, after.finished) == (False, True)
    assert after.curve[: len(before.curve)] == before.curve
    whole = runs.train(name, tmp_path / "whole").training
    assert_allclose([p.cost for p in after.curve], [p.cost for p in whole.curve], rtol=1e-3)


@pytest.mark.slow
def test_a_benchmark_folder_goes_on(release):
    pytest.importorskip("sb3_contrib")
    first = next(release.glob("board/results/*/*/seed-0.json"))
    stored = json.loads(first.read_text())["result"]
    summary = runs.benchmark(release / "board", seeds=2)
    assert (len(summary.skipped), len(summary.trained), summary.failed) == (1, 1, {})
    assert json.loads(first.read_text())["result"].items() >= stored.items()
    assert json.loads(first.read_text())["long"]["mean_cost"] > stored["mean_cost"]
    assert f"{stored['ratio_to_vci']:.3f}" in summary.leaderboard.read_text(encoding="utf-8")
