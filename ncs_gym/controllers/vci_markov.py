"""VCI for networks with memory."""

from ncs_gym.checks import Array
from ncs_gym.controllers.vci import VirtualControlInputs
from ncs_gym.system.task import Task
from ncs_gym.theory.true_age import age_hazards


class MarkovVirtualControlInputs(VirtualControlInputs):
    """The paper's weights α[m:] / Σα[m:], with α the network's true law of the age."""

    @staticmethod
    def _hazards(task: Task) -> Array:
        return age_hazards(task.network, task.sequence_length)
