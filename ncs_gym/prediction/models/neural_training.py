"""Trains a `NeuralModel`'s network with torch."""

from collections.abc import Callable, Sequence

import numpy as np
import torch

from ncs_gym.checks import Array
from ncs_gym.prediction.models.designs import Design
from ncs_gym.prediction.models.neural import WIDEST_INPUT
from ncs_gym.prediction.models.trajectories import Trajectory, column_scales, inputs_and_changes

_WARM_UP_UPDATES = 50
_WEIGHT_DECAY = 0.02
_LEAST_VARIANCE = 1e-5
_SMOOTH_BELOW = 0.02  # of a usual change


class Trainer:
    """Minimises a smooth absolute error, so that impacts do not dominate.

    The first trajectories fix the scales of the inputs and the changes.
    """

    def __init__(self, trajectories: Sequence[Trajectory], design: Design, seed: int) -> None:
        self._design = design
        inputs, changes = inputs_and_changes(trajectories)
        self._mean = _tensor(inputs.mean(axis=0))
        self._scale = _tensor(column_scales(inputs))
        self._whitening = _whitening(inputs) if design.whitens else None
        self._change_scale = _tensor(np.sqrt((changes**2).mean(axis=0)))
        self._error_unit = torch.where(self._change_scale > 0, self._change_scale, 1.0)
        self._generator = torch.Generator().manual_seed(seed)

        input_size = inputs.shape[1]
        output_size = changes.shape[1]
        fan_ins = [input_size] + [design.width] * (design.layers - 1)
        self._weights = [self._random_weights(fan_in) for fan_in in fan_ins]
        self._biases = torch.zeros((design.layers, design.width), requires_grad=True)
        # These start at 0, so the first prediction is that nothing changes.
        self._last_weights = torch.zeros((design.width, output_size), requires_grad=True)
        self._last_bias = torch.zeros(output_size, requires_grad=True)
        self._shortcut = torch.zeros((input_size, output_size), requires_grad=True)
        self._optimiser = torch.optim.AdamW(
            [*self._weights, self._biases, self._last_weights, self._last_bias, self._shortcut],
            betas=(0.9, 0.98),
            weight_decay=_WEIGHT_DECAY,
            fused=True,
        )

    def _random_weights(self, fan_in: int) -> torch.Tensor:
        weights = torch.randn(fan_in, self._design.width, generator=self._generator) / fan_in**0.5
        return weights.requires_grad_()

    def train(
        self, trajectories: Sequence[Trajectory], updates: int, after_update: Callable[[], None]
    ) -> None:
        """Take so many updates, over which the learning rate falls to 0."""
        # One row for each observation, with the action that follows it and the steps that do.
        observations = _tensor(np.vstack([one.observations for one in trajectories]))
        padded = [np.pad(one.actions, ((0, 1), (0, 0))) for one in trajectories]
        actions = _tensor(np.vstack(padded))
        countdowns = [np.arange(len(one.actions), -1, -1) for one in trajectories]
        steps_left = torch.from_numpy(np.concatenate(countdowns))
        possible_starts = steps_left.nonzero()[:, 0]
        ahead = torch.arange(self._design.unrolled_steps + 1)[:, None]

        for update in range(updates):
            picks = torch.randint(
                len(possible_starts), (self._design.batch,), generator=self._generator
            )
            starts = possible_starts[picks]
            rows = (starts + ahead).clamp(max=len(observations) - 1)
            predicted = [observations[starts]]
            for action in actions[rows[:-1]]:
                predicted.append(self._step(predicted[-1], action))
            misses = (torch.stack(predicted[1:]) - observations[rows[1:]]) / self._error_unit
            errors = (misses**2 + _SMOOTH_BELOW**2).sqrt().mean(dim=2)
            within_trajectory = ahead[1:] <= steps_left[starts]
            loss = (errors * (within_trajectory / ahead[1:])).mean()

            self._optimiser.zero_grad()
            loss.backward()
            rate = min((update + 1) / _WARM_UP_UPDATES, 1 - update / updates)
            self._optimiser.param_groups[0]["lr"] = self._design.learning_rate * rate
            self._optimiser.step()
            after_update()

    def _step(self, observations: torch.Tensor, actions: torch.Tensor) -> torch.Tensor:
        """`NeuralModel.step`, with gradients."""
        inputs = (torch.cat([observations, actions], dim=1) - self._mean) / self._scale
        inputs = inputs.clamp(-WIDEST_INPUT, WIDEST_INPUT)
        if self._whitening is not None:
            inputs = inputs @ self._whitening
        values = inputs
        for weights, bias in zip(self._weights, self._biases, strict=True):
            values = torch.nn.functional.silu(torch.addmm(bias, values, weights))
        change = torch.addmm(self._last_bias, values, self._last_weights)
        change = torch.addmm(change, inputs, self._shortcut)
        return torch.addcmul(observations, change, self._change_scale)

    def arrays(self) -> dict[str, Array]:
        """The fields of a `NeuralModel` that training decides."""
        tensors = {
            "mean": self._mean,
            "scale": self._scale,
            "change_scale": self._change_scale,
            "first_weights": self._weights[0],
            "hidden_weights": torch.stack(self._weights[1:]),
            "biases": self._biases,
            "last_weights": self._last_weights,
            "last_bias": self._last_bias,
            "shortcut": self._shortcut,
        }
        if self._whitening is not None:
            for name in ("first_weights", "shortcut"):
                tensors[name] = self._whitening @ tensors[name]
        return {name: tensor.detach().numpy().copy() for name, tensor in tensors.items()}


def _whitening(inputs: Array) -> torch.Tensor:
    """The matrix that decorrelates the standardised inputs."""
    standardised = (inputs - inputs.mean(axis=0)) / column_scales(inputs)
    variances, directions = np.linalg.eigh(np.cov(standardised.T))
    return _tensor(directions / np.sqrt(variances + _LEAST_VARIANCE))


def _tensor(array: Array) -> torch.Tensor:
    return torch.from_numpy(array.astype(np.float32))
