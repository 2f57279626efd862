"""Values as logarithms, and the advantages that count relative to them."""

import numpy as np
import torch
from torch import Tensor

from ncs_gym.checks import Array
from ncs_gym.sb3.episodes import Played, Rollout, Step
from ncs_gym.sb3.policy import PacketPolicy
from ncs_gym.sb3.tuning import TUNING


def as_shortfalls(policy: PacketPolicy, rollout: Step) -> Step:
    """The rollout with its rewards less the best so far, so values have one sign and a logarithm.

    That changes no policy's rank, if an episode that has ended falls short for ever.
    """
    best = policy.best_reward
    highest = float(rollout.rewards.max())
    # A mere bonus for staying alive has one sign as it is, and would leave nothing but zeros.
    if (rollout.rewards[~rollout.terminated] == highest).all():
        highest = min(highest, 0)
    best.clamp_(min=highest)
    if rollout.terminated.any():  # an episode that has ended earns 0 from then on
        best.clamp_(min=0)
    steps_after = (policy.horizon.item() - 1) * rollout.terminated
    return rollout._replace(rewards=rollout.rewards - best.item() * (1 + steps_after))


def when_sent(values: Array, played: Played) -> Array:
    """For each step, the value from when its acting packet was sent, or else the rollout's first.

    A sample's weight must not depend on what happened later, or bad luck would count for less.
    """
    steps = np.arange(len(values))[:, None]
    return np.take_along_axis(values, np.maximum(steps - played.sent_ago, 0), axis=0)


def to_log(policy: PacketPolicy, values: Array) -> Array:
    """The signed logarithm of the values, which is what the critic predicts."""
    return np.arcsinh(values / policy.value_unit.item())


def from_log(policy: PacketPolicy, log_values: Array) -> Array:
    return np.sinh(log_values.clip(-300, 300)) * policy.value_unit.item()


def relative(advantages: Array, values: Array) -> Array:
    """The advantages over their states' values, so that falls do not drown the other episodes."""
    sizes = np.abs(values)
    return np.arcsinh(advantages / (sizes + np.quantile(sizes, 0.25) + 1e-300) / TUNING.soft_limit)


def estimates(
    policy: PacketPolicy, buffer: Rollout, rollout: Step, gae_lambda: float
) -> tuple[Array, Array, Array]:
    """The critic's values and its targets, both as logarithms, and the relative advantages."""
    horizon = policy.horizon.item()
    gamma = 1 - 1 / horizon
    rewards = rollout.rewards.astype(np.float64)
    # Once a diverging plant is caught, the critic must not linger on its huge costs.
    worst = to_log(policy, rewards.min(initial=0) * horizon)

    def log_values_of(features: Array, last_ages: Array) -> Array:
        predicted = policy.log_values(policy.tensor(features), policy.tensor(last_ages))
        return np.maximum(predicted.double().cpu().numpy(), worst)

    for step, envs, features in buffer.cut_short:
        rest = log_values_of(features, rollout.ages[step, envs])
        rewards[step, envs] += gamma * from_log(policy, rest)

    log_values = log_values_of(rollout.features, rollout.last_ages)
    last = log_values_of(buffer.last_features, buffer.last_ages)

    def log_returns(mixing: float) -> Array:
        """λ-returns, mixed as logarithms, or a diverging plant's last steps would outweigh all."""
        returns = np.empty_like(log_values)
        future = last
        for step in reversed(range(len(rewards))):
            goes_on = ~rollout.dones[step]
            returns[step] = to_log(
                policy, rewards[step] + gamma * goes_on * from_log(policy, future)
            )
            future = mixing * returns[step] + (1 - mixing) * log_values[step]
        return returns

    values = from_log(policy, log_values)
    advantages = from_log(policy, log_returns(gae_lambda)) - values
    targets = log_returns(TUNING.critic_lambda)
    return log_values, targets, relative(advantages, when_sent(values, rollout.played))


def standardised(policy: PacketPolicy, advantages: Tensor, weights: Tensor) -> Tensor:
    """The advantages over a running size, since a rollout of lost plants must not be scaled up."""
    mean = (weights @ advantages / weights.sum()).nan_to_num(0)
    weighted = weights * (advantages - mean)
    size = policy.usual_advantage.update(weighted[:, None], torch.ones_like(weights))
    return (weighted / size.where(size > 0, 1)).float()
