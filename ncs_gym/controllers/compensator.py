"""A user's own linear controller, such as a PID: u = C·(r − y), from a zero state."""

import numpy as np

from ncs_gym.checks import Array, InputError
from ncs_gym.controllers.base import Controller, Memory
from ncs_gym.controllers.target import Target
from ncs_gym.loop.task import Task
from ncs_gym.plants.lti import LinearSystem, sampled_controller
from ncs_gym.plants.realisation import StateSpace
from ncs_gym.policies.batches import FLAT, is_single
from ncs_gym.policies.protocol import check_observation
from ncs_gym.theory.laws import OutputLaw

_LARGEST_STATE = 1e100


def on_measurements(controller: StateSpace, outputs: int, inputs: int) -> StateSpace:
    """The sampled controller from y to u, with the loop's minus sign in it."""
    A, B, C, D = controller
    if D.shape != (inputs, outputs):
        raise InputError(
            f"the controller has {D.shape[1]} inputs and {D.shape[0]} outputs, but the plant has "
            f"{outputs} measurements and {inputs} inputs. Choose what is measured with the env's "
            "keyword C, such as C=[0] for the first state"
        )
    return StateSpace(A, -B, C, -D)


def for_measurements_of(task: Task, system: LinearSystem) -> StateSpace:
    """The user's controller, sampled at the task's step, from its measurements y to u.

    If the env shows a system's state, the controller may be one for that system's outputs.
    """
    controller = sampled_controller(system, task.seconds)
    outputs = task.plant.system_outputs
    if outputs is not None and outputs.number == controller.D.shape[1]:
        if outputs.C is None:
            raise InputError(
                "the controller would see the system's outputs, but they are no linear function "
                "of its state alone. Choose what is measured with the env's keyword C, such as "
                "C=[0] for the first state, or add the lag of the sensor to the model"
            )
        controller = controller._replace(B=controller.B @ outputs.C, D=controller.D @ outputs.C)
    return on_measurements(controller, task.outputs, task.inputs)


def _bounded(state: Array) -> Array:
    """The state, clipped: an unstable controller's would overflow, long after u has saturated."""
    return np.minimum(np.maximum(state, -_LARGEST_STATE), _LARGEST_STATE)


class SystemFeedback:
    """A discrete system from observations to actions. Its state is the `state` of `predict`."""

    def __init__(self, system: StateSpace) -> None:
        self._system = system

    def predict(
        self,
        observation: Array,
        state: Array | None = None,
        episode_start: Array | None = None,
        deterministic: bool = True,
    ) -> tuple[Array, Array]:
        A, B, C, D = self._system
        y = check_observation(observation, B.shape[1])
        if state is None:
            state = np.zeros((*y.shape[:-1], len(A)))
        if episode_start is not None:
            starts = np.reshape(episode_start, -1 if is_single(y, FLAT) else (-1, 1))
            state = np.where(starts, 0.0, state)
        return state @ C.T + y @ D.T, _bounded(state @ A.T + y @ B.T)


class Compensator(Controller):
    """A user's controller, run each step on the newest measurement. Its output fills the packet."""

    def __init__(self, task: Task, system: LinearSystem) -> None:
        super().__init__(task)
        self._as_given = system
        self.system = for_measurements_of(task, system)
        A, B, C, D = self.system
        one_entry = np.hstack([D, C]) / task.input_unit[:, None]
        no_constant_term = ((0, 0), (0, 1))  # a law acts on [y, the controller's state, 1]
        self._law = OutputLaw(
            gain=np.pad(np.tile(one_entry, (task.sequence_length, 1)), no_constant_term),
            update=np.pad(np.hstack([B, A]), no_constant_term),
            start=np.zeros((len(A), task.states + 1)),
        )

    @property
    def law(self) -> OutputLaw:
        return self._law

    def on(self, task: Task) -> "Compensator":
        return Compensator(task, self._as_given)

    @property
    def ideal_step(self) -> Array:
        """The closed loop's matrix on [x, the controller's state], without a network."""
        A, B, C, D = self.system
        plant = self.task.plant
        outputs = self.task.output_matrix
        return np.block([[plant.A + plant.B @ D @ outputs, plant.B @ C], [B @ outputs, A]])

    def _first_memory(self, observations: Array) -> Memory:
        return (np.zeros((len(self.system.A), observations.shape[1])),)

    def _act(self, observations: Array, memory: Memory, target: Target) -> tuple[Array, Memory]:
        outputs = observations[self._observed] - self.task.output_matrix @ target.states
        outputs_and_state = np.vstack([outputs, *memory])
        packets = self._law.gain[:, :-1] @ outputs_and_state
        return packets, (_bounded(self._law.update[:, :-1] @ outputs_and_state),)
