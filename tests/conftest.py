import json
import os
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import HealthCheck, settings

# Tests run in parallel, and on no screen.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["SDL_VIDEODRIVER"] = "dummy"

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def _remember_what_was_worded():
    from helpers import NOTES_BY_TEXT

    from ncs_gym.notes import Note

    words_of = Note.__str__

    def remembering(note):
        text = words_of(note)
        NOTES_BY_TEXT[text] = note
        return text

    with mock.patch.object(Note, "__str__", remembering):
        yield


@pytest.fixture(scope="session")
def cocpn():
    return json.loads((Path(__file__).parent / "data" / "cocpn.json").read_text())


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in an empty folder, and returns (status, stdout, stderr)."""
    from ncs_gym.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run
