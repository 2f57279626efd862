import dataclasses
import json
import os
import pickle
import shutil
import signal
import subprocess
import sys
from unittest import mock

import gymnasium as gym
import numpy as np
import pytest

import ncs_gym
from ncs_gym.envs.single import PendulumEnv
from ncs_gym.leaderboard.board import Board
from ncs_gym.leaderboard.results import ResultsFolder

pytest.importorskip("sb3_contrib")

from ncs_gym.leaderboard.benchmark import Job, run_job
from ncs_gym.learning.run import RunSpec
from ncs_gym.parallel import open_workers
from ncs_gym.user_envs.scenario import Scenario

SHORT = "NetworkedPendulumShort-v0"
ARS = dataclasses.replace(ncs_gym.RECIPES["ars-residual"], steps=60_000)
PPO = dataclasses.replace(ncs_gym.RECIPES["ppo"], steps=8000)


def run(out, recipes=(ARS, PPO), **more):
    settings = {"max_episode_steps": 30}
    return ncs_gym.benchmark(out, SHORT, recipes, 2, settings=settings, **{"episodes": 50} | more)


def outcomes(out):
    results = {
        path.relative_to(out): [json.loads(path.read_text())[key] for key in ("result", "long")]
        for path in out.glob("results/*/*/*.json")
    }
    return results, {path.relative_to(out): path.read_bytes() for path in out.rglob("*.npz")}


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    out = tmp_path_factory.mktemp("local") / "board"
    assert len(run(out, jobs=2).trained) == 4
    return out


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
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
    sent = pickle.dumps(Job(RunSpec.of(scenario, ARS, 0, None), episodes=5, seed=0))
    trace.unlink()
    _, stored = run_job(pickle.loads(sent))
    assert stored.training.finished
    assert stored.training.settings["network"] == {"trace": str(trace)}


def test_a_bad_cluster_names_the_form(cli):
    status, _, err = cli("benchmark", "--out", "board", "--cluster", "slurm")
    assert status == 2
    assert "dask:ADDRESS or ray:ADDRESS" in err


def test_a_board_without_its_references_still_knows_its_episodes(local, tmp_path):
    board = shutil.copytree(local, tmp_path / "board")
    references = board / "results" / SHORT / "references.json"
    references.unlink()
    with pytest.raises(ncs_gym.InputError, match=r"number of episodes \(50, not 80\)"):
        run(board, [dataclasses.replace(ARS, name="another")], episodes=80)
    assert not references.exists()
    scratch = references.with_name(".references.json.0123abcd.tmp")
    scratch.touch()
    run(board)
    assert (board / "LEADERBOARD.md").read_text() == (local / "LEADERBOARD.md").read_text()
    assert not scratch.exists()


@pytest.mark.slow
def test_a_board_takes_an_own_id_and_holds_one_network(tmp_path):
    class Local(PendulumEnv):
        pass

    def again():
        return ncs_gym.benchmark(tmp_path / "board", "lab/Own-v0", ARS, 1, episodes=5, jobs=1)

    trace = tmp_path / "trace.csv"
    trace.write_text("rtt_ms\n20\n40\n")
    gym.register("lab/Own-v0", Local, max_episode_steps=9, kwargs={"network": {"trace": trace}})
    try:
        assert (len(again().trained), len(again().skipped)) == (1, 1)
        assert "ars-residual" in (tmp_path / "board/LEADERBOARD.md").read_text()
        trace.write_text("rtt_ms\n20\n90\n")
        with pytest.raises(ncs_gym.InputError, match="another measured network"):
            again()
    finally:
        del gym.registry["lab/Own-v0"]


def test_a_failed_job_leaves_its_worker_to_the_next():
    with open_workers(None, 1) as submit:
        first = submit(lambda _: os.getpid(), 0).result()
        assert isinstance(submit(int, "no number").exception(), ValueError)
        assert submit(lambda _: os.getpid(), 0).result() == first


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs POSIX signals")
@pytest.mark.parametrize("blow", ["SIGTERM", "SIGKILL"])
def test_workers_end_with_their_parent(blow):
    code = (
        "import os, time\nfrom ncs_gym.parallel import open_workers\n"
        "def job(_):\n    print('busy', flush=True)\n    time.sleep(60)\n"
        "with open_workers(None, 1) as submit:\n    submit(job, 0).result()\n"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    parent = subprocess.Popen([sys.executable, "-c", code], **pipes)
    assert parent.stdout.readline() == b"busy\n"
    parent.send_signal(getattr(signal, blow))
    # The pipe closes only once the worker, which shares it, has ended.
    assert parent.communicate(timeout=30)[0] == b""


@pytest.mark.slow
def test_a_lost_dask_scheduler_is_a_failed_job_with_a_cause():
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None)
    with open_workers(f"dask:{cluster.scheduler_address}", None) as submit:
        waiting = submit(abs, -1)
        cluster.close()
        assert "scheduler" in str(waiting.exception(timeout=60))
        assert "was lost" in str(submit(abs, -1).exception(timeout=60))


@pytest.mark.parametrize("connected", [False, True])
def test_a_callers_ray_connection_is_used_and_left_open(monkeypatch, connected):
    ray = mock.Mock(is_initialized=lambda: connected, __spec__=mock.Mock())
    monkeypatch.setitem(sys.modules, "ray", ray)
    with open_workers("ray:auto", None) as submit:
        submit(abs, -1)
    ray.remote.assert_called_once_with(abs)
    assert ray.init.call_count == ray.shutdown.call_count == (not connected)


def test_the_board_scores_every_row_over_long_episodes_too(local):
    folder = ResultsFolder(local)
    (standing,) = Board.of(folder).standings
    policies = {"ol": "ol", "ppo": folder.run(SHORT, "ppo", 1)}
    again = ncs_gym.evaluate(policies, SHORT, 5, settings={"max_episode_steps": 300})
    assert (standing.long("ol"), standing.runs["ppo"][1].long) == tuple(again.results)
    assert standing.from_scratch == ["ppo"]
    page = folder.leaderboard.read_text(encoding="utf-8")
    medians = (np.median(standing.ratios("ppo", long=long)) for long in (False, True))
    assert "{:.3f} / {:.3f}".format(*medians) in page.split("LEADERBOARD.png")[0]
    assert folder.figure.stat().st_size > 10_000
