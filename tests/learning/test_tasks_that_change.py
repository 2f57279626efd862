"""Gradients and training with set-points, loads, uneven limits and draws."""

import numpy as np
import pytest
from helpers import LAG, LINEAR, write_latencies

import ncs_gym

torch = pytest.importorskip("torch")

SIGNALS = {"setpoints": [(2, 0.3), (6, -0.2)], "loads": [(4, 0.5)], "sequence_length": 3}
DRAWS = {"network": {"one_of": [0, 2]}, "vary": {"input_gain": (0.5, 2), "pole_mass": (0.1, 0.4)}}


@pytest.mark.parametrize(
    ("env_id", "settings"),
    [
        ("NetworkedPendulum-v0", DRAWS),
        ("NetworkedPendulum-v0", DRAWS | {"nonlinear": True, "sensor_network": 1}),
        (LINEAR, {"network": 1, "min_input": -0.05, "max_input": 1}),
    ],
)
def test_the_gradient_is_that_of_the_costs(env_id, settings):
    settings = SIGNALS | settings | {"max_episode_steps": 10}
    size = ncs_gym.make_sb3_env(env_id, **settings).observation_space.shape[0]
    rng = np.random.default_rng(1)
    gain, direction = torch.tensor(0.1 * rng.normal(size=(2, size, 3)))
    gain.requires_grad_()

    def cost(gain):
        def act(seen):
            return seen.double() @ gain

        return ncs_gym.differentiable_costs(act, env_id, 4, settings=settings).mean()

    cost(gain).backward()
    slope = (cost(gain + 1e-3 * direction) - cost(gain - 1e-3 * direction)) / 2e-3
    assert (gain.grad * direction).sum().item() == pytest.approx(slope.item(), rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("recipe", "steps"), [("apg", 400_000), ("packet-ppo", 500_000)])
def test_a_learner_follows_a_set_point_within_uneven_limits(recipe, steps, tmp_path):
    trace = write_latencies(tmp_path, [100, 300, 200])
    settings = LAG | {
        "setpoints": [(3, 1.0)],
        "min_input": -0.1,
        "max_input": 2,
        "sensor_network": 1,
        "network": {"one_of": [0, {"trace": trace}]},
        "sequence_length": 3,
        "noise_cov": 1e-4,
        "max_episode_steps": 30,
    }
    ncs_gym.train(recipe, tmp_path / "run", LINEAR, settings=settings, steps=steps)
    trace.unlink()  # the folder has its own copy
    result = ncs_gym.evaluate(tmp_path / "run", episodes=50).results[0]
    assert result.ratio_to_vci < 1.3
    with pytest.raises(ncs_gym.InputError, match="min_input was"):
        ncs_gym.evaluate(tmp_path / "run", settings={"min_input": -0.2})


@pytest.mark.slow
@pytest.mark.parametrize("recipe", ["ppo", "ars-residual", "plain SAC"])
def test_the_other_learners_run(recipe, tmp_path):
    if recipe == "plain SAC":
        recipe = ncs_gym.Recipe("plain", "SAC", steps=0, envs=4)
    settings = LAG | SIGNALS | {"min_input": -1, "network": 1, "max_episode_steps": 8}
    policy = ncs_gym.train(recipe, tmp_path, LINEAR, settings=settings, steps=40)
    assert policy.training.finished
    assert np.isfinite(ncs_gym.evaluate(policy, episodes=2).results[0].mean_cost)
