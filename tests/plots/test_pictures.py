import pickle

import gymnasium as gym
import numpy as np
import pytest
from helpers import LINEAR, REMOTE, make, rollout
from matplotlib.colors import to_hex
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageColor

import ncs_gym
from ncs_gym import plots
from ncs_gym.envs.drawing import frame as rendering
from ncs_gym.evaluation.episode import Realisation
from ncs_gym.plots.episodes import episode_figure
from ncs_gym.user_envs.scenario import Scenario


def packet_colours(frame):
    area = frame[258:446]
    names = ["IN_FLIGHT", "LOST_PACKET", "BUFFERED", "ACTING", "OUTDATED"]
    return {
        name
        for name in names
        if (area == ImageColor.getrgb(getattr(rendering, name))).all(axis=2).sum() > 100
    }


def test_a_frame_shows_what_became_of_each_packet():
    env = make(render_mode="rgb_array")
    env.reset(options={"delays": [2, -1, 9, 0] + [0] * 146})
    seen = [packet_colours(env.render())]
    for _ in range(4):
        env.step(np.zeros(11))
        seen.append(packet_colours(env.render()))
    assert seen == [
        set(),
        {"IN_FLIGHT"},
        {"IN_FLIGHT", "LOST_PACKET"},
        {"IN_FLIGHT", "LOST_PACKET", "BUFFERED", "ACTING"},
        {"IN_FLIGHT", "LOST_PACKET", "BUFFERED", "ACTING", "OUTDATED"},
    ]


@pytest.mark.parametrize(
    ("env_id", "settings"),
    [
        (LINEAR, {}),
        ("NetworkedPendulum-v0", {"sequence_length": 40, "warm_start": True}),
        ("NetworkedPendulum-v0", {"sequence_length": 1}),
    ],
)
def test_rendering_changes_no_result_and_survives_pickling(env_id, settings):
    drawn = gym.wrappers.RenderCollection(
        make(env_id, render_mode="rgb_array", max_episode_steps=8, **settings)
    )
    assert rollout(drawn).cost == rollout(make(env_id, max_episode_steps=8, **settings)).cost
    frames = drawn.render()
    assert (frames[-1] != frames[-2]).any()
    assert_array_equal(pickle.loads(pickle.dumps(drawn.unwrapped)).render(), frames[-1])


def test_a_vector_env_draws_each_of_its_envs():
    vector, single = (
        gym.make_vec("NetworkedPendulum-v0", 2, render_mode="rgb_array"),
        make(render_mode="rgb_array"),
    )
    vector.reset(seed=0)
    single.reset(seed=1)
    vector.step(np.ones((2, 11)))
    single.step(np.ones(11))
    assert_array_equal(vector.render()[1], single.render())


def test_the_window_shows_the_same_frame():
    human, array = make(render_mode="human"), make(render_mode="rgb_array")
    human.reset(seed=0)
    array.reset(seed=0)
    import pygame

    assert_array_equal(
        pygame.surfarray.array3d(pygame.display.get_surface()).swapaxes(0, 1), array.render()
    )
    human.close()


def test_record_video(tmp_path):
    env = gym.wrappers.RecordVideo(
        make(render_mode="rgb_array", max_episode_steps=10), str(tmp_path / "videos")
    )
    rollout(env)
    env.close()
    assert next(tmp_path.glob("videos/*.mp4")).stat().st_size > 2000


def test_show_defaults_to_the_papers_example_run_and_keeps_each_policys_colour():
    scenario = Scenario.of("NetworkedPendulum-v0")
    policies = {name: ncs_gym.make_policy(name, scenario.task) for name in ("vci", "ol", "cs")}
    figure = episode_figure(policies, Realisation.of(scenario, None))
    lines = figure.axes[0].lines
    assert [line.get_label() for line in lines] == [
        "vci: cost 212.4",
        "ol: cost 178.4",
        "cs: cost 129.9",
    ]
    assert [panel.get_ylabel() for panel in figure.axes] == [
        "position (m)",
        "angle (rad)",
        "force (N)",
        "delay (steps)",
        "age (steps)",
    ]
    analysis = ncs_gym.analyze("ol")
    curve = plots.figure_of(analysis).axes[0].lines[0]
    assert to_hex(curve.get_color()) == to_hex(lines[1].get_color())
    assert_allclose(curve.get_ydata()[10], analysis["ol"].expected_cost)


@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    [
        "reproduce --episodes 5 --plot",
        "evaluate vci ol --episodes 1 --plot",
        'analyze ol optimal --set network={"loss":1} --plot',
        "network trace.csv --plot",
        "network dead.csv --plot",
        "show vci pc --env NetworkedLinear-v0 --out",
        "show vci --env NetworkedPendulumBursty-v0 --seed 2 --out",
    ],
)
def test_each_command_draws(cli, tmp_path, line):
    (tmp_path / "trace.csv").write_text("rtt_ms\n20\n40\n-1\n60\n")
    (tmp_path / "dead.csv").write_text("rtt_ms\n-1\n-1\n")
    assert cli(*line.split(), "picture.png")[0] == 0
    assert np.asarray(Image.open(tmp_path / "picture.png").convert("L")).std() > 10


def test_an_animation_has_a_frame_a_step(tmp_path):
    ncs_gym.show(["vci", "ol"], tmp_path / "two.gif", settings={"max_episode_steps": 5})
    with Image.open(tmp_path / "two.gif") as film:
        assert (film.n_frames, film.size) == (6, (rendering.WIDTH, 2 * rendering.HEIGHT))
        # At the start the two pictures differ only in the policies' names.
        upper, lower = np.split(np.asarray(film.convert("L")), 2)
        assert_array_equal(upper[40:], lower[40:])
        assert (upper[:40] != lower[:40]).any()


def test_a_policys_name_is_not_read_as_mathtext(tmp_path):
    ncs_gym.show({r"_$\bad{$": "vci"}, tmp_path / "odd.svg")
    assert "bad{" in (tmp_path / "odd.svg").read_text()


def test_show_draws_the_estimate_beside_the_true_state(tmp_path):
    scenario = Scenario.of("NetworkedPendulum-v0", REMOTE)
    policies = {"vci": ncs_gym.make_policy("vci", scenario.task)}
    true, estimate = episode_figure(policies, Realisation.of(scenario, 0)).axes[1].lines
    seen = rollout(
        ncs_gym.wrappers.estimated_state(make(**REMOTE)), ncs_gym.make_policy("vci", make())
    )
    assert_allclose(estimate.get_ydata(), seen.observations[:, 2], atol=1e-5)
    assert 0 < np.abs(true.get_ydata() - estimate.get_ydata()).max() < 0.1


def test_a_frame_shows_a_late_packet_that_is_held():
    env = make(render_mode="rgb_array", when_empty="hold", sequence_length=2)
    env.reset(options={"delays": [4] + [-1] * 9})
    for _ in range(7):
        env.step(np.ones(2))
    assert packet_colours(env.render()) == {"LOST_PACKET", "BUFFERED", "ACTING"}
