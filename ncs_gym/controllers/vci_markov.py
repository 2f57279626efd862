"""VCI for networks with memory."""

from typing import Any

from ncs_gym.controllers.base import Controller
from ncs_gym.controllers.vci import vci_for
from ncs_gym.system.task import Task
from ncs_gym.theory.true_age import age_hazards


def vci_markov(task: Task, *, gain: Any = None) -> Controller:
    """The paper's weights α[m:] / Σα[m:], with α the network's true law of the age."""
    return vci_for(task, gain, age_hazards(task.network, task.packets.reach))
