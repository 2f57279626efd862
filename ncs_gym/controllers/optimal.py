"""The optimal controllers."""

from ncs_gym.checks import Array
from ncs_gym.controllers.age_filter import AgeAwareController
from ncs_gym.system.task import EPISODE_STEPS, Task
from ncs_gym.theory.end_guard import EndGuard
from ncs_gym.theory.riccati import finite_horizon_solution
from ncs_gym.theory.stationary import stationary_gains


class Optimal(AgeAwareController):
    """The least cost a step in the long run."""

    def __init__(self, task: Task) -> None:
        super().__init__(task, stationary_gains(task))


class OptimalFinite(AgeAwareController):
    """The least cost over `horizon` steps, which it counts from `episode_start`.

    Its `law` costs exactly the floor. In the env it adds the `EndGuard`.
    """

    def __init__(self, task: Task, *, horizon: int = EPISODE_STEPS) -> None:
        gains, compliances = finite_horizon_solution(task, horizon)
        super().__init__(task, gains)
        self._guard = EndGuard(task, gains, compliances)

    def _packets_by_age(self, table: int, psi: Array) -> Array:
        return super()._packets_by_age(table, psi) + self._guard.correction(table, psi)
