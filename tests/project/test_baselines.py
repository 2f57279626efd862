"""What `baselines/` publishes follows from its stored results and policies."""

import json
import runpy
import shutil
import subprocess
import sys

import pytest
from helpers import ROOT

import ncs_gym
from ncs_gym.envs.registry import SUITE
from ncs_gym.leaderboard.board import Board
from ncs_gym.leaderboard.page import leaderboard
from ncs_gym.leaderboard.results import ResultsFolder, selected_run

BASELINES = ResultsFolder(ROOT / "baselines")
TASKS = runpy.run_path(str(ROOT / "baselines/leaderboard.py"))["TASKS"]


def test_the_leaderboard_is_that_of_the_stored_results():
    assert BASELINES.leaderboard.read_text(encoding="utf-8") == leaderboard(BASELINES)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env", "recipe"), [(env, name) for env in SUITE for name in TASKS[env][1]]
)
def test_each_shipped_policy_is_the_selected_one_and_earns_its_score(env, recipe):
    runs, folder = BASELINES.runs(env)[recipe], BASELINES.selected(env, recipe)
    assert [run.training.seed for run in runs] == [0, 1, 2, 3, 4]
    assert sum(path.stat().st_size for path in folder.iterdir()) < 1_000_000
    stored = selected_run(runs)
    assert ncs_gym.make_policy(folder).training == stored.training
    fresh = ncs_gym.evaluate(folder, episodes=500, seed=1).results[0]
    # A small sample may hold no crash, and so misjudge its own error.
    error = stored.result.std_error * (stored.episodes / 500) ** 0.5
    assert fresh.mean_cost == pytest.approx(stored.result.mean_cost, abs=4 * error)
    assert stored.long is not None


def test_the_readme_has_the_leaderboards_figures():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    for standing in Board.of(BASELINES).standings:
        best = standing.best_reference
        learner = min(standing.from_scratch, key=standing.median)
        best_long = standing.long(best.policy)
        rival = f"`{best.policy}` {best.ratio_to_vci:.3f} ({best_long.ratio_to_vci:.3f})"
        learned, without_model = (
            f"{standing.median(recipe):.3f} ({standing.median(recipe, long=True):.3f})"
            for recipe in (learner, "packet-ppo")
        )
        assert (
            f"| `{standing.name}` | {rival} | `{learner}` {learned} | {without_model} |" in readme
        )


def test_the_page_on_delays_is_that_of_the_stored_sweeps(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "baselines")
    page = runpy.run_path(str(ROOT / "baselines/delays.py"))["page"]()
    assert (ROOT / "baselines/DELAYS.md").read_text(encoding="utf-8") == page


def test_the_figures_of_packet_ppo_are_the_stored_ones():
    script = runpy.run_path(str(ROOT / "baselines/packet_ppo.py"))
    assert (ROOT / "baselines/PACKET_PPO.md").read_text(encoding="utf-8") == script["page"]()
    ablations = (ROOT / "baselines/ABLATIONS.md").read_text(encoding="utf-8")
    assert ablations.endswith(script["ablation_section"]())


def test_a_learned_linear_policys_exact_cost_is_its_simulated_one():
    folder = BASELINES.selected("NetworkedPendulumShort-v0", "ars")
    simulated = ncs_gym.evaluate(folder, episodes=5000).results[0]
    exact = ncs_gym.analyze(folder).results[0]
    assert exact.expected_cost == pytest.approx(simulated.mean_cost, abs=3 * simulated.std_error)


def edit(folder, **changes):
    manifest = folder / "policy.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | changes))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda folder: next(folder.glob("*.npz")).unlink(), "is missing"),
        (lambda folder: next(folder.glob("*.npz")).write_bytes(b"PK"), "checksum"),
        (lambda folder: (folder / "policy.json").write_text("{"), "not JSON"),
        (lambda folder: (folder / "policy.json").unlink(), "not a trained folder"),
        (lambda folder: edit(folder, curve=[]), "damaged"),
        (lambda folder: edit(folder, settings=None), "damaged"),
        (lambda folder: edit(folder, sha256={"weights": "../other"}), "names no weights"),
        (lambda folder: edit(folder, format_version=99), "upgrade ncs-gym"),
    ],
)
def test_a_damaged_folder_names_its_cause(tmp_path, damage, message):
    folder = shutil.copytree(BASELINES.selected("NetworkedPendulum-v0", "ars"), tmp_path / "copy")
    damage(folder)
    with pytest.raises(ncs_gym.InputError, match=message):
        ncs_gym.make_policy(folder)


@pytest.mark.parametrize("env", ["NetworkedPendulumShort-v0", "NetworkedPendulumNonlinear-v0"])
def test_a_policy_for_other_spaces_is_refused(env):
    with pytest.raises(ncs_gym.InputError, match="for other spaces"):
        ncs_gym.evaluate(BASELINES.selected("NetworkedPendulum-v0", "ars"), env)


@pytest.mark.slow
def test_the_speed_benchmark_runs(tmp_path):
    pytest.importorskip("stable_baselines3")
    script, out = ROOT / "baselines/speed.py", tmp_path / "speed.md"
    subprocess.run(
        [sys.executable, script, "--quick", "--out", out], check=True, capture_output=True
    )
    assert "| CartPole-v1, random actions |" in out.read_text(encoding="utf-8")
