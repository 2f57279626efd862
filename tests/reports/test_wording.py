"""The words of each kind of note. All other tests ask for a note's kind and facts."""

import ast
import pickle
import string

import pytest
from helpers import LAG, LINEAR, ROOT, exact, facts_of

import ncs_gym
from ncs_gym import wording
from ncs_gym.notes import Kind, about, joined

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
    assert example(KINDS[name]) == WORDS[name]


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
    assert wording.LEFT_OUT(name=name, cause="x") == f"{name} is left out: x."


def test_a_note_keeps_its_parts_through_a_subject_and_a_pickle():
    both = joined([wording.CRASHES(count=2), "", wording.SATURATES(count=3)], " and ")
    notes = pickle.loads(pickle.dumps(about("mine", [both])))
    assert notes == ["mine crashes in 2 and reaches the input limit in 3"]
    assert facts_of(wording.SATURATES, notes) == [{"count": 3}]


def test_stored_data_hold_plain_strings():
    """A library such as PyYAML refuses any subclass of str."""
    analysis = exact("vci", LINEAR, **LAG, loads=[(1, 1)]).to_dict()
    report = ncs_gym.evaluate("cs", episodes=1).to_dict()
    texts = [*analysis["notes"], analysis["results"][0]["verdict"], *report["notes"]]
    assert set(map(type, texts)) == {str}
