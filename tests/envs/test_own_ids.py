"""Ids that users register, and keywords given where they would do nothing."""

import gymnasium as gym
import pytest
from helpers import make, rollout

import ncs_gym
from ncs_gym.envs.single import PendulumEnv


class OnB(PendulumEnv):
    def __init__(self, **settings):
        super().__init__(network="B", **settings)


ENTRY_POINTS = {
    "string": {"entry_point": "ncs_gym.envs.single:PendulumEnv", "kwargs": {"network": "B"}},
    "class": {"entry_point": PendulumEnv, "kwargs": {"network": "B"}},
    "subclass": {"entry_point": OnB},
    "subclass by name": {"entry_point": f"{__name__}:OnB"},
    "function": {"entry_point": lambda **settings: OnB(**settings)},
}


@pytest.fixture(params=ENTRY_POINTS)
def own_id(request):
    gym.register("lab/Mine-v0", max_episode_steps=300, **ENTRY_POINTS[request.param])
    yield "lab/Mine-v0"
    del gym.registry["lab/Mine-v0"]


@pytest.mark.slow
@pytest.mark.parametrize(("given", "steps"), [(None, 300), (150, 150)])
def test_an_own_id_is_scored_over_the_steps_that_it_was_made_with(own_id, given, steps):
    twin = make(network="B", max_episode_steps=steps)
    report = ncs_gym.evaluate("vci", gym.make(own_id, max_episode_steps=given), 1)
    assert report["vci"].mean_cost == pytest.approx(rollout(twin).cost)
    again = ncs_gym.evaluate("vci", report.env, 1, settings=report.settings)
    assert again.to_dict() == report.to_dict()
    exact = [ncs_gym.analyze("vci", env, packet_lengths=False) for env in (own_id, twin)]
    assert (exact[0]["vci"].expected_cost == exact[1]["vci"].expected_cost) == (steps == 300)


def test_an_own_id_gives_an_sb3_env(own_id):
    pytest.importorskip("stable_baselines3")
    env = ncs_gym.make_sb3_env(own_id, 2)
    assert env.get_attr("task")[0].network.delay_law[:3].sum() == 0


def test_a_subclass_with_a_step_of_its_own_is_not_skipped():
    class Weak(PendulumEnv):
        def step(self, action):
            return super().step(action / 2)

    gym.register("Weak-v0", Weak, max_episode_steps=150)
    try:
        env = gym.make("Weak-v0")
        report = ncs_gym.evaluate({"object": ncs_gym.make_policy("vci", env)}, "Weak-v0", 1)
        assert report["object"].mean_cost == pytest.approx(rollout(env).cost)
        with pytest.raises(ncs_gym.InputError, match="needs the plain env"):
            ncs_gym.analyze("vci", "Weak-v0")
    finally:
        del gym.registry["Weak-v0"]


def test_the_command_imports_the_module_that_registers_an_id(cli, tmp_path):
    (tmp_path / "lab_envs.py").write_text(
        "import gymnasium\n"
        "gymnasium.register('Lab-v0', 'ncs_gym.envs.single:LinearEnv', max_episode_steps=5)\n"
    )
    assert cli("evaluate", "vci", "--env", "lab_envs:Lab-v0")[1].startswith("Lab-v0:")
    del gym.registry["Lab-v0"]


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: make().reset(options={"pole_mass": 5}),
        lambda: setattr(make().unwrapped, "pole_mass", 5),
        lambda: make().set_wrapper_attr("pole_mass", 5),
        lambda: gym.make_vec("NetworkedPendulum-v0", 2).reset(options={"pole_mass": 5}),
        lambda: setattr(gym.make_vec("NetworkedPendulum-v0", 2), "pole_mass", 5),
        lambda: gym.make_vec("NetworkedPendulum-v0", 2, "sync").set_attr("pole_mass", 5),
    ],
)
def test_a_keyword_cannot_be_changed_in_silence(attempt):
    with pytest.raises(ncs_gym.InputError, match=r"gym.make\(id, pole_mass="):
        attempt()
