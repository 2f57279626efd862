"""The words of each kind of note. All other tests ask for a note's kind and facts."""

import ast
import string

import numpy as np
import pytest
from helpers import LAG, LINEAR, ROOT, exact, facts_of, write_latencies

import ncs_gym
from ncs_gym import wording
from ncs_gym.notes import Kind, about, joined, worded

KINDS = {name: kind for name, kind in vars(wording).items() if isinstance(kind, Kind)}
LINES = (ROOT / "tests/data/wording.txt").read_text(encoding="utf-8").splitlines()
WORDS = dict(line.split(": ", 1) for line in LINES)


def fields(kind):
    return {name: spec for _, name, spec, _ in string.Formatter().parse(kind.template) if name}


def example(kind):
    """With <name> for a fact that is shown as it is, and a number for one that has a format."""
    by_format = {"": None, ",": 12345, ".12": "0123456789abcdef"}
    facts = {name: by_format.get(spec, 0.123456) for name, spec in fields(kind).items()}
    return kind(**{name: value or f"<{name}>" for name, value in facts.items()})


@pytest.mark.parametrize("name", KINDS | WORDS)
def test_a_kind_has_its_words(name):
    assert str(example(KINDS[name])) == WORDS[name]


def test_each_kind_is_used_and_is_given_all_its_facts():
    """Some arise so rarely that a missing fact would first show in a user's report."""
    used = set()
    for path in ROOT.glob("ncs_gym/**/*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Attribute) and ast.unparse(node.value) == "wording":
                used.add(node.attr)
            if isinstance(node, ast.Call) and ast.unparse(node.func).startswith("wording."):
                given = {keyword.arg for keyword in node.keywords}
                assert given == fields(KINDS[node.func.attr]).keys(), ast.unparse(node)
    assert used == KINDS.keys()


def test_a_fact_stays_text():
    name = "{cause}  \n{0}"
    assert worded(about(name, [wording.NO_DESIGN(cause=name)])) == [f"{name} {name}."]


def test_a_note_keeps_its_parts_through_a_subject():
    both = joined([wording.CRASHES(count=2), "", wording.SATURATES(count=3)], " and ")
    notes = about("mine", [both])
    assert worded(notes) == ["mine crashes in 2 and reaches the input limit in 3"]
    assert facts_of(wording.SATURATES, notes) == [{"count": 3}]


def test_reports_hold_plain_strings(tmp_path):
    """PyYAML refuses anything else, and so does torch.load for a checkpoint that holds one."""
    analysis = exact("vci", LINEAR, **LAG, vary={"input_gain": (1, 2)})
    link = {"network": "100ms", "max_episode_steps": 3}
    reports = [
        analysis,
        ncs_gym.evaluate("cs", episodes=1),
        ncs_gym.evaluate(lambda _: np.zeros(11), "Pendulum-v1", 1, settings=link),
        ncs_gym.sweep("Pendulum-v1", lambda _: [0], ["100ms"], 1, controllers=[]),
        ncs_gym.analyze_network(write_latencies(tmp_path, [-1, -1]), LINEAR),
    ]
    assert [set(map(type, report.notes)) for report in reports] == [{str}] * len(reports)
    assert type(analysis["vci"].verdict) is type(analysis["vci"].stand_in) is str
