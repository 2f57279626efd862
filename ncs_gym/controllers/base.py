"""What all reference controllers share."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from ncs_gym.checks import Array, InputError, as_array
from ncs_gym.controllers.target import Target
from ncs_gym.loop.observation import OBSERVATION
from ncs_gym.loop.task import Task
from ncs_gym.policies.batches import FLAT, is_single
from ncs_gym.policies.protocol import check_observation
from ncs_gym.theory import AgeGains, LinearLaw

Memory = tuple[Array, ...]


class Controller(ABC):
    """A policy designed for a task, which the theory can cost through its `law`.

    It speaks the protocol for a subclass that maps columns of observations to packets. Beside the
    observations, the subclass gets their set-points' `Target`.
    """

    is_plain_vci = False
    """Whether this is `vci` without options, against which cost ratios on its task count."""
    on_default: Array | None = None
    """The slope of `constant_terms` by the default action, with an axis for the inputs last."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.observation_size = task.observation_size
        self._observed = task.observation_layout[OBSERVATION]

    def runs_on(self, task: Task) -> Task:
        """The task on which this controller is scored, when policies are compared on `task`."""
        return task

    @property
    @abstractmethod
    def law(self) -> LinearLaw | AgeGains:
        """The controller without its input limit and set-point, for `theory.closed_loop`."""

    @property
    def constant_terms(self) -> Array | None:
        """The constants that the controller adds to its packets to allow for the default input."""
        return None

    def _first_memory(self, observations: Array) -> Memory:
        """The memory at an episode's start: arrays with the batch on their last axis."""
        return ()

    @abstractmethod
    def _act(self, observations: Array, memory: Memory, target: Target) -> tuple[Array, Memory]:
        """Packets (S·m, batch) and the next memory, for float64 observations (size, batch)."""

    def predict(
        self,
        observation: Array,
        state: Memory | None = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[Array, Memory | None]:
        """Actions and the next state. Pass the state back, with `episode_start` after a reset."""
        observation = check_observation(observation, self.observation_size)
        columns = observation.reshape(-1, self.observation_size).T.astype(np.float64)
        target = Target.shown_in(self.task, columns)
        packets, memory = self._act(columns, self._memory(columns, state, episode_start), target)
        actions = as_stored(self.task, packets).T
        if is_single(observation, FLAT):
            actions = actions[0]
        next_state = tuple(part.T for part in memory)
        return actions, next_state or None

    def _memory(
        self, columns: Array, state: Memory | None, episode_start: ArrayLike | None
    ) -> Memory:
        """The caller's `state` with the batch on its last axis, and new where an episode starts."""
        starts = np.ravel(False if episode_start is None else episode_start).astype(bool)
        if state is None or starts.all():
            return self._first_memory(columns)
        batch = columns.shape[1]
        if len(starts) not in (1, batch) or any(len(part) != batch for part in state):
            raise InputError(
                f"state and episode_start must cover the batch of {batch} observations"
            )
        memory = tuple(part.T for part in state)
        if not starts.any():
            return memory
        first = self._first_memory(columns)
        return tuple(np.where(starts, new, old) for new, old in zip(first, memory, strict=True))


def as_stored(task: Task, packets: Array) -> Array:
    """Packets (S·m, batch) as the actuator stores them: clipped, and in float32."""
    return task.limited(packets).astype(np.float32)


def feedback_model(task: Task, gain: ArrayLike | None) -> tuple[Array, Array, Array]:
    """A, B and K in action units, for u = −K x. `gain` is K in SI units, or None for LQR."""
    if gain is None:
        gain = task.lqr_gain
    K = np.atleast_2d(as_array("gain", gain))
    K = as_array("gain", K, (task.inputs, task.states))
    return task.plant.A, task.plant.B * task.input_unit, K / task.input_unit[:, None]


def is_yardstick(policy: object, task: Task) -> bool:
    """Whether the policy is scored without the network, as `cs` is."""
    return task_for(policy, task) is not task


def task_for(policy: object, task: Task) -> Task:
    """The task on which a policy is scored: `task` itself, or for `cs` one without a network."""
    return policy.runs_on(task) if isinstance(policy, Controller) else task
