"""The optimal controllers."""

from ncs_gym.controllers.age_filter import AgeAwareController
from ncs_gym.system.task import EPISODE_STEPS, Task
from ncs_gym.theory import finite_horizon_gains, stationary_gains


class Optimal(AgeAwareController):
    """The least cost a step in the long run."""

    def __init__(self, task: Task) -> None:
        super().__init__(task, stationary_gains(task))


class OptimalFinite(AgeAwareController):
    """The least cost over `horizon` steps, which it counts from `episode_start`: the floor."""

    def __init__(self, task: Task, *, horizon: int = EPISODE_STEPS) -> None:
        super().__init__(task, finite_horizon_gains(task, horizon))
