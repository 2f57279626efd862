"""VCI with time-varying weights."""

from typing import Any

import numpy as np

from ncs_gym.controllers.age_filter import AgeAwareController
from ncs_gym.controllers.vci import predict_through_expected_inputs
from ncs_gym.system.task import Task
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
        law, S = task.network.delay_law, task.sequence_length
        packet = predict_through_expected_inputs(task, gain, late_probabilities(law, S))[0]
        by_age = [packet @ expected_inputs(task, weights) for weights in pending_weights(law, S)]
        super().__init__(task, AgeGains(np.array([by_age])))
