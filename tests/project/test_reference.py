"""Every public object's docstring names all its arguments, and has an example that runs."""

import dataclasses
import doctest
import importlib.util
import inspect
import re
import runpy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from helpers import ROOT

import ncs_gym

PAGES = runpy.run_path(str(ROOT / "docs/public_names.py"))["PAGES"]
NEED_TORCH = {
    "train", "benchmark", "differentiable_costs", "make_sb3_env", "TrainedPolicy", "NeuralModel",
}  # fmt: skip
MEMBERS = [member for _, objects in PAGES.values() for member in objects]
if importlib.util.find_spec("stable_baselines3"):
    MEMBERS.append(ncs_gym.sb3.PacketPPO)
public = pytest.mark.parametrize("member", MEMBERS, ids=lambda member: member.__name__)


def arguments(member):
    if member.__name__ == "NonlinearEnv":  # it refers to LinearEnv for the rest
        return ["dynamics", "system", "continuous", "operating_point"]
    if member.__name__ == "NeuralModel":  # the rest are weights
        return ["env", "errors", "errors_ahead"]
    if dataclasses.is_dataclass(member):
        return [field.name for field in dataclasses.fields(member)]
    if inspect.isclass(member) and (
        issubclass(member, Exception) or member.__module__.endswith("moments")
    ):
        return []
    names = inspect.signature(getattr(member, "builder", None) or member).parameters
    return [name for name in names if name not in ("args", "kwargs", "_init_setup_model")]


@public
def test_every_argument_is_explained(member):
    missing = [n for n in arguments(member) if not re.search(rf"\b{n}: |`{n}`", member.__doc__)]
    assert not missing
    if inspect.isfunction(member) and inspect.signature(member).return_annotation is not None:
        assert "Returns:" in member.__doc__


@pytest.mark.slow
@public
@pytest.mark.filterwarnings("ignore:The neural model is poor")
def test_its_example_runs(member, tmp_path, monkeypatch):
    if member.__name__ in NEED_TORCH:
        pytest.importorskip("sb3_contrib")
    monkeypatch.chdir(tmp_path)
    names = {"gym": gym, "np": np, "ncs_gym": ncs_gym, "Path": Path, member.__name__: member}
    example = doctest.DocTestParser().get_doctest(member.__doc__, names, member.__name__, None, 0)
    failures = []
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    outcome = runner.run(example, out=failures.append)
    assert outcome.attempted and not outcome.failed, "".join(failures)
