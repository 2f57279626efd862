"""The controllers from the coupled Riccati equations, with a gain for each previous age.

`optimal` has the least cost in the long run, and `optimal-finite` over one episode. Both take
delays to be independent. `optimal-markov` is for networks with memory.
"""

import math

from ncs_gym.checks import Array
from ncs_gym.controllers.age_filter import AgeAwareController
from ncs_gym.loop.task import EPISODE_STEPS, Task
from ncs_gym.networks.models import IndependentNetwork
from ncs_gym.plants.plant import spectral_radius
from ncs_gym.theory import NotStabilisableError, UndecidedError, stationary_gains
from ncs_gym.theory.augmented import check_model_size
from ncs_gym.theory.end_guard import EndGuard
from ncs_gym.theory.riccati import finite_horizon_solution, first_gains
from ncs_gym.theory.true_age import age_chain

# The horizon of `MarkovOptimal`, in e-foldings of the plant's growth: about 150 steps on the
# pendulum. Half as many let it fall, and twice as many spend too much on outages that end in a
# crash anyway.
_E_FOLDINGS = 7.5
_LONGEST_HORIZON = 1000


class Optimal(AgeAwareController):
    """The controller of least long-run cost a step: known state, independent delays, no limits."""

    def __init__(self, task: Task) -> None:
        super().__init__(task, stationary_gains(task))


class OptimalFinite(AgeAwareController):
    """`Optimal`, but for the least cost over `horizon` steps, counted from `episode_start`.

    Its `law` costs exactly the floor. In the env it adds the `EndGuard`.
    """

    def __init__(self, task: Task, *, horizon: int = EPISODE_STEPS) -> None:
        gains, compliances = finite_horizon_solution(task, horizon)
        super().__init__(task, gains)
        self._guard = EndGuard(task, gains, compliances)

    def _packets_by_age(self, table: int, psi: Array) -> Array:
        return super()._packets_by_age(table, psi) + self._guard.correction(table, psi)


class MarkovOptimal(AgeAwareController):
    """`optimal` with the true one-step transitions of the age.

    The age is then no Markov chain, so this is a strong reference and not the optimum. Where the
    equations do not settle, it takes the first gains of a long horizon.
    """

    def __init__(self, task: Task) -> None:
        check_model_size(task.states, task.inputs, task.packets)
        chain = age_chain(task.network, task.packets.reach)
        try:
            gains = stationary_gains(task, chain)
        except (NotStabilisableError, UndecidedError):
            if isinstance(task.network, IndependentNetwork):
                raise
            gains = first_gains(task, chain, _long_horizon(task))
        super().__init__(task, gains, chain)


def _long_horizon(task: Task) -> int:
    growth_rate = math.log(max(spectral_radius(task.plant.A), 1.0))
    slowest_rate = _E_FOLDINGS / _LONGEST_HORIZON
    steps = _E_FOLDINGS / max(growth_rate, slowest_rate)
    return round(steps) + task.sequence_length
