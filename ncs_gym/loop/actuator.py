"""The buffering actuator of our own envs."""

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.loop.observation import PENDING
from ncs_gym.loop.task import Task
from ncs_gym.networks.link import Link
from ncs_gym.networks.packets import input_rows
from ncs_gym.shortcuts import for_each_episode


class Actuator(Link):
    """The link to the plant. It works in action units, as float32, and clips what it is sent."""

    def __init__(self, task: Task, batch: int) -> None:
        super().__init__(task.network, task.packets, task.default_action.astype(np.float32), batch)
        low, high = np.tile(task.action_range, task.sequence_length)
        self._low = for_each_episode(low, batch)
        self._high = for_each_episode(high, batch)
        pending = task.packets.pending
        positions = input_rows(pending.positions, task.inputs)
        self._plan_rows = input_rows(pending.ahead, task.inputs)
        self._pending_rows = self.ring.rows_at(positions)
        self.observation_rows = self.ring.rows_at(
            task.observation_layout.filled(0, {PENDING: positions})
        )
        """The table by which `ring.read` gives an array of an observation's size, with η filled."""

    def act(self, packets: Array) -> Array:
        """Send this step's packets (S·m, batch), and return the entries (m, batch) that act."""
        slot = self.ring.push(packets)
        np.maximum(slot, self._low, out=slot)
        np.minimum(slot, self._high, out=slot)
        return self.ring.play(self.ages.advance())

    def warm_up(self, episodes: Array, plan: Array) -> None:
        """Start these episodes as if all earlier packets held `plan`, and the last just came."""
        self.ring.write(self._pending_rows, episodes, plan[self._plan_rows])
        self.ages.deliver_last_packet(episodes)
