import dataclasses
import json
import os
import pickle

import pytest

import ncs_gym

pytest.importorskip("sb3_contrib")

from ncs_gym.evaluation.scenario import Scenario
from ncs_gym.leaderboard.benchmark import Job, run_job
from ncs_gym.leaderboard.workers import open_workers
from ncs_gym.learning.plan import Plan

SHORT = "NetworkedPendulumShort-v0"
ARS = dataclasses.replace(ncs_gym.RECIPES["ars-residual"], steps=60_000)
PPO = dataclasses.replace(ncs_gym.RECIPES["ppo"], steps=8000)


def run(out, recipes=(ARS, PPO), **more):
    settings = {"max_episode_steps": 30}
    return ncs_gym.benchmark(out, SHORT, recipes, 2, settings=settings, **{"episodes": 50} | more)


def outcomes(out):
    results = {
        path.relative_to(out): json.loads(path.read_text())["result"]
        for path in out.glob("results/*/*/*.json")
    }
    return results, {path.relative_to(out): path.read_bytes() for path in out.rglob("*.npz")}


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    out = tmp_path_factory.mktemp("local") / "board"
    assert len(run(out, jobs=2).trained) == 4
    return out


def test_finished_runs_are_skipped_and_other_arguments_refused(local):
    summary = run(local)
    assert (len(summary.skipped), summary.trained) == (4, [])
    for other in ({"steps": 5}, {"episodes": 60}):
        with pytest.raises(ncs_gym.InputError, match="give the same arguments"):
            run(local, **other)


def test_the_selected_policy_is_the_best_on_the_selection_episodes(local):
    runs = [ncs_gym.make_policy(folder).training for folder in local.glob("runs/*/ars-residual/*")]
    selected = ncs_gym.make_policy(local / "trained" / SHORT / "ars-residual").training
    assert (
        selected.best.cost
        == min(run.best.cost for run in runs)
        < max(run.best.cost for run in runs)
    )
    board = (local / "LEADERBOARD.md").read_text()
    assert "ars-residual (learned, on top of vci)" in board
    assert f"--steps 60000 --seed {selected.seed}" in board


def test_a_failed_job_stops_no_other(tmp_path):
    broken = dataclasses.replace(PPO, name="broken", parameters={"no_such_keyword": 1})
    summary = run(tmp_path / "board", [broken, ARS], jobs=1)
    assert len(summary.trained) == len(summary.failed) == 2
    assert "no_such_keyword" in str(summary)


def test_a_process_that_dies_takes_one_job_with_it():
    with open_workers(None, 1) as submit:
        dying, next_in_line = submit(os._exit, 1), submit(abs, -2)
        assert dying.exception() is not None
        assert next_in_line.result() == 2


def test_a_dask_cluster_gives_identical_results(local, tmp_path):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        assert not run(tmp_path / "board", cluster=f"dask:{cluster.scheduler_address}").failed
    assert outcomes(tmp_path / "board") == outcomes(local)


def test_a_job_needs_no_file_of_ours(tmp_path):
    trace = tmp_path / "trace.csv"
    trace.write_text("rtt_ms\n20\n40\n-1\n60\n")
    scenario = Scenario.of(SHORT, {"max_episode_steps": 30, "network": {"trace": trace}})
    sent = pickle.dumps(Job(Plan.of(scenario, ARS, 0, None), episodes=5, seed=0))
    trace.unlink()
    _, stored = run_job(pickle.loads(sent))
    assert stored.training.finished
    assert stored.training.settings["network"] == {"trace": str(trace)}


def test_a_bad_cluster_names_the_form(cli):
    status, _, err = cli("benchmark", "--out", "board", "--cluster", "slurm")
    assert status == 2
    assert "dask:ADDRESS or ray:ADDRESS" in err
