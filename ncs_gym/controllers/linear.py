"""Any fixed gain on the augmented state."""

import numpy as np
from numpy.typing import ArrayLike

from ncs_gym import wording
from ncs_gym.checks import Array, InputError, as_array, as_vector
from ncs_gym.controllers.base import Controller, Memory
from ncs_gym.controllers.target import Target
from ncs_gym.loop.task import Task
from ncs_gym.notes import Note
from ncs_gym.plants.plant import spectral_radius
from ncs_gym.theory import LinearLaw

HOW_TO_PASS_K = (
    'For the K of u = −K x, as lqr gives it, pass the policy "repeat" with options={"gain": K}, or '
    '"vci" to predict with it'
)


def _stabilises_as_k(task: Task, gain: Array) -> bool:
    K = np.atleast_2d(gain)
    has_its_shape = K.shape == (task.inputs, task.states)
    return has_its_shape and spectral_radius(task.plant.A - task.plant.B @ K) < 1


def sign_notes(policy: object) -> list[Note]:
    """A note, if a user's gain looks like an LQR's K, which has another sign and unit."""
    if type(policy) is not LinearPolicy or not _stabilises_as_k(policy.task, policy.gain):
        return []
    plant = policy.task.plant
    as_given = plant.A + plant.B * policy.task.input_unit @ policy.gain
    if spectral_radius(as_given) <= spectral_radius(plant.A - plant.B @ policy.gain):
        return []
    return [wording.LOOKS_LIKE_K(advice=HOW_TO_PASS_K)]


class LinearPolicy(Controller):
    """The policy action = gain·observation + offset, clipped. `analyze` can cost it exactly.

    With set-points, the observation and the action are the deviations from their steady state.

    Args:
        task: The plant, costs and network of an env, which is `env.unwrapped.task`.
        gain: A row for each number of the action. Note the plus sign, and that actions are in units
            of the input limit.
        offset: What is added to the action: one number, or one for each of its numbers.

    Raises:
        InputError: If the gain has the wrong shape, or the env has a sensor link.

    Examples:
        >>> env = gym.make("NetworkedPendulum-v0")
        >>> gain = ncs_gym.make_policy("vci", env).gain
        >>> softer = ncs_gym.LinearPolicy(env.unwrapped.task, 0.9 * gain)
        >>> ncs_gym.analyze({"softer": softer}, env)["softer"].stable
        True
    """

    def __init__(self, task: Task, gain: ArrayLike, offset: ArrayLike = 0.0) -> None:
        super().__init__(task)
        try:
            if task.sensor is not None:
                raise InputError(
                    "a linear gain needs the whole state, and this env has a sensor link: evaluate "
                    "a function inside wrappers.estimated_state"
                )
            self.gain = as_array("gain", gain, (task.packet_size, task.augmented_size))
        except InputError as error:
            if not _stabilises_as_k(task, as_array("gain", gain)):
                raise
            raise InputError(f"{error}. {HOW_TO_PASS_K}") from None
        self.offset = as_vector("offset", offset, task.packet_size)

    @property
    def law(self) -> LinearLaw:
        return LinearLaw.on_augmented_state(self.task, np.column_stack([self.gain, self.offset]))

    def _act(self, observations: Array, memory: Memory, target: Target) -> tuple[Array, Memory]:
        packets = self.gain @ target.deviations(observations[: self.gain.shape[1]])
        packets += self.offset[:, None]
        if self.on_default is not None:
            packets -= self.on_default @ target.actions
        return target.added_to(packets), ()

    def response_to(self, target: Target) -> Array:
        """What each episode's `target` adds to the packet, as columns."""
        at_rest = np.zeros((self.gain.shape[1], target.states.shape[1]))
        packets, _ = self._act(at_rest, (), target)
        return packets - self.offset[:, None]


class StateFeedback(LinearPolicy):
    """A linear policy whose packet depends on the plant's state alone."""

    def __init__(self, task: Task, state_gain: Array) -> None:
        gain = np.pad(state_gain, ((0, 0), (0, task.pending_size)))
        super().__init__(task, gain)

    @property
    def law(self) -> LinearLaw:
        return LinearLaw.on_plant_state(self.gain[:, : self.task.states])
