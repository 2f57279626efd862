import re

import pytest
from helpers import ROOT

LAYERS = ["system", "theory", "controllers", "envs", "evaluation", "learning", "cli"]


def imports(layer):
    source = "\n".join(
        path.read_text(encoding="utf-8") for path in (ROOT / "ncs_gym" / layer).rglob("*.py")
    )
    return set(re.findall(r"^\s*(?:from|import) ((?:ncs_gym\.)?\w+)", source, re.MULTILINE))


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_a_folder_imports_only_from_those_above_it(layer):
    below = [*LAYERS[LAYERS.index(layer) + 1 :], "api", "policies"]
    forbidden = {f"ncs_gym.{name}" for name in below}
    if layer != "learning":
        forbidden |= {"stable_baselines3", "sb3_contrib", "torch"}
    if LAYERS.index(layer) < LAYERS.index("envs"):
        forbidden.add("gymnasium")
    assert "numpy" in imports(layer)
    assert not imports(layer) & forbidden
