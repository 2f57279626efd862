import csv
import importlib.util
import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from ncs_gym.cli.main import commands

COMMAND = [sys.executable, "-m", "ncs_gym"]


def test_reproduce_prints_the_promised_json(cli):
    data = json.loads(cli("reproduce", "--episodes", 5, "--json")[1])
    assert data["cells"][0].keys() >= {
        "protocol",
        "network",
        "noise_std",
        "policy",
        "paper",
        "cost",
        "std_error",
    }
    assert {cell["protocol"] for cell in data["cells"]} == {"as-stated", "calibrated"}


def test_evaluate_records_its_settings(cli, tmp_path):
    flags = ["--set", "network=B", "--set", "noise_std=.003", "--option", "tau_max=14", "--seed", 4]
    status, out, _ = cli(
        "evaluate",
        "pc",
        "vci",
        *flags,
        "--episodes",
        3,
        "--per-episode",
        "--json",
        "--out",
        "r.csv",
    )
    data = json.loads(out)
    assert status == 0
    assert (data["settings"], data["options"], data["seed"]) == (
        {"network": "B", "noise_std": 0.003},
        {"tau_max": 14},
        4,
    )
    assert data["results"][0].keys() >= {
        "policy",
        "mean_cost",
        "std_error",
        "failure_rate",
        "ratio_to_vci",
        "ratio_interval",
    }
    rows = list(csv.DictReader((tmp_path / "r.csv").read_text().splitlines()))
    assert [float(row["cost"]) for row in rows] == [
        cost for result in data["results"] for cost in result["costs"]
    ]


def test_analyze_prints_strict_json_for_an_unstable_loop(cli):
    out = cli("analyze", "ol", "--set", "network=B", "--set", "sequence_length=5", "--json")[1]
    data = json.loads(out, parse_constant=pytest.fail)
    assert data["floor"] == pytest.approx(527.754, rel=1e-5)
    assert data["results"][0]["expected_cost"] == pytest.approx(1406.008, rel=1e-5)
    assert (data["results"][0]["stable"], data["results"][0]["long_run_cost"]) == (False, None)


def test_a_factory_in_the_working_folder_may_print(cli, tmp_path):
    (tmp_path / "talkative.py").write_text(
        "import ncs_gym\ndef make(env):\n"
        "    print('hello')\n    return ncs_gym.make_policy('vci', env)\n"
    )
    _, out, err = cli("evaluate", "talkative:make", "--episodes", 3, "--json")
    assert json.loads(out)["results"][0]["ratio_to_vci"] == 1
    assert err == "hello\n"
    assert "Did you mean 'make'" in cli("evaluate", "talkative:mak")[2]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("evaluate vic", "Did you mean 'vci'"),
        ("evaluate", "Missing argument"),
        ("evalute vci", "No such command"),
        ("evaluate nowhere:make", "cannot import"),
        ("evaluate math:sqrt", "A factory takes the env"),
        ("evaluate vci --set id=3", "unknown keyword 'id'"),
        ("evaluate .", "not a trained folder"),
        ("evaluate vci --set network", "KEY=VALUE"),
        ("evaluate vci --set network={loss:1}", "not valid JSON"),
        ("evaluate vci --set netwrk=B", "Did you mean 'network'"),
        ("evaluate vci --set max_episode_steps=-3", "max_episode_steps must be between"),
        ("evaluate vci --env CartPole-v1", "unknown env"),
        ("evaluate vci --episodes many", "not a valid integer"),
        ("evaluate vci --out missing/r.json", "does not exist"),
        ("evaluate vci --out r.txt", "must end in .json or .csv"),
        ("analyze optimal --set sequence_length=60", "limit of 24"),
        ("network missing.log", "cannot be read"),
        ("train --recipe pop --out run", "Did you mean 'ppo'"),
        ("benchmark --out board --seeds 0", "seeds must be between"),
        ("show vci --out picture.bmp", "must end in"),
    ],
)
def test_a_mistake_gives_one_line_and_status_2(cli, tmp_path, line, message):
    status, out, err = cli(*line.split())
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("line", "extra"),
    [
        ("train --recipe ppo --out run", "sb3"),
        ("show vci", "plot"),
        ("reproduce --plot a.png", "plot"),
    ],
)
def test_a_missing_extra_names_its_install_command(cli, monkeypatch, line, extra):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    status, _, err = cli(*line.split())
    assert status == 2
    assert f"pip install '.[{extra}]'" in err


@pytest.mark.parametrize("name", commands.commands)
def test_help_gives_an_example(cli, name):
    status, out, _ = cli(name, "--help")
    assert status == 0
    assert re.search(rf"Example:\s+ncs-gym {name} ", out)


def test_a_closed_pipe_ends_without_a_traceback():
    process = subprocess.Popen(
        [*COMMAND, "evaluate", "vci", "--episodes", "2"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    )
    process.stdout.close()
    assert process.stderr.read() == b""
    assert process.wait() == 1


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_ends_without_a_traceback(tmp_path):
    (tmp_path / "slow.py").write_text(
        "import signal, time\ndef make(env):\n"
        "    signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "    print('ready', flush=True)\n    time.sleep(60)\n"
    )
    process = subprocess.Popen(
        [*COMMAND, "evaluate", "slow:make"], cwd=tmp_path, stderr=subprocess.PIPE, text=True
    )
    assert process.stderr.readline() == "ready\n"
    process.send_signal(signal.SIGINT)
    assert process.stderr.read().strip() == "interrupted"
    assert process.wait() == 130


@pytest.mark.slow
@pytest.mark.parametrize(
    "terminal",
    [
        {"PYTHONIOENCODING": "cp1252"},
        {"PYTHONIOENCODING": "ascii"},
        {"TERM": "dumb", "FORCE_COLOR": "1"},
    ],
)
def test_tables_are_whole_on_any_terminal(terminal):
    name = "a_long_name_" * 8
    code = (
        "import sys, ncs_gym.cli, ncs_gym.controllers as c\n"
        f"c.CONTROLLERS[{name!r}] = c.CONTROLLERS['ol']\n"
        f"ncs_gym.cli.main(['evaluate', {name!r}, '--episodes', '2'])"
    )
    out = subprocess.check_output([sys.executable, "-c", code], env=os.environ | terminal)
    assert name.encode() in out
    assert b"?" not in out
    assert b"-" * 100 in out


def test_an_unwritable_out_is_refused_before_the_work(cli, monkeypatch):
    def denied(*_):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(Path, "write_bytes", denied)
    monkeypatch.setattr("ncs_gym.evaluate", pytest.fail)
    assert "cannot write r.json: Permission denied" in cli("evaluate", "vci", "--out", "r.json")[2]


def test_a_result_that_cannot_be_saved_is_still_printed(cli, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    status, out, err = cli("evaluate", "vci", "--episodes", 2, "--out", "r.json")
    assert (status, "paired episodes" in out, "No space" in err) == (2, True, True)
