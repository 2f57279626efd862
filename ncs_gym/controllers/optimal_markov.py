"""The optimal controller's design, for networks with memory."""

import math

from ncs_gym.controllers.age_filter import AgeAwareController
from ncs_gym.system.network import IndependentNetwork
from ncs_gym.system.plant import spectral_radius
from ncs_gym.system.task import Task
from ncs_gym.theory import NotStabilisableError, UndecidedError, stationary_gains
from ncs_gym.theory.augmented import check_model_size
from ncs_gym.theory.riccati import first_gains
from ncs_gym.theory.true_age import age_chain

# Of the plant's growth: about 150 steps on the pendulum. Half as many let it fall, and twice as
# many spend too much on outages that end in a crash anyway.
_E_FOLDINGS = 7.5
_LONGEST_HORIZON = 1000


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
            growth = math.log(max(spectral_radius(task.plant.A), 1.0))
            horizon = _E_FOLDINGS / max(growth, _E_FOLDINGS / _LONGEST_HORIZON)
            gains = first_gains(task, chain, round(horizon) + task.sequence_length)
        super().__init__(task, gains, chain)
