"""All that `PacketPPO` knows of an env: where its packets show, and which entry acts."""

from dataclasses import dataclass

import numpy as np
from gymnasium import spaces

from ncs_gym.checks import Array, InputError
from ncs_gym.envs.spaces import is_flat
from ncs_gym.loop.observation import OBSERVATION, OBSERVATION_AGE
from ncs_gym.networked.remote_actions import RemoteActions
from ncs_gym.networks.packets import Packets, Pending
from ncs_gym.user_envs.containers import AnyEnv, has_network, remote_of, spaces_of, task_of
from ncs_gym.user_envs.wrapper_list import wrapper_names

_CREDIT = "PacketPPO credits the one entry that acted at each step"


@dataclass(frozen=True, kw_only=True)
class PacketLayout:
    """What a saved `PacketPPO` keeps of its env's `ObservationLayout` and `Packets`, by name.

    Its weights take the *measurements*, which are the observed part and the set-points, then the
    pending inputs, and then any ages.
    """

    measurements: int
    inputs: int
    """How many numbers one entry of a packet has."""
    sequence_length: int
    reach: int
    shows_pending: bool
    has_sensor_link: bool
    setpoints: int = 0
    """How many of the measurements the env shows after the ages."""
    has_uneven_limits: bool = False
    """Whether the env is one of our own with uneven input limits, whose actions count from 0."""

    @classmethod
    def of(cls, env: AnyEnv) -> "PacketLayout":
        """The env's layout. An env in which the age does not tell which entry acted is refused."""
        if not has_network(env):
            raise no_packets()
        remote = remote_of(env)
        if remote is None:
            task = task_of(env)
            network, packets, shown = task.network, task.packets, task.observation_layout
        else:
            _check_remote(remote)
            network, packets, shown = remote.network, remote.packets, remote.form.layout
        setpoints = shown.size_after(OBSERVATION_AGE)
        layout = cls(
            measurements=shown.sizes.get(OBSERVATION, 0) + setpoints,
            inputs=remote.default.size if remote else task.inputs,
            sequence_length=packets.length,
            reach=packets.reach,
            shows_pending=remote is None or remote.form.shows_extras,
            has_sensor_link=(remote.sensor_network if remote else task.sensor) is not None,
            setpoints=setpoints,
            has_uneven_limits=remote is None and not task.has_even_limits,
        )
        if not network.delay_law[: layout.reach].any():
            raise InputError(
                f"{_CREDIT}, and none ever does, as no packet arrives within {layout.reach - 1} "
                'steps: raise sequence_length, or pass when_empty="hold"'
            )
        observations, actions = spaces_of(env)
        if actions.shape != (layout.packet_size,) or not isinstance(actions, spaces.Box):
            raise changed_actions(env)
        if observations.shape != (shown.size,):
            raise changed_observations(env)
        return layout

    @property
    def packet_size(self) -> int:
        return self.sequence_length * self.inputs

    def column_order(self, size: int) -> Array:
        """The columns of an observation of this size, in the order that the weights take them."""
        boundaries = [self.measurements - self.setpoints, size - self.setpoints]
        observed, of_links, setpoints = np.split(np.arange(size), boundaries)
        return np.concatenate([observed, setpoints, of_links])

    @property
    def packets(self) -> Packets:
        return Packets(self.sequence_length, self.reach, holds=self.reach > self.sequence_length)

    @property
    def pending(self) -> Pending:
        """The pending entries that an observation shows."""
        shown = slice(None if self.shows_pending else 0)
        return Pending(*(field[shown] for field in self.packets.pending))

    def chances_to_act(self, age_shares: Array) -> Array:
        """The chance of each shown pending entry to act, if the ages come up with these shares."""
        sent_ago, _, entries, _ = self.pending
        at_this_age_or_more = np.cumsum(age_shares[: self.reach][::-1])[::-1]
        is_last = entries == self.sequence_length - 1  # which may be held
        chances = at_this_age_or_more[np.maximum(sent_ago, entries)]
        return np.where(is_last, chances, age_shares[entries])

    @property
    def pending_columns(self) -> slice:
        size = len(self.pending.entries) * self.inputs
        return slice(self.measurements, self.measurements + size)


def _check_remote(remote: RemoteActions) -> None:
    if remote.discrete:
        raise InputError("PacketPPO explores with Gaussian noise, so it needs Box actions: use PPO")
    if not (np.isfinite(remote.high - remote.low) & (remote.low < remote.high)).all():
        raise InputError("PacketPPO needs actions with a finite range, whose low is below its high")
    if remote.playback.mixes_actions:
        raise InputError(f"{_CREDIT}, and blend mixes several: leave it out, or use PPO")
    if not remote.playback.stamped:
        raise InputError(
            f"{_CREDIT}, and with stamped=False the age does not tell which: leave it out, "
            "or use PPO"
        )
    if remote.send_every != 1 or remote.playback.request_at is not None:
        raise InputError(
            f"{_CREDIT}, and with send_every or request_at a step plays several and sums their "
            "rewards: leave it out, or use PPO"
        )
    if not is_flat(remote.inner_observation_space):
        raise InputError(
            "PacketPPO needs flat Box observations: put gymnasium.wrappers.FlattenObservation "
            "inside networked"
        )


def no_packets() -> InputError:
    return InputError(
        f"{_CREDIT}, and this env takes no packets: put it behind ncs_gym.wrappers.networked, or "
        "use PPO"
    )


def changed_actions(env: AnyEnv) -> InputError:
    return InputError(
        f"{_CREDIT}, and the actuator does not get the entries as they are sent{_wrappers(env)}. "
        "Remove the wrapper that mixes or changes the actions, or move it inside networked"
    )


def changed_observations(env: AnyEnv) -> InputError:
    return InputError(
        "PacketPPO hides its noise in the inputs that an observation shows, and does not find them "
        f"as they were sent{_wrappers(env)}. Remove the wrapper that changes the observations or "
        "the actions, or move it inside networked. PacketPPO needs no VecNormalize"
    )


def _wrappers(env: AnyEnv) -> str:
    names = [name for name in wrapper_names(env) if name != "Networked"]
    return f" (the env is inside {', '.join(names)})" if names else ""
