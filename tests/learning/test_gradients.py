"""Gradients through the loop, and the recipe on them."""

import dataclasses

import numpy as np
import pytest
from helpers import LINEAR, REMOTE, ROOT, make, outages
from numpy.testing import assert_allclose

import ncs_gym

pytest.importorskip("sb3_contrib")

import torch

from ncs_gym.controllers.estimator import EstimatedState
from ncs_gym.envs.seeds import episode_keys
from ncs_gym.learning.apg_learner import ApgLearner
from ncs_gym.learning.gradients import unroll
from ncs_gym.learning.taped_estimator import BehindEstimator
from ncs_gym.user_envs.scenario import Scenario

SHORT = {"sequence_length": 4, "network": [0.2, 0.3, 0.2, 0.1, 0.2], "max_episode_steps": 25}
OWN_PLANT = {"A": [[1.05, 0.2], [0, 0.9]], "B": [[0, 1], [1, 0.3]], "Q": [[2, 1], [1, 3]]}
CASES = {
    "plain": lambda: make(**SHORT, warm_start=True, acknowledge=True),
    "clipped, nonlinear": lambda: make(**SHORT, nonlinear=True, initial_state=0.6, max_force=3.0),
    "holding": lambda: make(**SHORT | {"network": outages(0.3, 0.1)}, when_empty="hold"),
    "sensor": lambda: make(**SHORT, **REMOTE),
    "own plant": lambda: make(LINEAR, **SHORT, **OWN_PLANT, max_input=2, default_input=0.1),
    "crashing": lambda: make(LINEAR, **SHORT, **OWN_PLANT, max_input=1, state_limit=4.0),
}


def network_for(env):
    torch.manual_seed(0)
    sizes = env.observation_space.shape[0], env.action_space.shape[0]
    layers = torch.nn.Linear(sizes[0], 8), torch.nn.Tanh(), torch.nn.Linear(8, sizes[1])
    layers[2].weight.data *= 3
    return torch.nn.Sequential(*layers).double()


def assert_gradient(module, cost, step=2e-5):
    parameters = list(module.parameters())
    total = cost()
    gradients = torch.autograd.grad(total, parameters, retain_graph=True)
    assert all(map(torch.equal, gradients, torch.autograd.grad(total, parameters)))
    start = torch.nn.utils.parameters_to_vector(parameters).detach()
    gradient = torch.nn.utils.parameters_to_vector(gradients)
    for direction in (gradient / gradient.norm(), torch.randn_like(start) / len(start) ** 0.5):
        ends = []
        for sign in (1, -1):
            torch.nn.utils.vector_to_parameters(start + sign * step * direction, parameters)
            ends.append(cost().item())
        slope = (ends[0] - ends[1]) / (2 * step)
        assert slope == pytest.approx(
            float(gradient @ direction), abs=2e-3 * float(gradient.norm())
        )


@pytest.mark.parametrize("case", CASES)
def test_the_values_are_the_envs_and_the_gradients_are_finite_differences(case):
    env = CASES[case]()
    module = network_for(env)
    result = ncs_gym.evaluate(module, env, 12, 3, per_episode=True).results[0]
    assert_allclose(ncs_gym.differentiable_costs(module, env, 12, 3).detach(), result.costs)
    assert result.saturation_rate > 0 or "clipped" not in case
    assert result.failure_rate > 0 or "crashing" not in case
    assert_gradient(module, lambda: ncs_gym.differentiable_costs(module, env, 12, 3).mean())


@pytest.mark.parametrize(
    "more", [{"acknowledge": True}, {"acknowledge": True, "when_empty": "hold"}, {}]
)
def test_behind_the_estimator_too(more):
    env = make(**SHORT, **REMOTE, **more)
    task, inside = env.unwrapped.task, ncs_gym.wrappers.estimated_state(env)
    module = network_for(inside).float()

    def costs():
        act = BehindEstimator(EstimatedState.of(task), module, 6)
        return unroll(act, torch.empty(0), task, episode_keys(0, 6), 25).costs

    wanted = ncs_gym.evaluate(module, inside, 6, per_episode=True).results[0].costs
    assert_allclose(costs().detach(), wanted, rtol=1e-4)
    if more:  # without acknowledgements the gains depend on the packets, which the gradient omits
        assert_gradient(module, lambda: costs().mean(), 1e-3)


@pytest.mark.parametrize(
    ("module", "episodes", "message"),
    [
        (torch.nn.Linear(59, 3), 2, "must have shape"),
        (lambda seen: seen.numpy()[:, :11], 2, "must return a tensor"),
        (torch.nn.Linear(59, 11), 10**5, "limit of 19,047"),
    ],
)
def test_mistakes_name_their_cause(module, episodes, message):
    with pytest.raises(ncs_gym.InputError, match=message):
        ncs_gym.differentiable_costs(module, episodes=episodes)


@pytest.mark.slow
def test_apg_learns_to_balance_from_scratch(tmp_path):
    quick = dataclasses.replace(ncs_gym.RECIPES["apg"], envs=32)
    trained = ncs_gym.train(quick, tmp_path, "NetworkedPendulumShort-v0", steps=200_000)
    assert trained.training.curve[0].failure_rate == 1
    assert ncs_gym.evaluate(tmp_path, episodes=300).results[0].ratio_to_vci < 1


@pytest.mark.parametrize("settings", [{"default_input": 1.0}, REMOTE])
def test_the_exported_policy_is_the_one_that_was_trained(settings):
    scenario = Scenario.of(make(**SHORT, **settings))
    recipe = dataclasses.replace(ncs_gym.RECIPES["apg"], envs=4)
    learner = ApgLearner(recipe, scenario, 1000, seed=0)
    learner.learn_until(500, 0, 0, lambda steps: None)
    exported = ncs_gym.evaluate(learner.actor(), make(**SHORT, **settings), 4, per_episode=True)
    trained = learner.episodes(episode_keys(0, 4), 25).costs
    assert_allclose(exported.results[0].costs, trained.detach(), rtol=1e-4)
    seen = np.random.default_rng(0).normal(size=(3, 10))
    (network,) = learner.actor().network
    assert_allclose(network(seen) + network(-seen), 2 * np.tile(network.offset, (3, 1)), atol=1e-6)


def test_a_lucky_policy_from_the_short_episodes_is_not_kept():
    stored = ncs_gym.make_policy(ROOT / "baselines/trained/NetworkedPendulum-v0/apg").training
    curve = [dataclasses.replace(stored.curve[3], cost=1.0), *stored.curve[4:]]
    assert dataclasses.replace(stored, curve=curve).best == stored.best
    assert dataclasses.replace(stored, curve=curve[:2]).best.cost == 1


def test_a_partial_way_back_leaves_the_next_gradient_right():
    class Late(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.early, self.late = (torch.nn.Parameter(torch.tensor(0.1)) for _ in range(2))
            self.steps = 0

        def forward(self, observations):
            self.steps += 1
            return (self.early if self.steps < 20 else self.late) * observations[:, :11]

    gradients = []
    for partial_first in (False, True):
        module = Late()
        cost = ncs_gym.differentiable_costs(module, make(max_episode_steps=30), 4).sum()
        if partial_first:
            torch.autograd.grad(cost, module.late, retain_graph=True)
        gradients.append(torch.stack(torch.autograd.grad(cost, [module.early, module.late])))
    assert torch.equal(*gradients)


def test_a_module_of_the_wrong_size_is_told_the_right_one():
    with pytest.raises(ncs_gym.InputError, match="observations of 59 numbers"):
        ncs_gym.differentiable_costs(torch.nn.Linear(4, 11), episodes=2)
