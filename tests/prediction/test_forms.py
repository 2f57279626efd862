"""The types and shapes that pass between an env, its agent and its model."""

import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest

import ncs_gym
from ncs_gym.wrappers import networked


def cart():
    return gym.make("CartPole-v1", max_episode_steps=30)


def lean(observation):
    return int(observation @ [0.1, 0.3, 5, 1] > 0)


def test_an_agent_sees_predictions_in_the_envs_own_precision():
    seen = set()

    def agent(observation):
        seen.add(observation.dtype.name)
        return lean(observation)

    ncs_gym.sweep(cart, agent, [2], 2, model=ncs_gym.fit_model(cart, steps=500), both_ways=True)
    assert seen == {"float32"}


@pytest.mark.parametrize("kind", ["embedding", "linear"])
def test_a_torch_module_gets_discrete_observations_as_it_needs_them(kind):
    torch = pytest.importorskip("torch")
    way = [1, 0, 0, 0, 1, 0, 0, 0, 2, 1, 0, 0, 0, 2, 2, 0]

    class Walker(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.table = torch.nn.Embedding.from_pretrained(torch.eye(4)[way])
            self.same = torch.nn.Linear(1, 1, bias=False)
            self.same.weight.data[:] = 1

        def forward(self, cells):
            if kind == "linear":
                cells = self.same(cells[:, None])[:, 0].long()
            return self.table(cells).argmax(1)

    lake = gym.make("FrozenLake-v1", is_slippery=False)
    assert ncs_gym.sweep(lake, Walker(), [1], 2, controllers=[]).undelayed.mean_return == 1


def test_discrete_observations_stay_whole_behind_a_sensor_link():
    lake = gym.make("FrozenLake-v1", is_slippery=False)
    way = [1, 0, 0, 0, 1, 0, 0, 0, 2, 1, 0, 0, 0, 2, 2, 0]

    def model(cells, moves):
        return np.array(
            [lake.unwrapped.P[cell][move][0][1] for cell, move in zip(cells, moves, strict=True)]
        )

    report = ncs_gym.sweep(lake, lambda cell: way[cell], [2], 2, model=model, both_ways=True)
    assert report.results[2].mean_return == 1


def test_a_module_without_forward_gets_a_hint():
    torch = pytest.importorskip("torch")
    with pytest.raises(ncs_gym.InputError, match="wrap it in a function"):
        ncs_gym.sweep(cart, torch.nn.Module())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*is poor")
@pytest.mark.parametrize("dtype", [np.int32, np.uint8])
def test_an_env_is_stepped_with_its_own_type_of_action(dtype):
    pytest.importorskip("torch")
    seen = set()

    class Narrow(gym.ActionWrapper):
        def __init__(self):
            super().__init__(cart())
            self.action_space = gym.spaces.Discrete(2, dtype=dtype)

        def action(self, action):
            seen.add(np.asarray(action).dtype)
            return int(action)

    ncs_gym.fit_model(Narrow, lean, steps=500)
    ncs_gym.sweep(Narrow, lean, [2], 2, fit_steps=1000)
    assert seen == {np.dtype(dtype)}


class Server:
    def __init__(self, act):
        self.act = act

    def predict(self, observations, state=None, episode_start=None, deterministic=True):
        return {"timing": "fast", "actions": np.array(list(map(self.act, observations)))}, state


@pytest.mark.parametrize(
    "form",
    [
        lambda act: lambda x: act(x)[None],
        lambda act: lambda x: {"actions": act(x), "timing": {"ms": 3}},
        lambda act: lambda x: {"actions": act(x)[None]},
        Server,
    ],
)
def test_a_chunk_may_have_a_batch_axis_or_come_in_a_dict(form):
    def act(observation):
        return np.linspace(-1, 0, 4)[:, None] * observation[2]

    def report(agent):
        env = gym.make("Pendulum-v1", max_episode_steps=20)
        return ncs_gym.sweep(env, agent, [2], 2, model=lambda x, _: x, send_every=2).to_dict()

    assert report(form(act)) == report(act)


def test_a_linear_model_of_another_env_is_refused():
    model = ncs_gym.fit_model(cart, steps=500)
    env = networked(gym.make("Pendulum-v1"))
    with pytest.raises(ncs_gym.InputError, match="fit one for this env"):
        ncs_gym.evaluate("pc", env, 1, options={"feedback": lambda _: [0.0], "model": model})


def test_a_model_file_with_any_byte_changed_is_refused_or_the_same(tmp_path):
    path = tmp_path / "model.npz"
    model = ncs_gym.fit_model(cart, steps=500)
    model.save(path)
    content = path.read_bytes()
    refused = 0
    for position in range(len(content) - 450, len(content)):  # the archive's directory
        path.write_bytes(content[:position] + b"\xe1" + content[position + 1 :])
        try:
            assert str(ncs_gym.load_model(path)) == str(model)
        except ncs_gym.InputError:
            refused += 1
    assert refused


@pytest.mark.parametrize("change", [{"A": "x"}, {"errors_ahead": np.zeros(2)}])
def test_a_model_file_with_a_wrong_array_is_refused(change, tmp_path):
    ncs_gym.fit_model(cart, steps=500).save(path := tmp_path / "model.npz")
    np.savez(path, **dict(np.load(path)) | change)
    with pytest.raises(ncs_gym.InputError, match="damaged"):
        ncs_gym.load_model(path)


def test_the_plots_come_with_the_package_once_they_are_used():
    program = (
        "import sys, ncs_gym; before = 'matplotlib' in sys.modules;"
        "print(before, ncs_gym.plots.figure_of.__name__, hasattr(ncs_gym, 'plot'))"
    )
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert printed.split() == ["False", "figure_of", "False"]
