"""All that `PacketPPO` knows of an env: where its packets show, and which entry acts."""

from dataclasses import dataclass

import numpy as np
from gymnasium import spaces

from ncs_gym.checks import Array, InputError
from ncs_gym.envs.spaces import Space, observation_space
from ncs_gym.loop.actuator import pending_layout
from ncs_gym.networked.observation import Unchanged
from ncs_gym.networked.remote_actions import RemoteActions
from ncs_gym.networks.link import Packets
from ncs_gym.policies.transforms import SetpointForward, Transform
from ncs_gym.user_envs.containers import AnyEnv, has_network, remote_of, spaces_of, task_of
from ncs_gym.user_envs.wrapper_list import wrapper_names

_CREDIT = "PacketPPO credits the one entry that acted at each step"


@dataclass(frozen=True, kw_only=True)
class PacketLayout:
    """An observation is the measurements, then the pending inputs, and then any ages.

    A saved `PacketPPO` holds these fields by name.
    """

    measurements: int
    inputs: int
    """The numbers in one entry of a packet."""
    sequence_length: int
    reach: int
    shows_pending: bool
    has_sensor_link: bool
    setpoints: int = 0
    """How many of the measurements are set-points. The env shows them last, and they are moved."""
    has_uneven_limits: bool = False
    """Of one of our own plants, whose actions count from 0 and not from their range's centre."""

    @classmethod
    def of(cls, env: AnyEnv) -> "PacketLayout":
        """Refuses an env in which the age does not tell which entry acted."""
        if not has_network(env):
            raise no_packets()
        remote = remote_of(env)
        if remote is None:
            task = task_of(env)
            network = task.network
            plain_space: Space = observation_space(task)
            layout = cls(
                measurements=task.outputs + task.setpoint_size,
                inputs=task.inputs,
                sequence_length=task.sequence_length,
                reach=task.packets.reach,
                shows_pending=True,
                has_sensor_link=task.sensor is not None,
                setpoints=task.setpoint_size,
                has_uneven_limits=not task.has_even_limits,
            )
        else:
            _check_remote(remote)
            network = remote.network
            plain_space = remote.layout.space
            layout = cls(
                measurements=spaces.flatdim(remote.inner_observation_space),
                inputs=remote.default.size,
                sequence_length=remote.packets.length,
                reach=remote.packets.reach,
                shows_pending=not isinstance(remote.layout, Unchanged),
                has_sensor_link=remote.sensor_network is not None,
            )
        if not network.delay_law[: layout.reach].any():
            raise InputError(
                f"{_CREDIT}, and none ever does, as no packet arrives within {layout.reach - 1} "
                'steps: raise sequence_length, or pass when_empty="hold"'
            )
        observations, actions = spaces_of(env)
        if actions.shape != (layout.packet_size,) or not isinstance(actions, spaces.Box):
            raise changed_actions(env)
        if observations.shape != plain_space.shape:
            raise changed_observations(env)
        return layout

    @property
    def packet_size(self) -> int:
        return self.sequence_length * self.inputs

    @property
    def reordering(self) -> list[Transform]:
        """What brings the env's observations into this layout."""
        outputs = self.measurements - self.setpoints
        return [SetpointForward(outputs, self.setpoints)] if self.setpoints else []

    @property
    def packets(self) -> Packets:
        return Packets(self.sequence_length, self.reach, holds=self.reach > self.sequence_length)

    @property
    def pending(self) -> tuple[Array, Array]:
        """For each pending input that is shown: how many steps ago it was sent, and its entry."""
        sent_ago, ahead = pending_layout(self.packets)
        shown = slice(None if self.shows_pending else 0)
        return sent_ago[shown], self.packets.entry(sent_ago + ahead)[shown]

    def chances_to_act(self, age_shares: Array) -> Array:
        """For each pending input that is shown, if the ages come up with these shares."""
        sent_ago, entries = self.pending
        at_this_age_or_more = np.cumsum(age_shares[: self.reach][::-1])[::-1]
        is_last = entries == self.sequence_length - 1  # which may be held
        chances = at_this_age_or_more[np.maximum(sent_ago, entries)]
        return np.where(is_last, chances, age_shares[entries])

    @property
    def pending_columns(self) -> slice:
        sent_ago, _ = self.pending
        return slice(self.measurements, self.measurements + len(sent_ago) * self.inputs)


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
    inner_space = remote.inner_observation_space
    if not isinstance(inner_space, spaces.Box) or len(inner_space.shape) != 1:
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
