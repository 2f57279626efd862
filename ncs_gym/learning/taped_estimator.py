"""The estimator in front of a torch module, with gradients. They take its gains as given."""

import numpy as np
import torch

from ncs_gym.controllers.estimator import Estimator
from ncs_gym.learning.gradients import Act
from ncs_gym.theory.kalman import Belief


class BehindEstimator:
    """Acts for one batch of episodes. The estimator itself runs alongside, and supplies the
    gains."""

    def __init__(self, estimator: Estimator, act: Act, batch: int) -> None:
        self._estimator, self._act = estimator, act
        self._memory = estimator.first_memory(batch)
        belief = Belief(*self._memory[:-2])
        self._mean, self._inputs = (
            _tensor(belief.mean)[:, :, None],
            _tensor(belief.inputs).flatten(1),
        )
        self._candidates = _tensor(self._memory[-1])
        self._C, self._age_law = _tensor(estimator.C), _tensor(estimator.age_law)
        self._due = torch.from_numpy(estimator.due)

    def __call__(self, observations: torch.Tensor) -> torch.Tensor:
        estimator, seen = self._estimator, observations.detach().numpy()
        outputs, m = len(estimator.C), len(estimator.default_action)
        since = (Belief(*self._memory[:-2]).lag + 1) * (self._memory[-2] >= 0)
        _, self._memory = estimator.estimate(seen, self._memory)
        belief = Belief(*self._memory[:-2])

        if estimator.acknowledged:
            last = self._candidates[torch.arange(len(seen)), observations[:, -2].long()]
        else:
            last = self._candidates.transpose(1, 2) @ self._age_law
        self._inputs = torch.cat([last, self._inputs[:, :-m]], dim=1)
        prior = self._moved(self._mean, since, belief.lag)
        self._mean = prior + _tensor(belief.gain) @ (
            observations[:, :outputs, None] - self._C @ prior
        )
        now = self._moved(self._mean, belief.lag, 0 * belief.lag)[:, :, 0]

        packets = self._act(torch.cat([now, observations[:, outputs:-1]], dim=1))
        self._memory = estimator.sent(packets.detach().numpy(), seen, self._memory)
        oldest = last if estimator.holds else _tensor(self._memory[-1][:, -1])
        parts = [packets[:, :m].clamp(-1, 1), observations.index_select(1, self._due), oldest]
        self._candidates = torch.cat(parts, dim=1).view(len(seen), -1, m)
        return packets

    def _moved(self, mean: torch.Tensor, since: np.ndarray, lag: np.ndarray) -> torch.Tensor:
        on_mean, on_inputs = map(_tensor, self._estimator.kalman.mean_maps(since, lag))
        return (on_mean * mean.transpose(1, 2)).sum(2, True) + (
            on_inputs * self._inputs[:, None]
        ).sum(2, True)


def _tensor(array: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(array.astype(np.float32))
