"""The packets under way, and which of their entries each step credits."""

from typing import Any, NamedTuple

import numpy as np
import torch
from stable_baselines3.common.vec_env import VecEnv

from ncs_gym.checks import Array
from ncs_gym.networks.packets import input_rows
from ncs_gym.networks.ring import Ring
from ncs_gym.sb3.policy import PacketPolicy
from ncs_gym.sb3.tuning import TUNING
from ncs_gym.user_envs.containers import remote_of, task_of
from ncs_gym.user_envs.packet_layout import changed_actions, changed_observations


class Played(NamedTuple):
    """For each env, the packet that acted at one step, and how the actor drew it."""

    sent_ago: Array
    features: Array
    """The features from which the packet that acted was made."""
    means: Array
    """The packet that acted, without its noise: (envs, entries, inputs)."""
    noise: Array
    deviation: Array
    """The standard deviation with which the noise was drawn: (envs, 1, inputs)."""
    credited: Array
    """True for the entry that acted, if any did: (envs, entries)."""


class Step(NamedTuple):
    """One step of every env. The fields of a whole rollout have the step as their first axis."""

    features: Array
    last_ages: Array
    ages: Array
    rewards: Array
    dones: Array
    terminated: Array
    is_noise_free: Array
    played: Played


class Episodes:
    """The episodes under way, and how each of their packets that may still act was drawn."""

    def __init__(self, policy: PacketPolicy, env: VecEnv) -> None:
        self._policy = policy
        self._env = env
        self._layout = layout = policy.layout
        self._sent_ago = layout.pending.sent_ago
        self._pending_columns = layout.pending_columns
        # What the env reports as applied is in these units.
        is_networked = remote_of(env) is not None
        self._applied_key = "applied_action" if is_networked else "applied_input"
        self._applied_unit = policy.half_range if is_networked else task_of(env).input_unit

        envs = env.num_envs
        self._packet_shape = (envs, layout.sequence_length, layout.inputs)
        once_a_packet = layout.packets._replace(length=1)
        no_input = np.zeros(layout.inputs, np.float32)
        self._features = Ring(once_a_packet, np.zeros(len(policy.scale), np.float32), envs)
        self._deviation = Ring(once_a_packet, no_input + 1, envs)
        self._means = Ring(layout.packets, no_input, envs)
        self._noise = Ring(layout.packets, no_input, envs)
        self._pending = self._means.rows_at(input_rows(layout.pending.positions, layout.inputs))

        self._steps = np.zeros(envs, np.int64)
        self._numbers = np.arange(envs)  # of the episodes, staggered
        self._memory: Array | None = None
        self.history = policy.history()
        self.last_ages = np.full(envs, layout.reach)
        self.starts = np.zeros((envs, layout.measurements), np.float32)

    @property
    def is_noise_free(self) -> Array:
        """Which episodes get no noise. They show how large the inputs are that the policy needs."""
        return (self._numbers + 1) % TUNING.noise_free_every == 0

    def without_noise(self, observations: Array) -> Array:
        """The observations, with each pending input's mean in place of the input that was sent."""
        shape = (len(observations), len(self._sent_ago), self._layout.inputs)
        means = self._means.read(self._pending).T.reshape(shape)
        noise = self._noise.read(self._pending).T.reshape(shape)
        sent = self._policy.limited(means + noise)
        shown = observations[:, self._pending_columns].reshape(sent.shape)
        is_of_this_episode = (self._sent_ago <= self._steps[:, None])[..., None]
        if (is_of_this_episode & (np.abs(shown - sent) > TUNING.tolerance)).any():
            raise changed_observations(self._env)
        pending = np.where(is_of_this_episode, self._policy.limited(means), shown)
        observations[:, self._pending_columns] = pending.reshape(len(observations), -1)
        return observations

    def see(self, observations: Array) -> tuple[Array, Array | None]:
        """The policy's features for these observations, and the history's next memory."""
        observations = self.without_noise(self._policy.converted(observations))
        if self.history is None:
            return observations, None
        return self.history.see(observations, self._steps, self._memory)

    def send(self, observations: Array) -> tuple[Array, Array]:
        """Draw and keep this step's packets. Returns the features, and the packets with noise."""
        features, self._memory = self.see(observations)
        starting = self._steps == 0
        self.starts[starting] = features[starting, : self._layout.measurements]

        means = self._policy.packets(features)
        deviation = self._policy.noise.cpu().numpy()
        noise = deviation * torch.randn(self._packet_shape).numpy()
        noise[self.is_noise_free] = 0
        self._features.push(features.T)
        self._deviation.push(deviation[:, None])
        self._means.push(means.T)
        self._noise.push(noise.reshape(means.shape).T)
        packets = self._policy.limited(means.reshape(noise.shape) + noise)
        return features, packets.reshape(len(packets), -1)

    def played(self, ages: Array) -> Played:
        """What acted: at age a, entry a of the packet of a steps ago, or its last if it is held."""
        # Any other input is the default, a warm start's, or held from an unknown packet.
        was_sent = (ages < self._layout.reach) & (ages <= self._steps)
        entries = np.arange(self._layout.sequence_length)
        is_entry = self._layout.packets.entry(ages)[:, None] == entries
        return Played(
            sent_ago=ages,
            features=self._features.sent(ages),
            means=self._means.sent(ages).reshape(self._packet_shape),
            noise=self._noise.sent(ages).reshape(self._packet_shape),
            deviation=self._deviation.sent(ages)[:, None],
            credited=is_entry & was_sent[:, None],
        )

    def advance(self, played: Played, ages: Array, infos: list[dict[str, Any]]) -> None:
        """End the step, and refuse an env that has not applied the entry that was `played`."""
        credited = played.credited[..., None]
        meant = self._policy.limited((credited * played.means).sum(axis=1))
        sent = self._policy.limited((credited * (played.means + played.noise)).sum(axis=1))
        applied = np.array([info[self._applied_key] for info in infos]).reshape(sent.shape)
        applied = (applied - self._policy.centre) / self._applied_unit
        if (credited.any(axis=1) & (np.abs(applied - sent) > TUNING.tolerance)).any():
            raise changed_actions(self._env)

        if self.history is not None and self._memory is not None:
            packets = self._means.sent(steps_ago=0).clip(-1, 1)
            observations = self._features.sent(steps_ago=0)[:, : self._policy.observation_size]
            # Noise that has acted is told, or the policy would learn to distrust its own inputs.
            self._memory = self.history.remember(packets, observations, self._memory, sent - meant)
        self._steps += 1
        self.last_ages = ages

    def restart(self, dones: Array) -> None:
        self._steps[dones] = 0
        self._numbers += dones
        self.last_ages = np.where(dones, self._layout.reach, self.last_ages)


class Rollout:
    """A rollout's steps. Stable-Baselines3's own buffer has no room for a sample from the past."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.steps: list[Step] = []
        self.cut_short: list[tuple[int, list[int], Array]] = []
        """For each step where time limits end episodes: the step, the envs, the last features."""
        self.last_features = np.empty(0)
        self.last_ages = np.empty(0)

    def stacked(self) -> Step:
        *columns, played = zip(*self.steps, strict=True)
        stacked_played = Played(*map(np.stack, zip(*played, strict=True)))
        fields: list[Any] = [*map(np.stack, columns), stacked_played]
        return Step(*fields)
