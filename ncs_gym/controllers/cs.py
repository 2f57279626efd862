"""CS: the yardstick without a network."""

from ncs_gym.controllers.repeat import Repeat
from ncs_gym.system.network import transparent_network
from ncs_gym.system.task import Task


class TransparentLink(Repeat):
    """It is scored on the true state, with zero delay and no loss."""

    def runs_on(self, task: Task) -> Task:
        return task.without_sensor.on_network(transparent_network())
