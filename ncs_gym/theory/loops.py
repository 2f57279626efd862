"""Chooses the recursion that costs a controller."""

from ncs_gym.checks import InputError
from ncs_gym.system.task import Task
from ncs_gym.theory.laws import AgeGains, LinearLaw, OutputLaw
from ncs_gym.theory.moments import AgeLoop, BufferLoop, ClosedLoop
from ncs_gym.theory.two_links import TwoLinkLoop


def closed_loop(task: Task, law: LinearLaw | AgeGains) -> ClosedLoop:
    """The task's linear model under a controller's `law`.

    A `LinearLaw` is costed exactly on independent and Markov networks, and as if delays were
    independent on any other. `AgeGains` are costed as if the age were a Markov chain, which it is
    with independent delays. With a sensor link, the law must be that of a python-control or SciPy
    controller.
    """
    if task.sensor is None:
        return AgeLoop(task, law) if isinstance(law, AgeGains) else BufferLoop(task, law)
    if not isinstance(law, OutputLaw):
        raise InputError("there are no exact costs with a sensor link: use evaluate")
    return TwoLinkLoop(task, law)
