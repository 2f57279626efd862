"""The closed loop of plant, network and actuator, for a batch of one or more episodes."""

from typing import Any

import numpy as np
import scipy.linalg

from ncs_gym.checks import Array, InputError, as_integer
from ncs_gym.system.actuator import LONGEST_BLOCK, Actuator
from ncs_gym.system.disturbances import NO_SCRIPT, Disturbances, Script
from ncs_gym.system.shortcuts import (
    HoldsViews,
    SumOfSquares,
    all_finite,
    any_true,
    for_each_episode,
)
from ncs_gym.system.tally import Tally
from ncs_gym.system.task import Task

MAX_BATCH = 1_000_000
MAX_STORED_INPUTS = 250_000_000  # 1 GB of packets
_BLOCK_DRAWS = 16384  # steps × episodes a block: enough to spread the calls, and within cache
_FLOAT32, _FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)


def episode_key(generator: np.random.Generator) -> int:
    """The one number that fixes an episode's start, delays and noise."""
    return generator.bit_generator.random_raw()


def as_actions(actions: Any, shape: tuple[int, ...]) -> Array:
    """Finite float32 actions of exactly this shape; a batch lies on the first axis."""
    try:
        array = np.asarray(actions)
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype == _FLOAT32 and array.shape == shape and all_finite(array):
        return array
    if array.dtype.kind not in "fiu":
        raise InputError(f"an action must be an array of real numbers, of shape {shape}")
    if array.shape != shape:
        raise InputError(
            f"the action must have shape {shape}, a whole sequence of inputs for each env, "
            f"but has shape {array.shape}"
        )
    finite = np.isfinite(array)
    if not finite.all():
        whose = f" of env {np.argwhere(~finite)[0, 0]}" if len(shape) > 1 else ""
        raise InputError(f"the action{whose} holds NaN or infinity; every entry must be finite")
    return array.astype(np.float64).clip(-1, 1).astype(np.float32)


class Loop(HoldsViews):
    """Steps a batch of episodes together. Every env and the harness run on this.

    Arrays have the batch on their last axis. Episodes may be restarted one by one.
    """

    def __init__(self, task: Task, batch: int) -> None:
        most = min(MAX_BATCH, MAX_STORED_INPUTS // (task.sequence_length * task.packet_size))
        self.task, self.batch = task, as_integer("num_envs", batch, 1, most)
        n, m = task.states, task.inputs
        self._n = n
        self._longest_block = min(max(_BLOCK_DRAWS // batch, 1), LONGEST_BLOCK)
        self._disturbances = Disturbances(task, batch, self._longest_block)
        self._actuator = Actuator(
            task.sequence_length, task.default_action, batch, margins=(n, int(task.acknowledge))
        )
        self._stage_cost = SumOfSquares(task.dt * scipy.linalg.block_diag(task.Q, task.R))
        self._max_input = for_each_episode(task.max_input, batch)
        self._state_limit = for_each_episode(task.state_limit, batch)
        self._warm_plan = None
        if task.warm_start:
            self._warm_plan = task.first_actions(task.sequence_length - 1)[:, :n]

        self._state_and_input = np.zeros((n + m, batch))
        self._make_views()
        self.age = np.full(batch, task.first_age)
        """The age at the last step."""
        self._clock = 0
        self._started_at = np.zeros(batch, np.int64)
        self._noise = self._ages = self._acting_cells = np.empty(0)
        self._used = self._drawn = 0
        self._block_length = self._longest_block
        self.tally: Tally | None = None
        """Set one before a reset to have that episode counted."""

    def _make_views(self) -> None:
        self.state, self.applied_input = np.split(self._state_and_input, [self._n])

    @property
    def steps(self) -> Array:
        """How many steps each episode has taken."""
        return self._clock - self._started_at

    def has_taken(self, steps: int) -> Array:
        """Whether each episode has taken at least so many steps."""
        return self._started_at <= self._clock - steps

    def reset(self, episodes: Array, keys: Any, script: Script = NO_SCRIPT) -> None:
        """Restart the episodes with these indices, one key each. The others go on untouched."""
        everyone = len(episodes) == self.batch
        self._drop_block()
        # One restart is usually followed by more, and each would waste a long block.
        self._block_length = self._longest_block if everyone else 1
        keys = np.asarray(keys, np.uint64)
        states = self._disturbances.start(episodes, keys, script)
        if self.tally is not None:
            self.tally.restart(episodes, keys, any(part is not None for part in script))
        self.state[:, episodes] = states
        self.applied_input[:, episodes] = 0
        self.age = self.age.copy()
        self.age[episodes] = self.task.first_age
        self._started_at[episodes] = self._clock
        plan = None if self._warm_plan is None else self._warm_plan @ states
        self._actuator.clear(self._clock, slice(None) if everyone else episodes, plan)

    def release(self, episodes: Array) -> None:
        """Let finished episodes idle past the end of their scripts until they are restarted."""
        self._disturbances.release(episodes)

    def step(self, packets: Array) -> tuple[Array, Array, Array | None]:
        """One step: send the packets (S·m, batch), in action units; act; pay; move.

        Returns the costs, the applied inputs (m, batch), and which episodes crashed (None if none).
        The next step overwrites the inputs, as it does `state`.
        """
        if self._used == self._drawn:
            self._draw_block()
        self._actuator.send(self._clock, packets)
        self._act()
        cost = self._stage_cost.of(self._state_and_input)
        crashed = self._move()
        if crashed is not None:
            cost[crashed] += self.task.crash_cost
        if self.tally is not None:
            at_limit = np.logical_or.reduce(abs(self.applied_input) >= self._max_input)
            self.tally.add(cost, at_limit, crashed)
        return cost, self.applied_input, crashed

    def _act(self) -> None:
        """u(k) is the entry for step k of the newest packet that has arrived."""
        self.age = self._ages[self._used]
        acting = self._actuator.ring.take(self._acting_cells[self._used])
        np.multiply(acting.astype(_FLOAT64), self._max_input, self.applied_input)

    def _move(self) -> Array | None:
        """x(k+1) = plant(x(k), u(k)) + w(k). Returns which episodes crashed, or None."""
        np.add(self.task.plant.step(self._state_and_input), self._noise[self._used], self.state)
        self._used += 1
        self._clock += 1
        beyond = abs(self.state) > self._state_limit
        return np.logical_or.reduce(beyond) if any_true(beyond) else None

    def observe(self) -> Array:
        """A new float32 array (observation size, batch): x, η and, if acknowledged, the age."""
        observation = self._actuator.pending(self._clock)
        observation[: self._n] = self.state
        if self.task.acknowledge:
            observation[-1] = self.age
        return observation

    def recent_packet(self, steps_ago: int) -> Array:
        """The packets (S·m, batch) sent fewer than S steps before the last one."""
        return self._actuator.packet(self._clock - 1 - steps_ago)

    def recent_delays(self) -> Array:
        """The delays of the last S packets, newest first: (S, batch)."""
        rows = slice(self._used, self._used + self.task.sequence_length)
        return self._disturbances.delays[rows][::-1].copy()

    def _drop_block(self) -> None:
        self._disturbances.drop_block(self._used)
        self._used = self._drawn = 0

    def _draw_block(self) -> None:
        self._drop_block()
        self._noise = self._disturbances.draw_block(self.steps, self._block_length)
        self._ages = self._actuator.ages(self._disturbances.delays[1:])
        self._acting_cells = self._actuator.acting_cells(self._clock, self._ages)
        self._drawn = len(self._noise)
        self._block_length = min(2 * self._block_length, self._longest_block)
