"""Sends the feedback's present action for every coming step."""

from typing import Any

import numpy as np

from ncs_gym.controllers.base import feedback_model
from ncs_gym.controllers.linear import StateFeedback
from ncs_gym.system.task import Task


class Repeat(StateFeedback):
    """Every entry is −K x(k)."""

    def __init__(self, task: Task, *, gain: Any = None) -> None:
        K = feedback_model(task, gain)[2]
        super().__init__(task, np.tile(-K, (task.sequence_length, 1)))
