"""The controllers that predict nothing.

`repeat` sends the present input for every coming step. The yardstick `cs` is the same feedback,
scored without a network.
"""

import numpy as np
from numpy.typing import ArrayLike

from ncs_gym.controllers.base import feedback_model
from ncs_gym.controllers.linear import StateFeedback
from ncs_gym.loop.task import Task
from ncs_gym.networks.models import transparent_network


class Repeat(StateFeedback):
    """The controller that fills every entry of its packet with −K x(k)."""

    def __init__(self, task: Task, *, gain: ArrayLike | None = None) -> None:
        _, _, K = feedback_model(task, gain)
        super().__init__(task, np.tile(-K, (task.sequence_length, 1)))


class TransparentLink(Repeat):
    """The yardstick `cs`, which is scored on the true state, with zero delay and no loss."""

    def runs_on(self, task: Task) -> Task:
        return task.changed(sensor=None, network=transparent_network())
