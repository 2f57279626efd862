"""VCI with time-varying weights."""

from typing import Any

import numpy as np

from ncs_gym.controllers.age_filter import AgeAwareController
from ncs_gym.controllers.vci import RecursiveVci
from ncs_gym.loop.task import Task
from ncs_gym.theory import AgeGains, TooLargeError
from ncs_gym.theory.age import late_probabilities, pending_weights
from ncs_gym.theory.expected_inputs import expected_inputs

MAX_PACKET_NUMBERS = 64


class FilteredVirtualControlInputs(AgeAwareController):
    """VCI that predicts from the filtered age, in place of the stationary law."""

    def __init__(self, task: Task, *, gain: Any = None) -> None:
        if task.packet_size > MAX_PACKET_NUMBERS:
            raise TooLargeError(
                f"vci-filter's limit is {MAX_PACKET_NUMBERS} numbers a packet, and this env has "
                f"{task.packet_size}: use a shorter sequence_length, or vci"
            )
        law, packets = task.network.delay_law, task.packets
        vci = RecursiveVci(task, gain, late_probabilities(law, packets.reach))
        by_age = [vci.gain_on(expected_inputs(task, own)) for own in pending_weights(law, packets)]
        super().__init__(task, AgeGains(np.array([by_age])))
