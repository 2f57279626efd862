"""A user's own linear controller, such as a PID: u = C·(0 − y), from a zero state."""

from typing import Any

import numpy as np

from ncs_gym.checks import Array, InputError
from ncs_gym.controllers.base import Controller, Memory
from ncs_gym.loop.runaway import first_moments, loop_sizes
from ncs_gym.loop.task import Task
from ncs_gym.plants.lti import StateSpace, sampled_controller
from ncs_gym.policies.protocol import check_observation
from ncs_gym.theory.laws import OutputLaw


def on_measurements(system: Any, dt: float | None, outputs: int, inputs: int) -> StateSpace:
    """The sampled controller from y to u, with the loop's minus sign in it."""
    A, B, C, D = sampled_controller(system, dt)
    if D.shape != (inputs, outputs):
        raise InputError(
            f"the controller has {D.shape[1]} inputs and {D.shape[0]} outputs, but the plant has "
            f"{outputs} measurements and {inputs} inputs. Choose what is measured with the env's "
            "keyword C, such as C=[0] for the first state, or C=system.C"
        )
    return StateSpace(A, -B, C, -D)


class SystemFeedback:
    """A discrete system from observations to actions. Its state is the `state` of `predict`."""

    def __init__(self, system: StateSpace) -> None:
        self._system = system

    def predict(
        self,
        observation: Array,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        A, B, C, D = self._system
        y = check_observation(observation, B.shape[1])
        z = np.zeros((*y.shape[:-1], len(A))) if state is None else state
        if episode_start is not None:
            z = np.where(np.reshape(episode_start, (-1, 1)[: y.ndim]), 0.0, z)
        return z @ C.T + y @ D.T, z @ A.T + y @ B.T


class Compensator(Controller):
    """Runs at every step on the newest measurement, and sends its output in every entry."""

    def __init__(self, task: Task, system: Any) -> None:
        super().__init__(task)
        self._given = system
        A, B, C, D = self.system = on_measurements(system, task.seconds, task.outputs, task.inputs)
        gain = np.tile(np.hstack([D, C]) / task.max_input[:, None], (task.sequence_length, 1))
        on_one = ((0, 0), (0, 1))
        start = np.zeros((len(A), task.states + 1))
        self._law = OutputLaw(np.pad(gain, on_one), np.pad(np.hstack([B, A]), on_one), start)

    @property
    def law(self) -> OutputLaw:
        return self._law

    def on(self, task: Task) -> "Compensator":
        return Compensator(task, self._given)

    @property
    def ideal_step(self) -> Array:
        """The loop on [x, the controller's state], without a network."""
        (A, B, C, D), plant, seen = self.system, self.task.plant, self.task.output_matrix
        return np.block([[plant.A + plant.B @ D @ seen, plant.B @ C], [B @ seen, A]])

    def ideal_sizes(self) -> Array:
        """The sizes of the plant's states in that loop, which must be stable."""
        task, (A, B, _, D) = self.task, self.system
        start, noise = (np.pad(own, (0, len(A))) for own in (first_moments(task), task.noise_cov))
        if task.sensor:
            measured = np.vstack([task.plant.B @ D, B]) * task.sensor.noise_std
            noise += measured @ measured.T
        return loop_sizes(self.ideal_step, start, noise)[: task.states]

    def _first_memory(self, observations: Array) -> Memory:
        return (np.zeros((len(self.system.A), observations.shape[1])),)

    def _act(self, observations: Array, memory: Memory) -> tuple[Array, Memory]:
        seen = np.vstack([observations[: self.task.outputs], *memory])
        return self._law.gain[:, :-1] @ seen, (self._law.update[:, :-1] @ seen,)
