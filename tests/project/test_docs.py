"""The docs' code and the examples run, and the docs' links lead somewhere."""

import importlib.util
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT

PAGES = [ROOT / "README.md", ROOT / "baselines/README.md", *sorted(ROOT.glob("docs/**/*.md"))]
NEEDS = {
    "training.md": "sb3_contrib",
    "tools.md": "sb3_contrib",
    "train_sb3": "sb3_contrib",
    "any-env.md": "mujoco",
    "mujoco_over_a_network": "mujoco",
}


def skip_without_its_extra(name):
    if name in NEEDS and importlib.util.find_spec(NEEDS[name]) is None:
        pytest.skip(f"needs {NEEDS[name]}")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def run(command, folder):
    for name in ("baselines", "docs", "examples"):
        if not (folder / name).exists():
            (folder / name).symlink_to(ROOT / name)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(
        command, cwd=folder, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python") or blocks(page, "sh")],
    ids=lambda page: page.name,
)
def test_the_docs_code_runs_and_prints_what_they_show(page, tmp_path):
    skip_without_its_extra(page.name)
    after_installing = re.findall(r"&& \.venv/bin/(ncs-gym .*)", "".join(blocks(page, "console")))
    printed = run([sys.executable, "-c", "\n".join(blocks(page, "python"))], tmp_path)
    printed += run(["bash", "-ec", "\n".join(blocks(page, "sh") + after_installing)], tmp_path)
    for shown in blocks(page, "output"):
        for part in shown.split("…"):
            assert " ".join(part.split()) in " ".join(printed.split())


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "py")], ids=lambda page: page.name
)
def test_the_docs_long_trainings_run_for_a_few_steps(page, tmp_path):
    pytest.importorskip("stable_baselines3")
    code, trainings = re.subn(r"learn\([\d_]+", "learn(100", "\n".join(blocks(page, "py")))
    assert trainings
    assert "paired episodes" in run([sys.executable, "-c", code], tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "arguments", "expected"),
    [
        ("first_episode", [], "The episode cost"),
        ("own_policy", [], "mine"),
        ("own_plant", [], "stable"),
        ("ping_to_packet_length", [], "Use a packet length of"),
        ("pid_on_a_ping_log", [], "survives the long runs"),
        ("cruise_control", [], "overshoot"),
        ("action_chunks", ["2"], "blended"),
        ("train_sb3", ["4000"], "ppo"),
        ("mujoco_over_a_network", ["2"], "minus vci's"),
    ],
)
def test_the_examples_run(name, arguments, expected, tmp_path):
    skip_without_its_extra(name)
    output = run([sys.executable, ROOT / "examples" / f"{name}.py", *arguments], tmp_path)
    assert expected in " ".join(output.split())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"(?m)^    .*", "", page.read_text(encoding="utf-8"))  # without indented code
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", prose):
        linked = page.parent / target if target else page
        assert linked.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", linked.read_text(encoding="utf-8").lower())
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings
            ]
