"""`PacketPPO`: PPO for actions that are packets. It knows nothing of the plant or the delays' law.

It differs from PPO in three ways:

1. Only the entry that acted is credited, at the step at which it acted (`_Episodes.played`).
2. The policy sees the inputs that it has sent without their noise (`_Episodes.without_noise`).
3. Values are learned as logarithms, and advantages count relative to them (`PacketPPO._returns`).

The scales of the observations and of the noise follow the data, so units do not matter.
Saved models name the classes here, so they must stay in this module.
"""

import dataclasses
import itertools
import warnings
from collections import deque
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from ncs_gym.checks import Array, InputError, as_integer, as_number, check_names, require

require("ncs_gym.sb3", "stable_baselines3")

import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv, MaybeCallback, Schedule
from stable_baselines3.common.utils import LinearSchedule, explained_variance
from stable_baselines3.common.vec_env import VecEnv
from torch import Tensor, nn

from ncs_gym import storage
from ncs_gym.learning.vec_env import make_native_vec_env
from ncs_gym.policies.functions import FunctionPolicy
from ncs_gym.policies.history import SPANS, History
from ncs_gym.policies.protocol import check_observation
from ncs_gym.policies.transforms import TransformedPolicy
from ncs_gym.user_envs.containers import remote_of, task_of
from ncs_gym.user_envs.packet_layout import (
    PacketLayout,
    changed_actions,
    changed_observations,
    no_packets,
)

__all__ = ["PacketPPO"]

ENVS = 256
ROLLOUT_SIZE = 16_384
MAX_STORED_NUMBERS = 500_000_000

# Inputs and their noise are in units of half the action range.
_LARGEST_NOISE = 0.2
_SMALLEST_NOISE = 1e-7
_NOISE_PER_INPUT = 2.0  # over the size of the inputs that act without it
_NOISE_CHANGE = 0.06  # at most, in a rollout
_DROWNING = 100.0  # the first rollout is redone if the noise raises its cost by this factor
_NOISE_FREE_EVERY = 16  # episodes
_TOLERANCE = 1e-3  # between an input as it was sent, and as the env shows it

# The actor and the critic.
_OUTPUT_UNIT = 5.0  # in units of the noise
NETWORK_GAIN = 0.25  # so that the linear map keeps pace with the network beside it
_OVERLAP = 0.5  # the weight of an output in the next entry, over that in its own
_FEATURE_LIMIT = 1e6  # keeps the squares of a diverged plant's states finite
_CRITIC_FEATURE_LIMIT = 10.0
_CRITIC_SPAN = 4  # of the history. Longer ones tell the time, which it would mistake for a cause
_QUADRATIC_RANK = 16

# What adapts.
_FIRST_HORIZON = 5.0  # steps. While a plant diverges, its values are finite only for a short one
_HORIZON_GROWS_FOR = 0.25  # of the run
_SCALES_ADAPT_FOR = 0.4  # of the run. A new scale changes the policy, which needs time to follow
_FIRST_STEPS = 16  # of the first episodes, which give the first scales
_OFFSET = 2.0  # standard deviations. Starts that lie so far from 0 give a measurement its origin
_AGE_UNIT = 4.0  # in usual sizes. An age hardly varies, and would act as a restless bias
_NEAR = 2.0  # in usual sizes
_MEMORY = 0.8  # the weight of the earlier rollouts in a running size

# The update.
_LEARNING_RATE = LinearSchedule(start=2e-3, end=0.0, end_fraction=1.0)
_VALUE_UNIT = 0.01  # of a small reward. Values below it count as they are, and not as logarithms
_CRITIC_LAMBDA = 0.95  # with a smaller one, the critic lags behind a plant's slow modes
_SOFT_LIMIT = 2.0  # of a relative advantage
_LOG_RATIO_LIMIT = 10.0
_MAX_GRAD_NORM = 0.5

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
        """The new size of each column. It is 0 until there are values."""
        weights = weights.double()
        self.squares.mul_(_MEMORY).add_(weights @ values.double().square())
        self.weight.mul_(_MEMORY).add_(weights.sum())
        return (self.squares / self.weight).sqrt().nan_to_num(0).float()


def _network(
    inputs: int, widths: Sequence[int], outputs: int, activation: type[nn.Module]
) -> nn.Sequential:
    """Its output starts at zero."""
    sizes = [inputs, *widths]
    layers: list[nn.Module] = []
    for fan_in, fan_out in itertools.pairwise(sizes):
        layers += [nn.Linear(fan_in, fan_out), activation()]
    last = nn.Linear(sizes[-1], outputs)
    nn.init.zeros_(last.weight)
    nn.init.zeros_(last.bias)
    return nn.Sequential(*layers, last)


def _smoothing(layout: PacketLayout) -> Tensor:
    """Each entry is a weighted mean of the outputs near it, so rare ones learn from the others."""
    entries = torch.arange(layout.sequence_length)
    weights = _OVERLAP ** (entries[:, None] - entries).abs()
    return torch.kron(weights / weights.sum(dim=1, keepdim=True), torch.eye(layout.inputs))


class PacketPolicy(BasePolicy):
    """The actor is a linear map plus a network. The critic also sees the last age.

    Both take *features*: the `converted` observation and, with a sensor link, a `History`.
    """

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
            self._critic_features += History.added_size(*signals, _CRITIC_SPAN)
        self.linear = nn.Linear(features, self.layout.packet_size, bias=False)
        nn.init.zeros_(self.linear.weight)
        self.network = _network(features, widths["pi"], self.layout.packet_size, nn.Tanh)
        self.register_buffer("smoothing", _smoothing(self.layout))
        self.critic = _network(
            self._critic_features + self.layout.reach + 1, widths["vf"], 1, nn.ReLU
        )
        self.quadratic = nn.Linear(self._critic_features, _QUADRATIC_RANK, bias=False)
        self.quadratic_weight = nn.Parameter(torch.tensor(-1.0))
        self.optimizer = torch.optim.Adam(self.parameters(), lr_schedule(1), fused=True)

        # All that adapts is a buffer, and so is saved with the weights.
        self.register_buffer("origin", torch.zeros(self.layout.measurements))
        self.register_buffer("scale", torch.ones(features))
        self.register_buffer("output_unit", torch.ones(self.layout.packet_size))
        self.register_buffer("noise", torch.full((inputs,), _LARGEST_NOISE))
        self.register_buffer("age_counts", torch.zeros(self.layout.reach + 1))
        self.register_buffer("best_reward", torch.tensor(-torch.inf, dtype=torch.float64))
        self.register_buffer("value_unit", torch.zeros((), dtype=torch.float64))
        self.register_buffer("horizon", torch.zeros((), dtype=torch.float64))
        self.usual_observation = _RunningSize(self.observation_size)
        self.usual_input = _RunningSize(inputs)
        self.usual_advantage = _RunningSize(1)

        self._pending_columns = self.layout.pending_columns
        self._pending_count = len(self.layout.pending[0])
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

    @property
    def age_shares(self) -> Array:
        """How often each age has come up in training."""
        return (self.age_counts / self.age_counts.sum().clamp(min=1)).cpu().numpy()

    def _scaled(self, features: Tensor) -> Tensor:
        return (features / self.scale).clamp(-_FEATURE_LIMIT, _FEATURE_LIMIT)

    def forward(self, features: Tensor) -> Tensor:
        """The packets, before their noise and limits."""
        scaled = self._scaled(features)
        outputs = self.linear(scaled) + NETWORK_GAIN * self.network(scaled)
        return self.output_unit * (outputs @ self.smoothing.T)

    def log_values(self, features: Tensor, last_ages: Tensor) -> Tensor:
        """The logarithm of a quadratic form is built in, as costs near a set point have one."""
        scaled = self._scaled(features)[..., : self._critic_features]
        bounded = scaled.clamp(-_CRITIC_FEATURE_LIMIT, _CRITIC_FEATURE_LIMIT)
        ages = nn.functional.one_hot(last_ages, self.layout.reach + 1)
        general = self.critic(torch.cat([bounded, ages], dim=-1)).squeeze(-1)
        quadratic = self.quadratic(scaled).square().sum(dim=-1)
        return general + self.quadratic_weight * quadratic.log1p()

    def packets(self, features: Array) -> Array:
        with torch.no_grad():
            return self(torch.as_tensor(features, device=self.device)).cpu().numpy()

    def converted(self, observations: Array) -> Array:
        """Measurements count from the origin, and inputs in units of half their range."""
        for transform in self.layout.reordering:
            observations = transform.observation(observations, steps=np.empty(0))
        result = np.array(observations, np.float32)
        count = self.layout.measurements
        result[:, :count] = observations[:, :count] - self.origin.cpu().numpy()
        centre = np.tile(self.centre, self._pending_count)
        half_range = np.tile(self.half_range, self._pending_count)
        pending = observations[:, self._pending_columns]
        result[:, self._pending_columns] = (pending - centre) / half_range
        return result

    def limited(self, entries: Array) -> Array:
        """The inputs lie on the last axis."""
        return entries.clip(*self._limits)

    def as_actions(self, packets: Array) -> Array:
        actions = packets if self.layout.has_uneven_limits else self.unscale_action(packets)
        actions = actions.astype(self.action_space.dtype)
        return actions.clip(self.action_space.low, self.action_space.high)

    def history(self) -> History | None:
        """It weighs the inputs that are due by how often each age has come up."""
        layout = self.layout
        if not layout.has_sensor_link:
            return None
        shares = self.age_shares
        sent_ago, entries = layout.pending
        is_due = entries == layout.packets.entry(sent_ago)
        each_input = np.eye(layout.inputs)
        from_observation = np.zeros((layout.inputs, self.observation_size))
        from_observation[:, self._pending_columns] = np.kron(shares[sent_ago] * is_due, each_input)
        from_packet = shares[0] * np.eye(layout.inputs, layout.packet_size)
        return History(
            np.array(layout.measurements), np.array(SPANS), from_observation, from_packet
        )

    def _is_under_way(self, observations: Array) -> bool:
        """At a start all pending inputs are the default, and the measurement is fresh."""
        if not self.layout.shows_pending:
            return False
        pending = observations[:, self._pending_columns]
        inputs = self.layout.inputs
        differ = pending[:, inputs:] != pending[:, :-inputs]
        return bool(differ.any() or observations[:, -1].any())

    def _predict(self, observation: Any, deterministic: bool = False) -> Tensor:
        """From features. Stable-Baselines3 requires it, but `predict` does without."""
        return self(observation).clamp(-1, 1)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Array | None = None,
        deterministic: bool = False,
    ) -> tuple[Array, Any]:
        """It adds no noise, which only training can hide. With a sensor link it has a `state`."""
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


class _Played(NamedTuple):
    """For each env, the actor's sample of one step."""

    sent_ago: Array
    features: Array
    """Those from which the packet that acted was made."""
    means: Array
    """That packet without its noise: (envs, entries, inputs)."""
    noise: Array
    deviation: Array
    """The standard deviation with which the noise was drawn: (envs, 1, inputs)."""
    credited: Array
    """True for the entry that acted, if any did: (envs, entries)."""


class _Step(NamedTuple):
    """For each env, one step. The fields of a whole rollout have the step as their first axis."""

    features: Array
    last_ages: Array
    ages: Array
    rewards: Array
    dones: Array
    terminated: Array
    is_noise_free: Array
    played: _Played


class _Samples(NamedTuple):
    """What the gradient steps need, a row for each step that teaches."""

    sent_features: Tensor
    means: Tensor
    noise: Tensor
    deviation: Tensor
    credited: Tensor
    advantages: Tensor
    features: Tensor
    last_ages: Tensor
    targets: Tensor


class _Episodes:
    """The episodes under way, and their packets that may still act, in a ring by the step."""

    def __init__(self, policy: PacketPolicy, env: VecEnv) -> None:
        self._policy = policy
        self._env = env
        self._layout = layout = policy.layout
        self._sent_ago, self._pending_entries = layout.pending
        self._pending_columns = layout.pending_columns
        # What the env reports as applied is in these units.
        is_networked = remote_of(env) is not None
        self._applied_key = "applied_action" if is_networked else "applied_input"
        self._applied_unit = policy.half_range if is_networked else task_of(env).input_unit

        envs = env.num_envs
        self._envs = np.arange(envs)
        self._clock = 0
        ring = (layout.reach, envs)
        packet = (layout.sequence_length, layout.inputs)
        self._features = np.zeros((*ring, len(policy.scale)), np.float32)
        self._means = np.zeros((*ring, *packet), np.float32)
        self._noise = np.zeros((*ring, *packet), np.float32)
        self._deviation = np.ones((*ring, 1, layout.inputs), np.float32)

        self._steps = np.zeros(envs, np.int64)
        self._numbers = np.arange(envs)  # of the episodes, staggered
        self._memory: Array | None = None
        self.history = policy.history()
        self.last_ages = np.full(envs, layout.reach)
        self.starts = np.zeros((envs, layout.measurements), np.float32)

    @property
    def is_noise_free(self) -> Array:
        """These episodes show how large the inputs are that the policy needs."""
        return (self._numbers + 1) % _NOISE_FREE_EVERY == 0

    def without_noise(self, observations: Array) -> Array:
        """Each pending input of this episode becomes the mean from which it was drawn."""
        slots = (self._clock - self._sent_ago) % self._layout.reach
        index = (slots, self._envs[:, None], self._pending_entries)
        means = self._means[index]
        sent = self._policy.limited(means + self._noise[index])
        shown = observations[:, self._pending_columns].reshape(sent.shape)
        is_of_this_episode = (self._sent_ago <= self._steps[:, None])[..., None]
        if (is_of_this_episode & (np.abs(shown - sent) > _TOLERANCE)).any():
            raise changed_observations(self._env)
        pending = np.where(is_of_this_episode, self._policy.limited(means), shown)
        observations[:, self._pending_columns] = pending.reshape(len(observations), -1)
        return observations

    def see(self, observations: Array) -> tuple[Array, Array | None]:
        """The features, and the history's memory with them."""
        observations = self.without_noise(self._policy.converted(observations))
        if self.history is None:
            return observations, None
        return self.history.see(observations, self._steps, self._memory)

    def send(self, observations: Array) -> tuple[Array, Array]:
        """The features, and the packets with their noise."""
        features, self._memory = self.see(observations)
        starting = self._steps == 0
        self.starts[starting] = features[starting, : self._layout.measurements]

        slot = self._clock % self._layout.reach
        self._features[slot] = features
        self._means[slot] = self._policy.packets(features).reshape(self._means[slot].shape)
        self._deviation[slot] = self._policy.noise.cpu().numpy()
        self._noise[slot] = self._deviation[slot] * torch.randn(self._noise[slot].shape).numpy()
        self._noise[slot, self.is_noise_free] = 0
        packets = self._policy.limited(self._means[slot] + self._noise[slot])
        return features, packets.reshape(len(packets), -1)

    def played(self, ages: Array) -> _Played:
        """With age a, that is entry a of the packet of a steps ago, or its last if it is held."""
        # Otherwise the input was the default, a warm start's, or held from an unknown packet.
        was_sent = (ages < self._layout.reach) & (ages <= self._steps)
        is_entry = self._layout.packets.entry(ages)[:, None] == np.arange(self._means.shape[2])
        index = ((self._clock - ages) % self._layout.reach, self._envs)
        return _Played(
            sent_ago=ages,
            features=self._features[index],
            means=self._means[index],
            noise=self._noise[index],
            deviation=self._deviation[index],
            credited=is_entry & was_sent[:, None],
        )

    def advance(self, played: _Played, ages: Array, infos: list[dict[str, Any]]) -> None:
        """Past the step, in which the env must have applied what is `played`."""
        credited = played.credited[..., None]
        meant = self._policy.limited((credited * played.means).sum(axis=1))
        sent = self._policy.limited((credited * (played.means + played.noise)).sum(axis=1))
        applied = np.array([info[self._applied_key] for info in infos]).reshape(sent.shape)
        applied = (applied - self._policy.centre) / self._applied_unit
        if (credited.any(axis=1) & (np.abs(applied - sent) > _TOLERANCE)).any():
            raise changed_actions(self._env)

        if self.history is not None and self._memory is not None:
            slot = self._clock % self._layout.reach
            packets = self._means[slot].clip(-1, 1).reshape(len(ages), -1)
            observations = self._features[slot, :, : self._policy.observation_size]
            # Noise that has acted is told, or the policy would learn to distrust its own inputs.
            self._memory = self.history.remember(packets, observations, self._memory, sent - meant)
        self._clock += 1
        self._steps += 1
        self.last_ages = ages

    def restart(self, dones: Array) -> None:
        self._steps[dones] = 0
        self._numbers += dones
        self.last_ages = np.where(dones, self._layout.reach, self.last_ages)


class _Rollout:
    """In the place of Stable-Baselines3's buffer, which has no room for a sample from the past."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.steps: list[_Step] = []
        self.cut_short: list[tuple[int, list[int], Array]] = []
        """For each step with a time limit: the step, the envs, and their last features."""
        self.last_features = np.empty(0)
        self.last_ages = np.empty(0)

    def stacked(self) -> _Step:
        *columns, played = zip(*self.steps, strict=True)
        stacked_played = _Played(*map(np.stack, zip(*played, strict=True)))
        fields: list[Any] = [*map(np.stack, columns), stacked_played]
        return _Step(*fields)


def _as_sb3_env(env: GymEnv | str) -> GymEnv:
    if isinstance(env, gym.vector.VectorEnv):
        raise InputError("PacketPPO takes no Gymnasium vector env: use ncs_gym.make_sb3_env")
    if not isinstance(env, str):
        return env
    if env in gym.registry and str(gym.spec(env).entry_point).startswith("gymnasium."):
        raise no_packets()
    return make_native_vec_env(env, ENVS, {})


def _when_sent(values: Array, played: _Played) -> Array:
    """For each step, the value from when its packet was sent, or else the rollout's first.

    A sample's weight must not depend on what happened later, or bad luck would count for less.
    """
    steps = np.arange(len(values))[:, None]
    return np.take_along_axis(values, np.maximum(steps - played.sent_ago, 0), axis=0)


class PacketPPO(OnPolicyAlgorithm):
    """PPO for an env whose actions are packets, as a Stable-Baselines3 algorithm.

    It needs no model, no tuning and no `VecNormalize`. Its learning rate, horizon and scales follow
    the share of `learn`'s steps that remains, so give all the steps in one call. With a sensor link
    the policy has a memory: pass the `state` that `predict` returns to its next call.

    Args:
        policy: "MlpPolicy".
        env: The id of one of ncs-gym's envs, of which it makes a batch of 256. Or a `VecEnv`, or a
            single env: one of ncs-gym's, or any with Box actions behind `networked`.
        learning_rate: A number, or a function of the share of the run that remains. The default
            falls from 0.002 to 0.
        n_steps: The steps of each env between two updates. The default makes 16,384 in all.
        batch_size: The samples of one gradient step.
        n_epochs: How often an update goes through its samples.
        gamma: The discount, which is reached after a quarter of the run.
        gae_lambda: That of the advantages.
        clip_range: How far an update may change an action's probability.
        stats_window_size: Over how many episodes the log averages.
        tensorboard_log: A folder for TensorBoard's log.
        policy_kwargs: It may hold `net_arch`, the widths of the hidden layers: a list, or
            {"pi": [64, 64], "vf": [128, 128]}, which is the default.
        verbose: 1 prints the log.
        seed: Of the weights, the noise and the env.
        device: Where torch computes.

    Raises:
        InputError: If the age does not tell which entry acted: with `blend`, `stamped=False`,
            `send_every` or `request_at`. Also if a wrapper changes the packets, or the inputs that
            an observation shows. That may come to light only in the first steps of `learn`.

    Examples:
        >>> model = PacketPPO("MlpPolicy", "NetworkedPendulum-v0").learn(20_000)
        >>> model.predict(np.zeros(59))[0].shape
        (11,)
    """

    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {"MlpPolicy": PacketPolicy}
    policy: PacketPolicy  # type: ignore[assignment]
    rollout_buffer: _Rollout  # type: ignore[assignment]
    _last_obs: Any  # an array, where Stable-Baselines3 allows more

    def __init__(
        self,
        policy: str | type[PacketPolicy],
        env: GymEnv | str,
        learning_rate: float | Schedule | None = None,
        n_steps: int | None = None,
        batch_size: int = 1024,
        n_epochs: int = 2,
        gamma: float = 0.995,
        gae_lambda: float = 0.85,
        clip_range: float = 0.2,
        stats_window_size: int = 100,
        tensorboard_log: str | None = None,
        policy_kwargs: dict[str, Any] | None = None,
        verbose: int = 0,
        seed: int | None = None,
        device: torch.device | str = "cpu",
        _init_setup_model: bool = True,
    ) -> None:
        env = _as_sb3_env(env)
        # `load` may give no env, and then has all the settings in its file.
        layout = None if env is None else PacketLayout.of(env)
        if n_steps is None:
            n_steps = max(ROLLOUT_SIZE // getattr(env, "num_envs", 1), 1)
        if as_number("gamma", gamma, high=1) == 1:
            raise InputError("gamma must be below 1, as an episode's time limit is not its end")
        if learning_rate is None:
            learning_rate = _LEARNING_RATE
        elif not callable(learning_rate):
            as_number("learning_rate", learning_rate)
        policy_kwargs = dict(policy_kwargs or {})
        check_names("key of policy_kwargs", policy_kwargs, ["net_arch"])
        if isinstance(policy_kwargs.get("net_arch"), dict):
            check_names("key of net_arch in policy_kwargs", policy_kwargs["net_arch"], ["pi", "vf"])
        super().__init__(
            policy,  # type: ignore[arg-type]
            env,
            learning_rate=learning_rate,
            n_steps=as_integer("n_steps", n_steps, 1, MAX_STORED_NUMBERS),
            gamma=gamma,
            gae_lambda=as_number("gae_lambda", gae_lambda, high=1),
            ent_coef=0.0,
            vf_coef=1.0,
            max_grad_norm=_MAX_GRAD_NORM,
            use_sde=False,
            sde_sample_freq=-1,
            stats_window_size=stats_window_size,
            tensorboard_log=tensorboard_log,
            policy_kwargs=policy_kwargs,
            verbose=verbose,
            seed=seed,
            device=device,
            _init_setup_model=False,
        )
        self.batch_size = as_integer("batch_size", batch_size, 1, MAX_STORED_NUMBERS)
        self.n_epochs = as_integer("n_epochs", n_epochs, 1, 1000)
        self.clip_range = as_number("clip_range", clip_range, positive=True)
        if layout is not None:
            self.policy_kwargs["layout"] = dataclasses.asdict(layout)
            self.policy_kwargs["format_version"] = storage.FORMAT_VERSIONS["packet-ppo"]
        if _init_setup_model:
            self._setup_model()

    @staticmethod
    def _wrap_env(env: GymEnv | str, verbose: int = 0, monitor_wrapper: bool = True) -> VecEnv:
        """So that `load` and `set_env` take an id too."""
        return OnPolicyAlgorithm._wrap_env(_as_sb3_env(env), verbose, monitor_wrapper)

    def _setup_model(self) -> None:
        self._setup_lr_schedule()
        self.set_random_seed(self.seed)
        self.policy = self.policy_class(  # type: ignore[assignment]
            self.observation_space, self.action_space, self.lr_schedule, **self.policy_kwargs
        ).to(self.device)
        self.rollout_buffer = _Rollout()
        self._episodes: _Episodes | None = None
        self._noise_free_returns: deque[float] = deque(maxlen=self._stats_window_size)

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_episodes", "_noise_free_returns"]

    def _setup_learn(
        self,
        total_timesteps: int,
        callback: MaybeCallback = None,
        reset_num_timesteps: bool = True,
        tb_log_name: str = "run",
        progress_bar: bool = False,
    ) -> tuple[int, BaseCallback]:
        if self.env is None:
            raise InputError("this model has no env to learn in: pass one to load or set_env")
        self._check_env(self.env)
        if reset_num_timesteps or self._last_obs is None or self._episodes is None:
            self._last_obs = None  # which resets the env
            self._episodes = _Episodes(self.policy, self.env)
        if tb_log_name == "OnPolicyAlgorithm":
            tb_log_name = "PacketPPO"
        prepared = super()._setup_learn(
            total_timesteps, callback, reset_num_timesteps, tb_log_name, progress_bar
        )
        # Our own envs show deviations already.
        if not self.policy.value_unit and remote_of(self.env) is not None:
            starts = self._last_obs[:, : self.policy.layout.measurements]
            mean = starts.mean(axis=0)
            is_offset = np.abs(mean) > _OFFSET * starts.std(axis=0)
            self.policy.origin.copy_(self._tensor(mean * is_offset))
        return prepared

    def _check_env(self, env: VecEnv) -> None:
        layout = PacketLayout.of(env)
        if layout != self.policy.layout:
            raise InputError(
                f"this model is for {self.policy.layout}, and the env has {layout}: make a new one"
            )
        stored = (3 * self.n_steps + layout.reach) * env.num_envs * len(self.policy.scale)
        if stored > MAX_STORED_NUMBERS:
            raise InputError(
                f"PacketPPO would hold {stored:,} numbers, over its limit of {MAX_STORED_NUMBERS:,}"
                ": use a shorter sequence_length, fewer envs or a smaller n_steps"
            )
        if env.num_envs < _NOISE_FREE_EVERY:
            advice = "ncs_gym.make_sb3_env(id, 256, **keywords)"
            if remote_of(env) is not None:
                advice = "make_vec_env(function, 64)"
            warnings.warn(
                f"PacketPPO needs millions of steps, which are slow in a batch of {env.num_envs}: "
                f"pass a larger one, such as {advice}",
                stacklevel=4,
            )

    def collect_rollouts(  # type: ignore[override]
        self, env: VecEnv, callback: BaseCallback, rollout_buffer: _Rollout, n_rollout_steps: int
    ) -> bool:
        """False if a callback has stopped the run."""
        episodes = self._episodes
        assert episodes is not None
        episodes.history = self.policy.history()
        rollout_buffer.reset()
        callback.on_rollout_start()
        for n_steps in range(n_rollout_steps):
            features, packets = episodes.send(self._last_obs)
            actions = self.policy.as_actions(packets)
            new_obs, rewards, dones, infos = env.step(actions)
            self.num_timesteps += env.num_envs

            ages = np.array([info["age"] for info in infos])
            played = episodes.played(ages)
            is_noise_free = episodes.is_noise_free
            ended = np.flatnonzero(dones).tolist()
            cut_short = [index for index in ended if infos[index].get("TimeLimit.truncated")]
            terminated = dones.copy()
            terminated[cut_short] = False
            step = _Step(
                features=features,
                last_ages=episodes.last_ages,
                ages=ages,
                rewards=rewards,
                dones=dones,
                terminated=terminated,
                is_noise_free=is_noise_free,
                played=played,
            )
            rollout_buffer.steps.append(step)
            episodes.advance(played, ages, infos)

            if cut_short:
                final = np.array(new_obs)
                final[ended] = [infos[index]["terminal_observation"] for index in ended]
                final_features, _ = episodes.see(final)
                rollout_buffer.cut_short.append((n_steps, cut_short, final_features[cut_short]))
            for index in np.flatnonzero(dones & is_noise_free):
                if "episode" in infos[index]:
                    self._noise_free_returns.append(infos[index]["episode"]["r"])
            episodes.restart(dones)
            self._update_info_buffer(infos, dones)
            self._last_obs = new_obs
            self._last_episode_starts = dones

            callback.update_locals(locals())
            if not callback.on_step():
                return False

        rollout_buffer.last_features, _ = episodes.see(self._last_obs)
        rollout_buffer.last_ages = episodes.last_ages
        if self._noise_free_returns:
            self.logger.record("rollout/noise_free_ep_rew_mean", np.mean(self._noise_free_returns))
        callback.on_rollout_end()
        return True

    def train(self) -> None:
        """One update, from the last rollout."""
        rollout = self.rollout_buffer.stacked()
        if not (np.isfinite(rollout.rewards).all() and np.isfinite(rollout.features).all()):
            raise InputError("the env gave a reward or an observation that is not a finite number")
        self._update_learning_rate(self.policy.optimizer)
        self._lengthen_horizon()
        is_first = not self.policy.value_unit
        if is_first and self._start_with_less_noise(rollout):
            return
        rollout = self._as_shortfalls(rollout)
        with torch.no_grad():
            if is_first:
                self._first_scales(rollout)
            nearness = self._nearness(rollout.features)
            self._adapt_noise(rollout, nearness)
            if is_first or self._progress < _SCALES_ADAPT_FOR:
                self._adapt_scales(rollout, nearness)
            targets, advantages = self._returns(rollout)

        played = rollout.played
        teaches = ~rollout.is_noise_free
        if not teaches.any():
            return

        def rows(array: Array) -> Tensor:
            return self._tensor(array[teaches])

        weights = _when_sent(nearness, played) * played.credited.any(axis=-1)
        samples = _Samples(
            sent_features=rows(played.features),
            means=rows(played.means),
            noise=rows(played.noise),
            deviation=rows(played.deviation),
            credited=rows(played.credited),
            advantages=self._standardised(rows(advantages), rows(weights)),
            features=rows(rollout.features),
            last_ages=rows(rollout.last_ages),
            targets=rows(targets).float(),
        )
        count = len(samples.targets)
        for _ in range(self.n_epochs):
            for batch in torch.randperm(count).tensor_split(max(count // self.batch_size, 1)):
                self._descend(_Samples(*(field[batch] for field in samples)))
        self._n_updates += self.n_epochs

    def _tensor(self, array: Array) -> Tensor:
        return torch.as_tensor(array, device=self.device)

    @property
    def _progress(self) -> float:
        return min(1 - self._current_progress_remaining, 1)

    def _lengthen_horizon(self) -> None:
        """It never shortens again, as that would spoil a trained policy in a second `learn`."""
        last = 1 / (1 - self.gamma)
        share = min(self._progress / _HORIZON_GROWS_FOR, 1)
        horizon = _FIRST_HORIZON * (last / _FIRST_HORIZON) ** share
        self.policy.horizon.clamp_(min=horizon, max=last)
        self.logger.record("train/horizon", self.policy.horizon.item())

    def _start_with_less_noise(self, rollout: _Step) -> bool:
        """If the noise drowns all else, as it does where the input's limit is far too wide."""
        noise = self.policy.noise
        costs = rollout.rewards.max() - rollout.rewards.astype(np.float64)
        without_noise = costs[rollout.is_noise_free]
        with_noise = costs[~rollout.is_noise_free]
        if not (without_noise.any() and with_noise.any()) or noise.max() <= _SMALLEST_NOISE:
            return False
        excess = with_noise.mean() / without_noise.mean() / _DROWNING
        if excess < 1:
            return False
        noise.div_(2 * np.sqrt(excess)).clamp_(min=_SMALLEST_NOISE)
        assert self.env is not None
        self._last_obs = self.env.reset()
        self._episodes = _Episodes(self.policy, self.env)
        return True

    def _as_shortfalls(self, rollout: _Step) -> _Step:
        """Rewards less the best one so far, so that values have one sign and a logarithm.

        That changes no policy's rank, if an episode that has ended falls short for ever.
        """
        best = self.policy.best_reward
        highest = float(rollout.rewards.max())
        # A mere bonus for staying alive has one sign as it is, and would leave nothing but zeros.
        if (rollout.rewards[~rollout.terminated] == highest).all():
            highest = min(highest, 0)
        best.clamp_(min=highest)
        if rollout.terminated.any():  # it earns 0 from then on
            best.clamp_(min=0)
        steps_after = (self.policy.horizon.item() - 1) * rollout.terminated
        return rollout._replace(rewards=rollout.rewards - best.item() * (1 + steps_after))

    def _first_scales(self, rollout: _Step) -> None:
        """From the first steps, before an unstable plant has gone far."""
        policy = self.policy
        early = self._tensor(rollout.features[:_FIRST_STEPS])
        sizes = early.double().square().mean(dim=(0, 1)).sqrt()
        policy.scale.copy_(sizes.where(sizes > 0, 1))

        sizes_of_rewards = np.abs(rollout.rewards[rollout.rewards != 0])
        small_reward = np.quantile(sizes_of_rewards, 0.1) if len(sizes_of_rewards) else 1.0
        policy.value_unit.fill_(_VALUE_UNIT * small_reward)
        usual_value = np.median(rollout.rewards) * policy.horizon.item()
        *_, last_bias = policy.critic.parameters()
        last_bias.fill_(self._to_log(usual_value).item())

    def _nearness(self, features: Array) -> Array:
        """1 for states no farther out than the starts, and falling with the square beyond.

        A lost plant may be millions of times its usual size, and has nothing to teach.
        """
        assert self._episodes is not None
        count = self.policy.layout.measurements
        near = _NEAR * self.policy.scale[:count].double().cpu().numpy()

        def distance(states: Array) -> Array:
            return np.sqrt(1 + np.square(states / near).mean(axis=-1))

        of_starts = distance(self._episodes.starts).mean()
        return np.minimum(of_starts / distance(features[..., :count]), 1) ** 2

    def _adapt_noise(self, rollout: _Step, nearness: Array) -> None:
        """It follows the size of the inputs that act in the episodes without noise."""
        policy = self.policy
        acted = rollout.played.credited & rollout.is_noise_free[..., None]
        steps, envs, _ = acted.nonzero()
        inputs = self._tensor(policy.limited(rollout.played.means[acted]))
        needed = policy.usual_input.update(inputs, self._tensor(nearness[steps, envs] ** 2))
        if acted.any():
            wanted = _NOISE_PER_INPUT * needed
            if policy.layout.has_sensor_link:  # the best estimate of a state depends on the noise
                wanted *= 1 - self._progress / 2
            change = (wanted / policy.noise).clamp(1 - _NOISE_CHANGE, 1 + _NOISE_CHANGE)
            policy.noise.mul_(change).clamp_(_SMALLEST_NOISE, _LARGEST_NOISE)
        self.logger.record("train/std", policy.noise.mean().item())

    def _adapt_scales(self, rollout: _Step, nearness: Array) -> None:
        """Measurements go by their usual size, and inputs by their noise."""
        policy = self.policy
        layout = policy.layout
        size = policy.observation_size
        observations = self._tensor(rollout.features[..., :size]).flatten(end_dim=1)
        weights = self._tensor(nearness**2 * ~rollout.is_noise_free).flatten()
        sizes = policy.usual_observation.update(observations, weights)
        sizes[layout.pending_columns.stop :] *= _AGE_UNIT
        policy.scale[:size] = sizes.where(sizes > 0, policy.scale[:size])
        if layout.has_sensor_link:
            of_measurements = policy.scale[: layout.measurements].cpu().numpy()
            units = History.units(of_measurements, policy.noise.cpu().numpy())
            policy.scale[size:] = self._tensor(units)
        policy.output_unit.copy_(_OUTPUT_UNIT * policy.noise.tile(layout.sequence_length))

        # With its noise hidden, an update cannot tell when a policy begins to excite itself. So a
        # pending input counts only as far as it may act, and hardly while the horizon is short.
        ages = self._tensor(rollout.ages).flatten()
        policy.age_counts += ages.bincount(minlength=layout.reach + 1)
        chances = self._tensor(layout.chances_to_act(policy.age_shares))
        relevance = (chances * policy.horizon * (1 - self.gamma)).sqrt()
        policy.scale[layout.pending_columns] = (policy.noise / relevance[:, None]).flatten()

    def _to_log(self, values: Array) -> Array:
        """The signed logarithm, which the critic predicts."""
        return np.arcsinh(values / self.policy.value_unit.item())

    def _from_log(self, log_values: Array) -> Array:
        return np.sinh(log_values.clip(-300, 300)) * self.policy.value_unit.item()

    def _relative(self, advantages: Array, values: Array) -> Array:
        """To their states' values, so that falling episodes do not drown the others."""
        sizes = np.abs(values)
        return np.arcsinh(advantages / (sizes + np.quantile(sizes, 0.25) + 1e-300) / _SOFT_LIMIT)

    def _returns(self, rollout: _Step) -> tuple[Array, Array]:
        """The critic's targets, and the relative advantages."""
        horizon = self.policy.horizon.item()
        gamma = 1 - 1 / horizon
        rewards = rollout.rewards.astype(np.float64)
        # Once a diverging plant is caught, the critic must not linger on its huge costs.
        worst = self._to_log(rewards.min(initial=0) * horizon)

        def log_values_of(features: Array, last_ages: Array) -> Array:
            predicted = self.policy.log_values(self._tensor(features), self._tensor(last_ages))
            return np.maximum(predicted.double().cpu().numpy(), worst)

        for step, envs, features in self.rollout_buffer.cut_short:
            rest = log_values_of(features, rollout.ages[step, envs])
            rewards[step, envs] += gamma * self._from_log(rest)

        log_values = log_values_of(rollout.features, rollout.last_ages)
        last = log_values_of(self.rollout_buffer.last_features, self.rollout_buffer.last_ages)

        def log_returns(gae_lambda: float) -> Array:
            """Mixed as logarithms, or a diverging plant's last steps would outweigh all others."""
            returns = np.empty_like(log_values)
            future = last
            for step in reversed(range(len(rewards))):
                goes_on = ~rollout.dones[step]
                returns[step] = self._to_log(
                    rewards[step] + gamma * goes_on * self._from_log(future)
                )
                future = gae_lambda * returns[step] + (1 - gae_lambda) * log_values[step]
            return returns

        targets = log_returns(_CRITIC_LAMBDA)
        self.logger.record(
            "train/explained_variance", explained_variance(log_values.ravel(), targets.ravel())
        )
        values = self._from_log(log_values)
        when_sent = _when_sent(values, rollout.played)
        return targets, self._relative(
            self._from_log(log_returns(self.gae_lambda)) - values, when_sent
        )

    def _standardised(self, advantages: Tensor, weights: Tensor) -> Tensor:
        """By a running size, since a rollout of lost plants must not be scaled up."""
        mean = (weights @ advantages / weights.sum()).nan_to_num(0)
        weighted = weights * (advantages - mean)
        size = self.policy.usual_advantage.update(weighted[:, None], torch.ones_like(weights))
        return (weighted / size.where(size > 0, 1)).float()

    def _descend(self, samples: _Samples) -> None:
        """PPO's clipped objective for the entries that acted, and least squares for the critic."""
        policy = self.policy
        shift = samples.means - policy(samples.sent_features).view_as(samples.means)
        squares_gained = samples.noise.square() - (samples.noise + shift).square()
        log_ratios = (squares_gained / (2 * samples.deviation.square())).sum(dim=-1)
        ratio = (log_ratios * samples.credited).sum(dim=-1).clamp(max=_LOG_RATIO_LIMIT).exp()
        clipped = ratio.clamp(1 - self.clip_range, 1 + self.clip_range)
        gain = torch.minimum(ratio * samples.advantages, clipped * samples.advantages).mean()
        predicted = policy.log_values(samples.features, samples.last_ages)
        value_loss = nn.functional.mse_loss(predicted, samples.targets)

        policy.optimizer.zero_grad()
        (value_loss - gain).backward()
        actor_parameters = [*policy.linear.parameters(), *policy.network.parameters()]
        nn.utils.clip_grad_norm_(actor_parameters, self.max_grad_norm)
        policy.optimizer.step()
        self.logger.record_mean("train/value_loss", value_loss.item())
        self.logger.record_mean("train/clip_fraction", (ratio != clipped).float().mean().item())
