"""The estimator in front of a torch module, with gradients that treat its gains as constants."""

import numpy as np
import torch

from ncs_gym.checks import Array
from ncs_gym.controllers.estimator import Estimator
from ncs_gym.learning.gradients import Act
from ncs_gym.theory.kalman import Belief


class BehindEstimator:
    """A policy that acts on the estimated state, for one batch of episodes.

    It repeats in torch how the estimate follows from the measurements and the inputs. The
    estimator itself runs alongside, and supplies the gains.
    """

    def __init__(self, estimator: Estimator, act: Act, batch: int) -> None:
        self._estimator = estimator
        self._act = act
        self._C = _tensor(estimator.C)
        self._age_law = _tensor(estimator.age_law)
        self._low = _tensor(np.asarray(estimator.low))
        self._high = _tensor(np.asarray(estimator.high))
        self._due = torch.from_numpy(estimator.due)

        self._memory = estimator.first_memory(batch)
        *belief_fields, _, candidates = self._memory
        belief = Belief(*belief_fields)
        self._mean = _tensor(belief.mean)[:, :, None]
        self._inputs = _tensor(belief.inputs).flatten(1)  # newest first
        self._candidates = _tensor(candidates)  # the input for each age

    def __call__(self, observations: torch.Tensor) -> torch.Tensor:
        estimator = self._estimator
        detached = observations.detach().numpy()
        batch = len(detached)
        outputs = len(estimator.C)
        m = len(estimator.default_action)
        age_column = estimator.age_column(detached)

        # The estimator's own step.
        *belief_fields, measurement_age, _ = self._memory
        has_begun = measurement_age >= 0
        age_of_mean = (Belief(*belief_fields).lag + 1) * has_begun
        _, self._memory = estimator.estimate(detached, self._memory)
        *belief_fields, _, _ = self._memory
        belief = Belief(*belief_fields)

        # The same step, with gradients.
        if estimator.acknowledged:
            acknowledged_age = observations[:, age_column - 1].long()
            last_input = self._candidates[torch.arange(batch), acknowledged_age]
        else:
            last_input = self._candidates.transpose(1, 2) @ self._age_law
        self._inputs = torch.cat([last_input, self._inputs[:, :-m]], dim=1)
        prior = self._mean_moved(since=age_of_mean, lag=belief.lag)
        innovation = observations[:, :outputs, None] - self._C @ prior
        self._mean = prior + _tensor(belief.gain) @ innovation
        estimate = self._mean_moved(since=belief.lag, lag=0 * belief.lag)[:, :, 0]

        passed_on = observations[:, outputs:age_column], observations[:, age_column + 1 :]
        packets = self._act(torch.cat([estimate, *passed_on], dim=1))

        # The input that will act next, for each age that the actuator's packet may have.
        self._memory = estimator.sent(packets.detach().numpy(), detached, self._memory)
        *_, candidates = self._memory
        when_empty = last_input if estimator.holds else _tensor(candidates[:, -1])
        newest = packets[:, :m].clamp(self._low, self._high)
        pending = observations.index_select(1, self._due)
        self._candidates = torch.cat([newest, pending, when_empty], dim=1).view(batch, -1, m)
        return packets

    def _mean_moved(self, since: Array, lag: Array) -> torch.Tensor:
        """The mean, which is of the state `since` steps ago, moved on to `lag` steps ago."""
        on_mean, on_inputs = self._estimator.kalman.mean_maps(since, lag)
        from_mean = (_tensor(on_mean) * self._mean.transpose(1, 2)).sum(dim=2, keepdim=True)
        from_inputs = (_tensor(on_inputs) * self._inputs[:, None]).sum(dim=2, keepdim=True)
        return from_mean + from_inputs


def _tensor(array: Array) -> torch.Tensor:
    return torch.from_numpy(array.astype(np.float32))
