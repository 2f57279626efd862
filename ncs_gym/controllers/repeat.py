"""`repeat` sends the present input for every coming step. `cs` is that without a network."""

from typing import Any

import numpy as np

from ncs_gym.controllers.base import feedback_model
from ncs_gym.controllers.linear import StateFeedback
from ncs_gym.loop.task import Task
from ncs_gym.networks.models import transparent_network


class Repeat(StateFeedback):
    """Every entry is −K x(k)."""

    def __init__(self, task: Task, *, gain: Any = None) -> None:
        K = feedback_model(task, gain)[2]
        super().__init__(task, np.tile(-K, (task.sequence_length, 1)))


class TransparentLink(Repeat):
    """It is scored on the true state, with zero delay and no loss."""

    def runs_on(self, task: Task) -> Task:
        return task.without_sensor.on_network(transparent_network())
