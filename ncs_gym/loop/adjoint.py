"""The loop, with the way back from its costs to its packets.

Delays and noise do not depend on the actions, so given them an episode is a plain chain of steps.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ncs_gym.checks import Array, as_integer
from ncs_gym.loop.actuator import pending_layout
from ncs_gym.loop.loop import Loop
from ncs_gym.loop.task import Task
from ncs_gym.networks.link import input_rows
from ncs_gym.plants.plant import pull_back

MAX_TAPED_NUMBERS = 200_000_000  # episodes × steps × the size of an observation


class _Record(NamedTuple):
    state_and_input: Array
    alive: Array
    """As the step began."""
    sources: Array
    """The rows of `_by_packet` that acted: (m, batch)."""
    unclipped: Array
    stamps: Array | None
    """Of the measurement that the step's end shows."""


class TapedLoop:
    """Call `step` for each step, and then `step_back` for each in reverse, as often as you like."""

    def __init__(self, task: Task, keys: Array, steps: int) -> None:
        most = MAX_TAPED_NUMBERS // (steps * (task.observation_size + task.packet_size))
        batch = as_integer(f"episodes of {steps:,} steps with gradients", len(keys), 1, most)
        self.task, self.loop, self.alive = task, Loop(task, batch), np.ones(batch, bool)
        self.loop.reset(np.arange(batch), keys)
        self._records: list[_Record] = []
        self._episodes = np.arange(batch)
        self._cost_slope = 2 * task.dt * scipy.linalg.block_diag(task.Q, task.R)
        # What is known so far of the gradient by each packet's entries, and by each state. The
        # first rows stand for what was there before the start, the default input too.
        self._lead = task.packets.reach * task.packet_size
        self._by_packet = np.zeros((self._lead + steps * task.packet_size, batch))
        self._by_state = np.zeros((steps + 1 if task.sensor else 0, task.states, batch))
        sent_ago, ahead = pending_layout(task.packets)
        entries = task.packets.entry(sent_ago + ahead) - sent_ago * task.sequence_length
        self._pending = input_rows(entries, task.inputs)
        self._sources = np.zeros((task.inputs, batch), np.intp)

    def step(self, packets: Array) -> tuple[Array, Array, Array]:
        """The next state, the next observation and the cost, which is 0 once an episode is over."""
        task, loop, step = self.task, self.loop, len(self._records)
        before, alive = loop.state.copy(), self.alive
        cost, applied, crashed = loop.step(packets)
        entries = (step - loop.age) * task.sequence_length + task.packets.entry(loop.age)
        sources = self._lead + input_rows(entries[:, None], task.inputs).T
        otherwise = self._sources if task.packets.holds else 0
        self._sources = np.where(loop.age < task.packets.reach, sources, otherwise)
        stamps = step + 1 - loop.sensor.measurement_age if loop.sensor else None
        unclipped = abs(packets) <= 1
        self._records.append(
            _Record(np.vstack([before, applied]), alive, self._sources, unclipped, stamps)
        )
        state = loop.state.copy()
        if crashed is not None:
            self.alive = alive & ~crashed
            loop.state[:, crashed] = 0  # it idles on, and at rest its numbers stay finite
        return state, loop.observe(), cost * alive

    def step_back(
        self, step: int, by_state: Array, by_observation: Array, by_cost: Array
    ) -> tuple[Array, Array]:
        """From the gradients by that step's results to those by its state and its packets."""
        task, record, n, p = self.task, self._records[step], self.task.states, self.task.outputs
        if step == len(self._records) - 1:  # the last way back may have stopped halfway
            self._by_packet[...], self._by_state[...] = 0.0, 0.0
        own = slice(
            self._lead + step * task.packet_size, self._lead + (step + 1) * task.packet_size
        )
        self._by_packet[own.stop + self._pending] += by_observation[p : p + task.pending_size]
        if task.sensor is None:
            by_state = by_state + by_observation[:n]
        else:
            self._by_state[record.stamps, :, self._episodes] += by_observation[:p].T @ task.sensor.C
            by_state = by_state + self._by_state[step + 1]
        by_both = pull_back(task.plant, record.state_and_input, by_state)
        by_both += self._cost_slope @ record.state_and_input * by_cost
        by_both *= record.alive
        self._by_packet[record.sources, self._episodes] += by_both[n:] * task.max_input[:, None]
        return by_both[:n], self._by_packet[own] * record.unclipped
