import subprocess
import sys
from pathlib import Path

from helpers import ROOT


def test_a_folder_imports_only_from_those_above_it():
    """The contracts stand in pyproject.toml."""
    command = [Path(sys.executable).with_name("lint-imports"), "--no-cache"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stdout + done.stderr
