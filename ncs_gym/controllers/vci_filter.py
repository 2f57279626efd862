"""VCI with time-varying weights."""

import numpy as np
from numpy.typing import ArrayLike

from ncs_gym.controllers.age_filter import AgeAwareController
from ncs_gym.controllers.vci import RecursiveVci
from ncs_gym.loop.task import Task
from ncs_gym.theory import AgeGains, TooLargeError
from ncs_gym.theory.age import late_probabilities, pending_weights
from ncs_gym.theory.expected_inputs import expected_inputs

MAX_PACKET_NUMBERS = 64


class FilteredVirtualControlInputs(AgeAwareController):
    """VCI that predicts from the filtered age, in place of the stationary law."""

    def __init__(self, task: Task, *, gain: ArrayLike | None = None) -> None:
        if task.packet_size > MAX_PACKET_NUMBERS:
            raise TooLargeError(
                f"vci-filter's limit is {MAX_PACKET_NUMBERS} numbers a packet, and this env has "
                f"{task.packet_size}: use a shorter sequence_length, or vci"
            )
        delay_law = task.network.delay_law
        vci = RecursiveVci(task, gain, late_probabilities(delay_law, task.packets.reach))
        gains_by_age = [
            vci.gain_on(expected_inputs(task, weights))
            for weights in pending_weights(delay_law, task.packets)
        ]
        super().__init__(task, AgeGains(np.array([gains_by_age])))
