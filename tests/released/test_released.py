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
import pytest
import runs
from gymnasium.envs.registration import EnvSpec
from helpers import make, rollout
from numpy.testing import assert_allclose

import ncs_gym
from ncs_gym.moved import MOVED


@pytest.fixture(
    params=sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json")),
    ids=lambda folder: folder.name,
)
def release(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "release")


def test_no_public_name_parameter_command_flag_or_entry_point_is_gone(release):
    released = json.loads((release / "interface.json").read_text())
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


def test_reports_open_and_the_controllers_keep_their_results(release):
    reports = [ncs_gym.Report.load(path) for path in release.glob("reports/*.json")]
    assert len(reports) >= 6
    for stored in reports:
        names = [result.policy for result in stored.results]
        again = ncs_gym.evaluate(names, stored.env, stored.episodes, per_episode=True)
        assert (again.floor or 0) == pytest.approx(stored.floor or 0, rel=1e-9)
        for name in names:
            assert_allclose(again[name].costs, stored[name].costs, rtol=1e-5)


def test_scores_in_wrappers_and_behind_networked_stay():
    scores = calls.scores()
    (*recorded,) = Path(__file__).parent.glob("*/calls.json")
    assert recorded
    for path in recorded:
        for case, costs in json.loads(path.read_text()).items():
            assert_allclose(scores[case], costs, rtol=1e-5, err_msg=case)


def test_a_report_from_behind_networked_opens_whole():
    path = Path(__file__).parent / "f5a410f/networked.json"
    report, stored = ncs_gym.Report.load(path), json.loads(path.read_text())
    assert report.to_dict()["results"][0].items() >= stored["results"][0].items()
    assert "repeat" in str(report)


@pytest.mark.parametrize("kind", ["linear", "neural"])
def test_a_stored_sweep_opens_whole_and_its_model_gives_it_again(kind):
    folder = Path(__file__).parent / "df79b38"
    stored = json.loads((folder / f"sweep-{kind}.json").read_text())
    opened = ncs_gym.Sweep.load(folder / f"sweep-{kind}.json").to_dict()
    again = calls.sweep(kind, folder / f"{kind}.npz").to_dict()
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
    stored = ncs_gym.load_model(Path(__file__).parent / f"df79b38/{kind}.npz")
    # Another processor rounds otherwise, and training carries that forward.
    assert_allclose(calls.fitted(kind).errors, stored.errors, rtol=0.05)


def test_pickled_results_and_trained_policies_open_whole():
    folder = Path(__file__).parent / "df79b38"
    pickled = pickle.loads((folder / "objects.pickle").read_bytes())
    from_files = calls.objects_to_pickle(folder)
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


@pytest.mark.parametrize("name", ["trained", "trained-timed"])
def test_a_trained_folder_earns_its_stored_costs(release, name):
    stored = ncs_gym.Report.load(release / f"{name}.json").results[0]
    again = ncs_gym.evaluate(release / name, episodes=3, per_episode=True).results[0]
    assert_allclose(again.costs, stored.costs, rtol=1e-5)


@pytest.mark.parametrize("name", ["ars", "ppo", "sac"])
def test_a_half_finished_run_resumes(release, name):
    pytest.importorskip("sb3_contrib")
    before = ncs_gym.make_policy(release / f"half-{name}").training
    after = runs.train(name, release / f"half-{name}", resume=True).training
    assert (before.finished, after.finished) == (False, True)
    assert after.curve[: len(before.curve)] == before.curve
    whole = runs.train(name, release / "whole").training
    assert_allclose([p.cost for p in after.curve], [p.cost for p in whole.curve], rtol=1e-3)


def test_a_benchmark_folder_goes_on(release):
    pytest.importorskip("sb3_contrib")
    first = next(release.glob("board/results/*/*/seed-0.json"))
    stored = json.loads(first.read_text())["result"]
    summary = runs.benchmark(release / "board", seeds=2)
    assert (len(summary.skipped), len(summary.trained), summary.failed) == (1, 1, {})
    assert json.loads(first.read_text())["result"].items() >= stored.items()
    assert json.loads(first.read_text())["long"]["mean_cost"] > stored["mean_cost"]
    assert f"{stored['ratio_to_vci']:.3f}" in summary.leaderboard.read_text(encoding="utf-8")
