"""OL: open-loop prediction."""

from numpy.typing import ArrayLike

from ncs_gym.controllers.base import feedback_model
from ncs_gym.controllers.linear import StateFeedback
from ncs_gym.loop.task import Task
from ncs_gym.plants.plant import feedback_plan


class OpenLoop(StateFeedback):
    """u(k+j) = −K (A − B K)ʲ x(k): it predicts as if this packet acted from now on."""

    def __init__(self, task: Task, *, gain: ArrayLike | None = None) -> None:
        A, B, K = feedback_model(task, gain)
        super().__init__(task, feedback_plan(A, B, K, task.sequence_length))
