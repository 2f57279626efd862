"""The neural model, against dynamics that are known."""

import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from helpers import swing
from numpy.testing import assert_allclose, assert_array_equal

import ncs_gym

pytest.importorskip("torch")


def fit(env, policy=None, steps=3000, **more):
    return ncs_gym.fit_model(env, policy, kind="neural", steps=steps, **more)


@pytest.fixture(scope="module")
def pendulum():
    seen = []
    model = fit(
        gym.make("Pendulum-v1"), lambda x: -x[2:], 6000, progress=lambda *pair: seen.append(pair)
    )
    assert seen[-1][0] == seen[-1][1]
    return model


@pytest.mark.slow
def test_it_learns_what_a_linear_model_cannot_and_reports_its_error(pendulum):
    angles, generator = np.linspace(2, 4, 200), np.random.default_rng(0)
    seen = np.column_stack([np.cos(angles), np.sin(angles), generator.uniform(-1, 1, 200)])
    torques = generator.uniform(-1, 1, (200, 1))
    true = swing(seen, torques)
    missed = np.linalg.norm(pendulum(seen, torques) - true) / np.linalg.norm(true - seen)
    assert missed < 0.05
    assert 0 < pendulum.errors.mean() < 0.3
    assert "10 steps" in str(pendulum)
    assert_allclose(pendulum(seen[0], torques[0]), pendulum(seen, torques)[0], atol=1e-5)


def test_a_saved_model_predicts_the_same_without_torch(pendulum, tmp_path):
    pendulum.save(tmp_path / "model.npz")
    program = (
        "import sys, ncs_gym; model = ncs_gym.load_model(sys.argv[1]);"
        "print(model([[1.0, 0, 0]], [[1.0]]).tolist(), 'torch' in sys.modules)"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", program, tmp_path / "model.npz"], text=True
    )
    assert printed.strip() == f"{pendulum([[1.0, 0, 0]], [[1.0]]).tolist()} False"


@pytest.mark.parametrize(
    ("change", "message"),
    [({"format_version": 9}, "upgrade"), ({"shortcut": np.zeros(2)}, "damaged"), (None, "damaged")],
)
def test_a_damaged_file_names_its_cause(pendulum, change, message, tmp_path):
    pendulum.save(path := tmp_path / "model.npz")
    if change:
        np.savez(path, **dict(np.load(path)) | change)
    else:
        path.write_bytes(path.read_bytes()[:999])
    with pytest.raises(ncs_gym.InputError, match=message):
        ncs_gym.load_model(path)


def test_a_model_of_another_env_is_doubted_or_refused(pendulum):
    env = ncs_gym.wrappers.networked(gym.make("MountainCarContinuous-v0"))
    with pytest.warns(UserWarning, match="fitted to Pendulum-v1"):
        policy = ncs_gym.make_policy("vci", env, feedback=lambda _: [0.0], model=pendulum)
    with pytest.raises(ncs_gym.InputError, match="fit one for this env"):
        policy.predict(env.reset()[0])


@pytest.mark.slow
def test_dict_observations_discrete_actions_and_a_seed():
    def nested():
        parts = gym.spaces.Dict(a=gym.spaces.Box(-9, 9, (3,)), b=gym.spaces.Box(-9, 9, ()))
        return gym.wrappers.TransformObservation(
            gym.make("CartPole-v1"), lambda x: {"a": x[:3], "b": x[3]}, parts
        )

    models = [
        fit(nested, lambda x: int(x["a"][2] + 0.3 * x["b"] > 0), 1500, seed=seed)
        for seed in (0, 0, 1)
    ]
    at_rest = {"a": np.zeros((2, 3)), "b": np.zeros(2)}
    first, again, other = (model(at_rest, np.array([0, 1]))["b"] for model in models)
    assert_allclose(first, [0.2927, -0.2927], atol=0.02)  # 10 N on Gymnasium's cart, for 20 ms
    assert_array_equal(first, again)
    assert not np.array_equal(first, other)


def test_a_poor_fit_warns():
    generator, plant = np.random.default_rng(0), gym.make("Pendulum-v1")
    noise = gym.wrappers.TransformObservation(plant, lambda _: generator.uniform(-1, 1, 3), None)
    with pytest.warns(UserWarning, match="is poor"):
        fit(noise, steps=1000)
