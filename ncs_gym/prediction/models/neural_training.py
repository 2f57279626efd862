"""Trains a `NeuralModel`'s network with torch."""

from collections.abc import Callable, Sequence

import numpy as np
import torch

from ncs_gym.checks import Array
from ncs_gym.prediction.models.neural import WIDEST_INPUT
from ncs_gym.prediction.models.trajectories import Trajectory

_WIDTH, _LAYERS, _UNROLLED, _BATCH = 256, 3, 3, 192
_LEARNING_RATE, _WEIGHT_DECAY, _SMOOTH_BELOW = 8e-3, 0.02, 0.02


class Trainer:
    """The loss is a smooth absolute error over a few unrolled steps, so impacts do not dominate."""

    def __init__(self, rollouts: Sequence[Trajectory], seed: int) -> None:
        inputs = np.vstack([np.hstack([seen[:-1], actions]) for seen, actions in rollouts])
        changes = np.vstack([np.diff(seen, axis=0) for seen, _ in rollouts])
        self._mean = _tensor(inputs.mean(axis=0))
        self._scale = _tensor(np.where(np.ptp(inputs, axis=0) > 0, inputs.std(axis=0), 1))
        self._change_scale = _tensor(np.sqrt((changes**2).mean(axis=0)))
        self._error_unit = torch.where(self._change_scale > 0, self._change_scale, 1.0)
        self._generator = torch.Generator().manual_seed(seed)
        sizes = [inputs.shape[1], *[_WIDTH] * _LAYERS]
        self._weights = [
            (torch.randn(size, _WIDTH, generator=self._generator) / size**0.5).requires_grad_()
            for size in sizes[:-1]
        ]
        n = changes.shape[1]
        shapes = (_LAYERS, _WIDTH), (_WIDTH, n), (n,), (sizes[0], n)
        self._biases, self._last, self._last_bias, self._shortcut = rest = [
            torch.zeros(shape, requires_grad=True) for shape in shapes
        ]
        self._optimiser = torch.optim.AdamW(
            self._weights + rest, betas=(0.9, 0.98), weight_decay=_WEIGHT_DECAY, fused=True
        )

    def train(self, rollouts: Sequence[Trajectory], updates: int, tick: Callable[[], None]) -> None:
        """The learning rate falls to 0 over these updates."""
        seen = _tensor(np.vstack([own.observations for own in rollouts]))
        actions = _tensor(np.vstack([np.pad(own.actions, ((0, 1), (0, 0))) for own in rollouts]))
        left = torch.from_numpy(
            np.concatenate([np.arange(len(own.actions), -1, -1) for own in rollouts])
        )
        starts, ahead = left.nonzero()[:, 0], torch.arange(_UNROLLED + 1)[:, None]
        for update in range(updates):
            first = starts[torch.randint(len(starts), (_BATCH,), generator=self._generator)]
            rows = (first + ahead).clamp(max=len(seen) - 1)
            predicted = [seen[first]]
            for action in actions[rows[:-1]]:
                predicted.append(self._step(predicted[-1], action))
            misses = (torch.stack(predicted[1:]) - seen[rows[1:]]) / self._error_unit
            weights = (ahead[1:] <= left[first]) / ahead[1:]  # nothing counts past a rollout's end
            loss = ((misses**2 + _SMOOTH_BELOW**2).sqrt().mean(dim=2) * weights).mean()
            self._optimiser.zero_grad()
            loss.backward()
            rate = min((update + 1) / 50, 1 - update / updates)
            self._optimiser.param_groups[0]["lr"] = _LEARNING_RATE * rate
            self._optimiser.step()
            tick()

    def _step(self, seen: torch.Tensor, actions: torch.Tensor) -> torch.Tensor:
        inputs = (torch.cat([seen, actions], dim=1) - self._mean) / self._scale
        values = inputs = inputs.clamp(-WIDEST_INPUT, WIDEST_INPUT)
        for weights, bias in zip(self._weights, self._biases, strict=True):
            values = torch.nn.functional.silu(torch.addmm(bias, values, weights))
        change = torch.addmm(
            torch.addmm(self._last_bias, values, self._last), inputs, self._shortcut
        )
        return torch.addcmul(seen, change, self._change_scale)

    def arrays(self) -> dict[str, Array]:
        tensors = {
            "mean": self._mean,
            "scale": self._scale,
            "change_scale": self._change_scale,
            "first_weights": self._weights[0],
            "hidden_weights": torch.stack(self._weights[1:]),
            "biases": self._biases,
            "last_weights": self._last,
            "last_bias": self._last_bias,
            "shortcut": self._shortcut,
        }
        return {name: own.detach().numpy().copy() for name, own in tensors.items()}


def _tensor(array: Array) -> torch.Tensor:
    return torch.from_numpy(array.astype(np.float32))
