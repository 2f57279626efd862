"""Tells a fit how near its model brings `pc` to the ceiling, on a few episodes without noise."""

from dataclasses import dataclass

import numpy as np

from ncs_gym.checks import Array, Settings
from ncs_gym.networked.late_start import LateStart
from ncs_gym.policies.protocol import Policy
from ncs_gym.prediction.models.collecting import (
    LONGEST_TRAJECTORY,
    Behaviour,
    alone,
    next_seed,
    predicting,
)
from ncs_gym.prediction.models.exploring_env import WINDOW, ExploringEnv
from ncs_gym.prediction.models.neural import NeuralModel
from ncs_gym.reports.statistics import mean_interval

_EPISODES = 8
_FEW_EPISODES = 3
_NEARLY_ALL = 0.96


@dataclass(frozen=True)
class Trial:
    explorer: ExploringEnv
    """An explorer apart from the fit's, so the model does not learn from the trial's episodes."""
    agent: Policy
    link: Settings
    """Keywords of `networked` with a constant delay, where an exact model reaches the ceiling."""
    ceilings: dict[int, float]
    """For each seed, the return of the agent without delay, after the link's late start."""
    lead: float
    """How far the mean of the `ceilings` lies above the return of random actions."""
    reward_floor: float
    """A mean reward clearly below what the agent earns in its worst `WINDOW` steps."""

    @classmethod
    def of(
        cls, fitted_on: ExploringEnv, agent: Policy, link: Settings, delay: int
    ) -> "Trial | None":
        """A trial at that delay or, if the late start alone ruins the agent, at a shorter one.

        None if there is no such delay, or the agent is not clearly better than random actions.
        """
        explorer = ExploringEnv(fitted_on.env, fitted_on.generator)
        explorer.max_steps = LONGEST_TRAJECTORY
        seeds = [next_seed(explorer) for _ in range(_EPISODES)]
        few_seeds = seeds[:_FEW_EPISODES]
        random_return = _mean_return(explorer, alone(explorer, None, explorer), few_seeds)
        undelayed_return = _mean_return(explorer, alone(explorer, agent, explorer), few_seeds)
        while delay > 0:
            constant = {**link, "network": delay}
            started_late = alone(explorer, agent, LateStart(explorer, constant))
            episodes = [_rewards(explorer, started_late, seed) for seed in seeds]
            returns = np.array([rewards.sum() for rewards in episodes])
            lead, interval = mean_interval(returns - random_return)
            is_clear = interval is not None and interval[0] > 0
            # The late start must leave at least half of the agent's lead over random actions.
            if is_clear and lead >= (undelayed_return - random_return) / 2:
                ceilings = dict(zip(seeds, returns.tolist(), strict=True))
                return cls(explorer, agent, constant, ceilings, lead, _reward_floor(episodes))
            delay = 2 * delay // 3
        return None

    def is_passed_by(self, model: NeuralModel) -> bool:
        behaviours = predicting(self.explorer, self.link, self.agent, model, names=("pc",))
        if not behaviours:
            return False
        allowance = (1 - _NEARLY_ALL) * self.lead * len(self.ceilings)
        shortfall = 0.0
        for seed, ceiling in self.ceilings.items():
            shortfall += ceiling - _rewards(self.explorer, behaviours[0], seed).sum()
            if shortfall > 2 * allowance:  # the other episodes would hardly make up for it
                break
        return shortfall <= allowance


def _rewards(explorer: ExploringEnv, behaviour: Behaviour, seed: int) -> Array:
    behaviour.play(seed)
    explorer.trajectories.clear()
    return np.array(explorer.rewards)


def _mean_return(explorer: ExploringEnv, behaviour: Behaviour, seeds: list[int]) -> float:
    return float(np.mean([_rewards(explorer, behaviour, seed).sum() for seed in seeds]))


def _reward_floor(episodes: list[Array]) -> float:
    window = np.full(WINDOW, 1 / WINDOW)
    long_enough = [rewards for rewards in episodes if len(rewards) >= WINDOW]
    if not long_enough:
        return -np.inf
    worst = np.median([np.convolve(rewards, window, "valid").min() for rewards in long_enough])
    usual = np.median([rewards.mean() for rewards in long_enough])
    return float(worst - (usual - worst) / 4)
