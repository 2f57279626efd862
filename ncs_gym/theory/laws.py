"""The two forms of linear controller that the theory can cost. Both give U in action units."""

from dataclasses import dataclass

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.loop.task import Task
from ncs_gym.networks.packets import input_rows
from ncs_gym.theory.augmented import TooLargeError, next_pending

MAX_LOOP_STATES = 600


class Buffer:
    """b: the actions that will act at steps k, k + 1, … if nothing newer arrives.

    Its methods move rows, so they serve gains and batches alike.
    """

    def __init__(self, task: Task) -> None:
        reach = task.packets.reach
        self._task = task
        self._steps = reach if task.packets.holds else reach - 1
        self.size = self._steps * task.inputs
        entries = task.packets.entry(np.arange(reach))
        self._padded_rows = input_rows(entries, task.inputs)
        next_steps = np.arange(1, self._steps + 1).clip(max=reach - 1)
        self._shifted_rows = input_rows(next_steps, task.inputs)

    def first(self) -> Array:
        """b(0), as a gain on [x(0), 1]."""
        return self._task.first_actions(self._steps)

    def kept(self, b: Array, one: Array) -> Array:
        """What acts in the next `reach` steps if the new packet is lost.

        `one` is the row that stands for the constant 1.
        """
        default = np.outer(self._task.default_action, one)
        return np.vstack([b, default])[: len(self._padded_rows)]

    def padded(self, packet: Array) -> Array:
        """What acts in the next `reach` steps if the new packet arrives at once."""
        return packet[self._padded_rows]

    def shifted(self, plan: Array) -> Array:
        """The next step's b, from the `plan` of what acts in the next `reach` steps."""
        return plan[self._shifted_rows]


def check_loop_size(task: Task, memory_size: int) -> None:
    size = task.states + Buffer(task).size + memory_size
    if size > MAX_LOOP_STATES:
        raise TooLargeError(
            f"plant, buffer and controller have {size:,} states together, past the limit of "
            f"{MAX_LOOP_STATES} for exact costs: use a shorter sequence_length or tau_max"
        )


def first_augmented_state(task: Task) -> Array:
    """[ψ(0), 1] as a gain on [x(0), 1], with the last input between them if the actuator holds."""
    ahead = task.packets.pending.ahead
    if task.packets.holds:
        ahead = np.append(ahead, 0)
    rows = input_rows(ahead.astype(int), task.inputs)
    pending = task.first_actions(task.sequence_length)[rows]
    identity = np.eye(task.states + 1)
    return np.vstack([identity[:-1], pending, identity[-1]])


@dataclass(frozen=True)
class LinearLaw:
    """The equations of a linear controller with the memory z. A controller's `law` is one.

    Attributes:
        gain: The packet is gain·[x, z, 1].
        update: The next memory is update·[x, z, 1].
        start: The first memory is start·[x(0), 1].

    Examples:
        >>> ncs_gym.make_policy("ol", "NetworkedPendulum-v0").law.gain.shape
        (11, 5)
    """

    gain: Array
    update: Array
    start: Array

    @classmethod
    def on_augmented_state(cls, task: Task, gain: Array) -> "LinearLaw":
        """The law U = gain·[ψ, 1], whose memory is η."""
        pending_rows = slice(task.states, task.augmented_size)
        check_loop_size(task, task.pending_size)
        pending = np.eye(task.augmented_size + 1)[pending_rows]
        update = np.vstack([pending, gain])[next_pending(task.packets, task.inputs)]
        return cls(gain, update, start=first_augmented_state(task)[pending_rows])

    @classmethod
    def on_plant_state(cls, gain: Array) -> "LinearLaw":
        """The law U = gain·x, which has no memory."""
        no_memory = np.zeros((0, gain.shape[1] + 1))
        return cls(np.pad(gain, ((0, 0), (0, 1))), update=no_memory, start=no_memory)


class OutputLaw(LinearLaw):
    """A `LinearLaw` whose `gain` and `update` read the newest measurement y in place of x."""


@dataclass(frozen=True)
class AgeGains:
    """A gain for each previous age: packet(k) = at(k)[age(k−1)]·[observation, 1].

    Attributes:
        tables: The gains, of shape (count, ages, the packet's size, the observation's size + 1).
        horizon: If given, table r serves the step that has r steps after it, and the last table
            serves all earlier steps. Without it there is one table.

    Examples:
        >>> task = gym.make("NetworkedPendulum-v0", sequence_length=6).unwrapped.task
        >>> ncs_gym.theory.stationary_gains(task).at(0).shape
        (7, 6, 20)
    """

    tables: Array
    horizon: int | None = None

    def table_index(self, step: Array | int) -> Array:
        """Which table serves each step. Steps past the horizon get the first step's table."""
        last = len(self.tables) - 1
        remaining = (self.horizon or 0) - 1 - np.asarray(step)
        return np.where(remaining < 0, last, np.minimum(remaining, last))

    def at(self, step: int) -> Array:
        return self.tables[self.table_index(step)]


def loop_units(task: Task, mean_step: Array) -> Array:
    """Balanced units for a loop's state [x, actions…, 1], given its mean step."""
    action_count = len(mean_step) - task.states - 1
    action_units = np.resize(task.units.inputs / task.input_unit, action_count)
    return with_constant_unit(np.concatenate([task.units.states, action_units]), mean_step)


def with_constant_unit(units: Array, mean_step: Array) -> Array:
    """The `units`, then one for the constant that makes the default input as large as the rest."""
    largest_offset = np.abs(mean_step[:-1, -1] / units).max()
    return np.append(units, 1 / (largest_offset or 1.0))
