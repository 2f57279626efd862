"""The actor and the critic of `PacketPPO`."""

import dataclasses
import itertools
import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn

from ncs_gym import storage
from ncs_gym.checks import Array, InputError
from ncs_gym.policies.functions import FunctionPolicy
from ncs_gym.policies.history import SPANS, History
from ncs_gym.policies.protocol import check_observation
from ncs_gym.policies.transforms import TransformedPolicy
from ncs_gym.sb3.tuning import TUNING
from ncs_gym.user_envs.packet_layout import PacketLayout

_NEEDS_STATE = (
    "With a sensor link PacketPPO has a memory, and without it may lose the plant. Pass it on: "
    "action, state = model.predict(observation, state), with state = None at an episode's start"
)


class _RunningSize(nn.Module):
    """A weighted root mean square, which forgets earlier rollouts."""

    squares: Tensor
    weight: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self.register_buffer("squares", torch.zeros(size, dtype=torch.float64))
        self.register_buffer("weight", torch.zeros((), dtype=torch.float64))

    def update(self, values: Tensor, weights: Tensor) -> Tensor:
        """Add a rollout's values, and return each column's size, which is 0 before any values."""
        weights = weights.double()
        self.squares.mul_(TUNING.memory).add_(weights @ values.double().square())
        self.weight.mul_(TUNING.memory).add_(weights.sum())
        return (self.squares / self.weight).sqrt().nan_to_num(0).float()


def _network(
    inputs: int, widths: Sequence[int], outputs: int, activation: type[nn.Module]
) -> nn.Sequential:
    """A feed-forward network whose output starts at zero."""
    sizes = [inputs, *widths]
    layers: list[nn.Module] = []
    for fan_in, fan_out in itertools.pairwise(sizes):
        layers += [nn.Linear(fan_in, fan_out), activation()]
    last = nn.Linear(sizes[-1], outputs)
    nn.init.zeros_(last.weight)
    nn.init.zeros_(last.bias)
    return nn.Sequential(*layers, last)


def _smoothing(layout: PacketLayout) -> Tensor:
    """The matrix that averages neighbouring entries, so that rare ones learn from the others."""
    entries = torch.arange(layout.sequence_length)
    weights = TUNING.overlap ** (entries[:, None] - entries).abs()
    return torch.kron(weights / weights.sum(dim=1, keepdim=True), torch.eye(layout.inputs))


class PacketPolicy(BasePolicy):
    """The actor is a linear map plus a network. The critic also sees the last age.

    Both take *features*: the `converted` observation and, with a sensor link, a `History`.
    """

    __module__ = "ncs_gym.sb3"  # the name in saved models
    action_space: spaces.Box
    origin: Tensor
    scale: Tensor
    output_unit: Tensor
    smoothing: Tensor
    noise: Tensor
    age_counts: Tensor
    best_reward: Tensor
    value_unit: Tensor
    horizon: Tensor

    def __init__(
        self,
        observation_space: spaces.Box,
        action_space: spaces.Box,
        lr_schedule: Schedule,
        layout: dict[str, Any],
        format_version: int,
        net_arch: Sequence[int] | dict[str, Sequence[int]] | None = None,
    ) -> None:
        super().__init__(observation_space, action_space, squash_output=True)
        if format_version > storage.FORMAT_VERSIONS["packet-ppo"]:
            raise InputError("this PacketPPO was saved by a newer version: upgrade ncs-gym")
        self.layout = PacketLayout(**layout)
        self.format_version = format_version
        self.net_arch = net_arch
        widths: dict[str, Sequence[int]] = {"pi": [64, 64], "vf": [128, 128]}
        if net_arch is not None:
            widths |= net_arch if isinstance(net_arch, dict) else {"pi": net_arch, "vf": net_arch}

        inputs = self.layout.inputs
        self.observation_size = observation_space.shape[0]
        features = self._critic_features = self.observation_size
        if self.layout.has_sensor_link:
            signals = (self.layout.measurements, inputs)
            features += History.added_size(*signals)
            self._critic_features += History.added_size(*signals, TUNING.critic_span)
        self.linear = nn.Linear(features, self.layout.packet_size, bias=False)
        nn.init.zeros_(self.linear.weight)
        self.network = _network(features, widths["pi"], self.layout.packet_size, nn.Tanh)
        self.register_buffer("smoothing", _smoothing(self.layout))
        self.critic = _network(
            self._critic_features + self.layout.reach + 1, widths["vf"], 1, nn.ReLU
        )
        self.quadratic = nn.Linear(self._critic_features, TUNING.quadratic_rank, bias=False)
        self.quadratic_weight = nn.Parameter(torch.tensor(-1.0))
        self.optimizer = torch.optim.Adam(self.parameters(), lr_schedule(1), fused=True)

        # All that adapts is a buffer, and so is saved with the weights.
        self.register_buffer("origin", torch.zeros(self.layout.measurements))
        self.register_buffer("scale", torch.ones(features))
        self.register_buffer("output_unit", torch.ones(self.layout.packet_size))
        self.register_buffer("noise", torch.full((inputs,), TUNING.largest_noise))
        self.register_buffer("age_counts", torch.zeros(self.layout.reach + 1))
        self.register_buffer("best_reward", torch.tensor(-torch.inf, dtype=torch.float64))
        self.register_buffer("value_unit", torch.zeros((), dtype=torch.float64))
        self.register_buffer("horizon", torch.zeros((), dtype=torch.float64))
        self.usual_observation = _RunningSize(self.observation_size)
        self.usual_input = _RunningSize(inputs)
        self.usual_advantage = _RunningSize(1)

        self._pending_columns = self.layout.pending_columns
        self._pending_count = len(self.layout.pending.entries)
        low = action_space.low[:inputs].astype(np.float64)
        high = action_space.high[:inputs].astype(np.float64)
        is_uneven = self.layout.has_uneven_limits
        self.centre = np.zeros(inputs) if is_uneven else (high + low) / 2
        self.half_range = np.ones(inputs) if is_uneven else (high - low) / 2
        self._limits = (low.astype(np.float32), high.astype(np.float32)) if is_uneven else (-1, 1)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return {
            "observation_space": self.observation_space,
            "action_space": self.action_space,
            "lr_schedule": self._dummy_schedule,
            "layout": dataclasses.asdict(self.layout),
            "format_version": self.format_version,
            "net_arch": self.net_arch,
        }

    @cached_property
    def column_order(self) -> Array:
        return self.layout.column_order(self.observation_size)

    @property
    def age_shares(self) -> Array:
        """How often each age has come up in training."""
        return (self.age_counts / self.age_counts.sum().clamp(min=1)).cpu().numpy()

    def _scaled(self, features: Tensor) -> Tensor:
        return (features / self.scale).clamp(-TUNING.feature_limit, TUNING.feature_limit)

    def forward(self, features: Tensor) -> Tensor:
        """The actor's packets, before their noise and limits."""
        scaled = self._scaled(features)
        outputs = self.linear(scaled) + TUNING.network_gain * self.network(scaled)
        return self.output_unit * (outputs @ self.smoothing.T)

    def log_values(self, features: Tensor, last_ages: Tensor) -> Tensor:
        """The critic's output. It has a quadratic term, as costs near a set-point are quadratic."""
        scaled = self._scaled(features)[..., : self._critic_features]
        bounded = scaled.clamp(-TUNING.critic_feature_limit, TUNING.critic_feature_limit)
        ages = nn.functional.one_hot(last_ages, self.layout.reach + 1)
        general = self.critic(torch.cat([bounded, ages], dim=-1)).squeeze(-1)
        quadratic = self.quadratic(scaled).square().sum(dim=-1)
        return general + self.quadratic_weight * quadratic.log1p()

    def tensor(self, array: Array) -> Tensor:
        return torch.as_tensor(array, device=self.device)

    def packets(self, features: Array) -> Array:
        with torch.no_grad():
            return self(self.tensor(features)).cpu().numpy()

    def converted(self, observations: Array) -> Array:
        """The observations in the weights' order, and in their units.

        Measurements count from the origin, and inputs in units of half their range.
        """
        if self.layout.setpoints:
            observations = observations[:, self.column_order]
        result = np.array(observations, np.float32)
        count = self.layout.measurements
        result[:, :count] = observations[:, :count] - self.origin.cpu().numpy()
        centre = np.tile(self.centre, self._pending_count)
        half_range = np.tile(self.half_range, self._pending_count)
        pending = observations[:, self._pending_columns]
        result[:, self._pending_columns] = (pending - centre) / half_range
        return result

    def limited(self, entries: Array) -> Array:
        """The entries, clipped to the action range. Their inputs lie on the last axis."""
        return entries.clip(*self._limits)

    def as_actions(self, packets: Array) -> Array:
        actions = packets if self.layout.has_uneven_limits else self.unscale_action(packets)
        actions = actions.astype(self.action_space.dtype)
        return actions.clip(self.action_space.low, self.action_space.high)

    def history(self) -> History | None:
        """The `History` for a sensor link, which weighs the due inputs by their ages' shares."""
        layout = self.layout
        if not layout.has_sensor_link:
            return None
        shares = self.age_shares
        sent_ago, ahead, _, _ = layout.pending
        is_due = ahead == 0
        each_input = np.eye(layout.inputs)
        from_observation = np.zeros((layout.inputs, self.observation_size))
        from_observation[:, self._pending_columns] = np.kron(shares[sent_ago] * is_due, each_input)
        from_packet = shares[0] * np.eye(layout.inputs, layout.packet_size)
        return History(
            np.array(layout.measurements), np.array(SPANS), from_observation, from_packet
        )

    def _is_under_way(self, observations: Array) -> bool:
        """Whether any episode has left its start, where pending inputs are equal and ages 0."""
        if not self.layout.shows_pending:
            return False
        pending = observations[:, self._pending_columns]
        inputs = self.layout.inputs
        differ = pending[:, inputs:] != pending[:, :-inputs]
        return bool(differ.any() or observations[:, -1].any())

    def _predict(self, observation: Any, deterministic: bool = False) -> Tensor:
        """The packets for features. Stable-Baselines3 requires this, though `predict` skips it."""
        return self(observation).clamp(-1, 1)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Array | None = None,
        deterministic: bool = False,
    ) -> tuple[Array, Any]:
        """The actions, always without noise. With a sensor link, `state` is the memory."""
        observation = check_observation(observation, self.observation_size)
        observations = self.converted(np.atleast_2d(observation))
        history = self.history()
        if history is None:
            packets = self.packets(observations)
        else:
            if state is None and episode_start is None and self._is_under_way(observations):
                warnings.warn(_NEEDS_STATE, stacklevel=3)
            remembering = TransformedPolicy(FunctionPolicy(self.packets, batched=True), [history])
            packets, state = remembering.predict(observations, state, episode_start)
        actions = self.as_actions(packets)
        return actions.reshape(*observation.shape[:-1], -1), state
