"""Sets a policy's origin, scales and noise from the data, so that units do not matter."""

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.policies.history import History
from ncs_gym.sb3.episodes import Step
from ncs_gym.sb3.policy import PacketPolicy
from ncs_gym.sb3.returns import to_log
from ncs_gym.sb3.tuning import TUNING


def set_origin(policy: PacketPolicy, first_observations: Array) -> None:
    """Count each measurement from the mean of its starts, if those lie clearly away from 0."""
    starts = first_observations[:, : policy.layout.measurements]
    mean = starts.mean(axis=0)
    is_offset = np.abs(mean) > TUNING.offset * starts.std(axis=0)
    policy.origin.copy_(policy.tensor(mean * is_offset))


def lower_drowning_noise(policy: PacketPolicy, rollout: Step) -> bool:
    """Lower the noise if it drowns all else, as under far too wide a limit; True if lowered."""
    noise = policy.noise
    costs = rollout.rewards.max() - rollout.rewards.astype(np.float64)
    without_noise = costs[rollout.is_noise_free]
    with_noise = costs[~rollout.is_noise_free]
    if not (without_noise.any() and with_noise.any()) or noise.max() <= TUNING.smallest_noise:
        return False
    excess = with_noise.mean() / without_noise.mean() / TUNING.drowning
    if excess < 1:
        return False
    noise.div_(2 * np.sqrt(excess)).clamp_(min=TUNING.smallest_noise)
    return True


def set_first_scales(policy: PacketPolicy, rollout: Step) -> None:
    """Take the scales from the first steps, before an unstable plant has gone far."""
    early = policy.tensor(rollout.features[: TUNING.first_steps])
    sizes = early.double().square().mean(dim=(0, 1)).sqrt()
    policy.scale.copy_(sizes.where(sizes > 0, 1))

    sizes_of_rewards = np.abs(rollout.rewards[rollout.rewards != 0])
    small_reward = np.quantile(sizes_of_rewards, 0.1) if len(sizes_of_rewards) else 1.0
    policy.value_unit.fill_(TUNING.value_unit * small_reward)
    usual_value = np.median(rollout.rewards) * policy.horizon.item()
    *_, last_bias = policy.critic.parameters()
    last_bias.fill_(to_log(policy, usual_value).item())


def nearness_of(policy: PacketPolicy, features: Array, starts: Array) -> Array:
    """A weight for each state: 1 as far out as the `starts`, and falling with the square beyond.

    A lost plant may be millions of times its usual size, and has nothing to teach.
    """
    count = policy.layout.measurements
    near = TUNING.near * policy.scale[:count].double().cpu().numpy()

    def distance(states: Array) -> Array:
        return np.sqrt(1 + np.square(states / near).mean(axis=-1))

    of_starts = distance(starts).mean()
    return np.minimum(of_starts / distance(features[..., :count]), 1) ** 2


def adapt_noise(policy: PacketPolicy, rollout: Step, nearness: Array, progress: float) -> None:
    """Let the noise follow the size of the inputs that act in the episodes without noise."""
    acted = rollout.played.credited & rollout.is_noise_free[..., None]
    steps, envs, _ = acted.nonzero()
    inputs = policy.tensor(policy.limited(rollout.played.means[acted]))
    needed = policy.usual_input.update(inputs, policy.tensor(nearness[steps, envs] ** 2))
    if acted.any():
        wanted = TUNING.noise_per_input * needed
        if policy.layout.has_sensor_link:  # the best estimate of a state depends on the noise
            wanted *= 1 - progress / 2
        change = (wanted / policy.noise).clamp(1 - TUNING.noise_change, 1 + TUNING.noise_change)
        policy.noise.mul_(change).clamp_(TUNING.smallest_noise, TUNING.largest_noise)


def adapt_scales(policy: PacketPolicy, rollout: Step, nearness: Array, gamma: float) -> None:
    """Scale the measurements by their usual size, and the inputs by their noise."""
    layout = policy.layout
    size = policy.observation_size
    observations = policy.tensor(rollout.features[..., :size]).flatten(end_dim=1)
    weights = policy.tensor(nearness**2 * ~rollout.is_noise_free).flatten()
    sizes = policy.usual_observation.update(observations, weights)
    sizes[layout.pending_columns.stop :] *= TUNING.age_unit
    policy.scale[:size] = sizes.where(sizes > 0, policy.scale[:size])
    if layout.has_sensor_link:
        of_measurements = policy.scale[: layout.measurements].cpu().numpy()
        units = History.units(of_measurements, policy.noise.cpu().numpy())
        policy.scale[size:] = policy.tensor(units)
    policy.output_unit.copy_(TUNING.output_unit * policy.noise.tile(layout.sequence_length))

    # With its noise hidden, an update cannot tell when a policy begins to excite itself. So a
    # pending input counts only as far as it may act, and hardly while the horizon is short.
    ages = policy.tensor(rollout.ages).flatten()
    policy.age_counts += ages.bincount(minlength=layout.reach + 1)
    chances = policy.tensor(layout.chances_to_act(policy.age_shares))
    relevance = (chances * policy.horizon * (1 - gamma)).sqrt()
    policy.scale[layout.pending_columns] = (policy.noise / relevance[:, None]).flatten()
