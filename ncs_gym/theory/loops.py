"""Chooses the recursion that costs a controller."""

from ncs_gym.checks import InputError
from ncs_gym.loop.task import Task
from ncs_gym.theory.laws import AgeGains, LinearLaw, OutputLaw
from ncs_gym.theory.moments import AgeLoop, BufferLoop, ClosedLoop
from ncs_gym.theory.two_links import TwoLinkLoop


def closed_loop(task: Task, law: LinearLaw | AgeGains) -> ClosedLoop:
    """Close the loop around a task's linear model, for exact costs and stability.

    Args:
        task: The plant, costs and network of an env, which is `env.unwrapped.task`.
        law: A controller's `law`. A `LinearLaw` is costed exactly on independent and Markov
            networks, and as if delays were independent on any other. `AgeGains` are costed as if
            the age were a Markov chain, which it is with independent delays.

    Returns:
        The loop, with `episode_cost()`, `long_run_cost`, `spectral_radius` and `stable`.

    Raises:
        InputError: With a sensor link, unless the law is a python-control or SciPy controller's.
        TooLargeError: If the loop has too many states.

    Examples:
        >>> env = gym.make("NetworkedPendulum-v0")
        >>> law = ncs_gym.make_policy("vci", env).law
        >>> ncs_gym.theory.closed_loop(env.unwrapped.task, law).stable
        True
    """
    if task.sensor is None:
        return AgeLoop(task, law) if isinstance(law, AgeGains) else BufferLoop(task, law)
    if not isinstance(law, OutputLaw):
        raise InputError("there are no exact costs with a sensor link: use evaluate")
    return TwoLinkLoop(task, law)
