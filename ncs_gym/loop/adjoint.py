"""The loop with backpropagation: the gradients of its costs with respect to its packets.

Delays and noise do not depend on the actions, so given them an episode is a plain chain of steps.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ncs_gym.checks import Array, as_integer
from ncs_gym.loop.loop import Loop
from ncs_gym.loop.observation import OBSERVATION, PENDING
from ncs_gym.loop.task import Task
from ncs_gym.networks.packets import input_rows
from ncs_gym.plants.plant import pull_back

MAX_TAPED_NUMBERS = 200_000_000  # episodes × steps × the size of an observation


class _TapedStep(NamedTuple):
    """What `step_back` needs to know of one step."""

    costed: Array
    """The state and the input, less their target."""
    stepped: Array
    """The state and the input as the plant got them, with the input's gain and the load."""
    alive: Array
    """Whether each episode had not crashed when the step began."""
    acting_rows: Array
    """The rows of `_by_packet` that acted: (m, batch)."""
    unclipped: Array
    measured_at: Array | None
    """The step at which the measurement was taken that the next observation shows."""


class TapedLoop:
    """A loop with gradients. Call `step` for each step, then `step_back` for each in reverse.

    The way back may be taken as often as you like. A name `by_x` is the gradient with respect to x.
    """

    def __init__(self, task: Task, keys: Array, steps: int) -> None:
        max_batch = MAX_TAPED_NUMBERS // (steps * (task.observation_size + task.packet_size))
        batch = as_integer(f"episodes of {steps:,} steps with gradients", len(keys), 1, max_batch)
        self.task = task
        self.alive = np.ones(batch, bool)
        self._episodes = np.arange(batch)
        self.loop = Loop(task, batch)
        self.loop.reset(self._episodes, keys)
        self._tape: list[_TapedStep] = []
        self._cost_slope = 2 * task.dt * scipy.linalg.block_diag(task.Q, task.R)

        # What is known so far of the gradient by each packet's entries, and by each state. The
        # first rows stand for what was there before the start, the default input too.
        self._first_packet_row = task.packets.reach * task.packet_size
        self._by_packet = np.zeros((self._first_packet_row + steps * task.packet_size, batch))
        self._by_state = np.zeros((steps + 1 if task.sensor else 0, task.states, batch))
        self._acting_rows = np.zeros((task.inputs, batch), np.intp)

        # η's rows of `_by_packet`, counted from the first row of the next packet.
        self._pending_rows = input_rows(task.packets.pending.positions, task.inputs)

    def step(self, packets: Array) -> tuple[Array, Array, Array]:
        """The next state less its target, the next observation, and the cost (0 after a crash)."""
        task = self.task
        loop = self.loop
        step = len(self._tape)
        state_before = loop.state.copy()
        was_alive = self.alive
        cost, applied, crashed = loop.step(packets)

        entries = step * task.sequence_length + task.packets.position(loop.age)
        rows = self._first_packet_row + input_rows(entries[:, None], task.inputs).T
        rows_when_empty = self._acting_rows if task.packets.holds else 0
        self._acting_rows = np.where(loop.age < task.packets.reach, rows, rows_when_empty)
        state_and_input = np.vstack([state_before, applied])
        self._tape.append(
            _TapedStep(
                costed=state_and_input if loop.target is None else state_and_input - loop.target,
                stepped=loop.as_the_plant_gets(state_and_input),
                alive=was_alive,
                acting_rows=self._acting_rows,
                unclipped=task.limited(packets) == packets,
                measured_at=step + 1 - loop.sensor.measurement_age if loop.sensor else None,
            )
        )

        state = loop.deviation.copy()
        if crashed is not None:
            self.alive = was_alive & ~crashed
            loop.state[:, crashed] = 0  # a crashed episode idles on, and at rest stays finite
        return state, loop.observe(), cost * was_alive

    def step_back(
        self, step: int, by_state: Array, by_observation: Array, by_cost: Array
    ) -> tuple[Array, Array]:
        """The gradients by a step's state and packets, given those by the step's three results."""
        task = self.task
        taped = self._tape[step]
        n = task.states
        if step == len(self._tape) - 1:  # the last way back may have stopped halfway
            self._by_packet[...] = 0.0
            self._by_state[...] = 0.0
        packet_start = self._first_packet_row + step * task.packet_size
        packet_end = packet_start + task.packet_size

        # Back through the observation, to the packets and the state that it shows.
        by_output = by_observation[task.observation_layout[OBSERVATION]]
        by_pending = by_observation[task.observation_layout[PENDING]]
        self._by_packet[packet_end + self._pending_rows] += by_pending
        if task.sensor is None:
            by_state = by_state + by_output
        else:
            self._by_state[taped.measured_at, :, self._episodes] += by_output.T @ task.sensor.C
            by_state = by_state + self._by_state[step + 1]

        # Back through the plant and the cost, to the state before and the entry that acted.
        by_state_and_input = pull_back(self.loop.plant, taped.stepped, by_state)
        if self.loop.input_gain is not None:
            by_state_and_input[n:] *= self.loop.input_gain
        by_state_and_input += self._cost_slope @ taped.costed * by_cost
        by_state_and_input *= taped.alive
        by_action = by_state_and_input[n:] * task.input_unit[:, None]
        self._by_packet[taped.acting_rows, self._episodes] += by_action
        return by_state_and_input[:n], self._by_packet[packet_start:packet_end] * taped.unclipped
