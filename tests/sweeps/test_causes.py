"""The ceiling, the model's error and the notes on poor rows, against closed forms and loops."""

import dataclasses
import json

import gymnasium as gym
import numpy as np
import pytest
from helpers import facts_of, says
from hypothesis import given
from hypothesis import strategies as st

import ncs_gym
from ncs_gym import wording
from ncs_gym.reports.tables import Table
from ncs_gym.sweeps.causes import likely_causes
from ncs_gym.wrappers import networked


class Lanes(gym.Env):
    """Pays 1 a step for action 1, and 1/2 for action 2."""

    observation_space = gym.spaces.Box(0, 1, (1,))
    action_space = gym.spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.steps += 1
        return np.zeros(1, np.float32), [0, 1, 0.5][action], False, self.steps == 20, {}


class Spring(gym.Env):
    """x turns by `angle` and is pushed by the action. The reward is −|x|²."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)
    action_space = gym.spaces.Box(-1, 1, (2,), np.float64)

    def __init__(self, angle=0.5):
        self.turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])

    def predict(self, states, actions):
        return states @ self.turn.T + actions

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.steps = self.np_random.uniform(-1, 1, 2), 0
        return self.x, {}

    def step(self, action):
        self.x = self.predict(self.x, action)
        self.steps += 1
        return self.x, -self.x @ self.x, False, self.steps == 40, {}


def damp(x):
    return -0.8 * Spring().turn @ x


def test_a_harmful_start_is_not_blamed_on_the_delay():
    report = ncs_gym.sweep(Lanes, lambda _: 1, [0, 4, 30], 6, controllers=[])
    random = report.random_return
    expected = [(20 - wait - random) / (20 - random) for wait in (0, 4, 20)]
    assert [row.ceiling for row in report.results] == pytest.approx(expected)
    assert [row.kept for row in report.results] == pytest.approx(expected)
    assert says(report, wording.BLAME_START, action="the action 0")
    assert "On 4 steps, 30 steps the wait for the first packet alone" in report.answer

    unsure = [dataclasses.replace(row, ceiling_interval=(0.5, 0.91)) for row in report.results]
    assert "wait" not in dataclasses.replace(report, results=unsure).answer

    mended = ncs_gym.sweep(Lanes, lambda _: 1, [4], 6, controllers=[], default_input=1)
    assert (mended.results[0].ceiling, mended.notes) == (1, [])


@pytest.mark.parametrize(
    "link",
    [
        {"network": "A"},
        {"network": {"delays": [0.2, 0.3, 0.5], "loss": 0.6}, "send_every": 3},
        {"network": {"delays": [0.2, 0.3, 0.5], "loss": 0.6}, "request_at": 1, "stamped": False},
    ],
)
def test_the_ceiling_waits_as_long_as_each_paired_episode(link):
    """In `Lanes`, nothing but the wait costs an agent that always takes action 1."""
    keywords = link | {"sequence_length": 4}
    network = keywords.pop("network")
    (row,) = ncs_gym.sweep(Lanes, lambda _: 1, [network], 30, 5, controllers=[], **keywords).results
    assert row.ceiling == pytest.approx(row.kept)
    assert row.ceiling < 0.95


def test_an_exact_model_reaches_the_ceiling_and_has_no_error():
    report = ncs_gym.sweep(Spring, damp, [3], 5, model=Spring().predict)
    alone, vci, pc = report.results
    assert alone.model_error is None
    assert alone.kept < 0.9
    for row in (vci, pc):
        assert row.kept == pytest.approx(row.ceiling)
        assert row.model_error == pytest.approx(0)
    assert report.notes == []


def test_a_model_of_other_physics_is_measured_and_named():
    wrong = Spring(angle=-0.5)
    report = ncs_gym.sweep(Spring, damp, [2], 8, model=wrong.predict, both_ways=True)
    misses, changes = [], []
    for seed in range(5):
        env = Spring()
        states, actions = [env.reset(seed=seed)[0]], []
        for _ in range(40):
            actions.append(damp(states[-1]).clip(-1, 1))
            states.append(env.step(actions[-1])[0])
        for start in range(37):
            predicted = states[start]
            for action in actions[start : start + 4]:  # 2 steps on each link
                predicted = wrong.predict(predicted, action)
            misses.append(states[start + 4] - predicted)
            changes.append(states[start + 4] - states[start])
    error = np.mean(np.linalg.norm(misses, axis=0) / np.linalg.norm(changes, axis=0))
    assert report.results[2].model_error == pytest.approx(error)
    assert says(report, wording.BLAME_MODEL, advice=wording.FIT_ANEW())


@pytest.mark.parametrize(
    ("fields", "causes"),
    [
        ({"kept": 0.95, "model_error": 0.9}, []),
        ({"kept": 0.5, "ceiling": 0.55, "model_error": 0.3}, [wording.BLAME_START]),
        (
            {"kept": 0.2, "ceiling": 0.6, "model_error": 0.3},
            [wording.BLAME_START, wording.BLAME_MODEL],
        ),
        ({"kept": 0.5, "model_error": 0.05}, [wording.BLAME_MODEL]),
        ({"kept": 0.5, "model_error": 0.05, "delay": None}, [wording.BLAME_MODEL_OR_DELAYS]),
        ({"kept": 0.5}, [wording.POOR_DESPITE_MODEL]),
        ({"kept": 0.85, "ceiling": 0.92}, [wording.BLAME_BOTH]),
        ({"kept": 0.88, "ceiling": 0.95, "kept_interval": (0.6, 1)}, [wording.BLAME_CHANCE]),
    ],
)
def test_each_cause_is_named_where_the_figures_point_to_it(fields, causes):
    row = ncs_gym.sweep(Lanes, lambda _: 1, [1], 2, controllers=[]).results[0]
    sound = {"controller": "pc", "ceiling": 1, "model_error": 0, "kept_interval": None}
    notes = likely_causes([dataclasses.replace(row, **sound | fields)], "the action 0", False)
    assert [note.kind for note in notes] == causes


def test_the_model_is_judged_on_a_link_that_is_mostly_prompt():
    bursty = {"transitions": [[0.9, 0.1], [0.2, 0.8]], "states": [0, 4]}
    report = ncs_gym.sweep(Spring, damp, [bursty], 2, model=lambda x, _: x)
    assert report.results[2].model_error == 1  # as it predicts no change


def test_ctrl_c_keeps_the_finished_rows(cli, tmp_path):
    (tmp_path / "tiring.py").write_text(
        "import itertools\n"
        "def agent(env):\n"
        "    calls = itertools.count()\n"
        "    def act(x):\n"
        "        if next(calls) == 600:\n"
        "            raise KeyboardInterrupt\n"
        "        return -x[2:]\n"
        "    return act\n"
    )
    command = ["sweep", "Pendulum-v1", "tiring:agent", "--controller", "repeat", "--episodes", 3]
    status, printed, _ = cli(*command, "--set", "max_episode_steps=20", "--out", "part.json")
    saved = json.loads((tmp_path / "part.json").read_text())
    settings = {"max_episode_steps": 20}
    whole = ncs_gym.sweep(
        "Pendulum-v1", lambda x: -x[2:], None, 3, controllers=[], settings=settings
    )
    finished = len(saved["results"])
    assert status == 130
    assert 0 < finished < 6
    assert saved["results"] == whole.to_dict()["results"][:finished]
    assert f"only {finished} of 6 rows" in printed
    with pytest.raises(KeyboardInterrupt) as interruption:
        ncs_gym.sweep("Pendulum-v1", "tiring:agent", None, 3, controllers=[], settings=settings)
    assert interruption.value.report.results == whole.results[:finished]


def test_a_table_of_chunks_with_long_names_fits_100_columns():
    lossy = {"delays": [0.25, 0.25, 0.25, 0.25], "loss": 0.1}
    ways = {"every fourth step": {"send_every": 4}, "blended": {"blend": 0.5}}
    report = ncs_gym.sweep(
        Spring, lambda x: np.outer([1, 0, 0, 0, 0], damp(x)), [1, lossy], 3,
        model=Spring().predict, ways=ways,
    )  # fmt: skip
    text = str(report)
    assert max(map(len, text.splitlines())) <= 100
    assert f"(1) is {json.dumps(lossy)}" in text
    assert all(heading in text for heading in report.table().header)


@given(st.lists(st.integers(1, 30), min_size=3, max_size=12))
def test_a_wide_table_loses_no_cell(widths):
    cells = [chr(ord("a") + column) * width for column, width in enumerate(widths)]
    text = str(Table("title", ["0"] * len(cells), [cells], naming_columns=2))
    assert max(map(len, text.splitlines())) <= 100
    assert set(cells) <= set(text.split())


def test_the_warning_about_dt_comes_once_and_spares_dm_control():
    class Physics(Lanes):
        dt = 0.01
        metadata = {"render_fps": 10}  # noqa: RUF012

    class Control(Physics):
        def control_timestep(self):
            return self.dt

    with pytest.warns(UserWarning, match="render_fps") as caught:
        ncs_gym.sweep(Physics, lambda _: 1, ["10ms", "20ms"], 3, controllers=[])
    assert len(caught) == 1
    with pytest.warns(UserWarning, match="render_fps") as caught:
        ncs_gym.evaluate(lambda _: [1] * 11, lambda: networked(Physics(), "10ms"), 3)
    assert len(caught) == 1
    notes = ncs_gym.sweep(Control, lambda _: 1, ["10ms"], 3, controllers=[]).notes
    assert not facts_of(wording.DT_AGAINST_FRAME_RATE, notes)
