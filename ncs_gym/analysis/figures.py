"""One controller's exact figures, and how far they can be trusted."""

import math
from typing import NamedTuple

from ncs_gym.controllers import Controller
from ncs_gym.controllers.age_filter import AgeAwareController
from ncs_gym.controllers.base import task_for
from ncs_gym.controllers.estimator import Estimated
from ncs_gym.evaluation.caveats import age_is_visible, drops_late_packets, hopeless_sensor, links_of
from ncs_gym.loop.task import MAX_SEQUENCE_LENGTH, Task
from ncs_gym.networks.models import IndependentNetwork, Network
from ncs_gym.plants.plant import LinearPlant
from ncs_gym.theory import UndecidedError, age_law, closed_loop
from ncs_gym.theory.moments import STABLE_BELOW
from ncs_gym.theory.riccati import bearable_loss, outages_defeat_control
from ncs_gym.theory.true_age import is_markov, outage_persistence

INDEPENDENT_DELAYS = "delays were independent"


class Figures(NamedTuple):
    expected_cost: float
    long_run_cost: float | None = None
    spectral_radius: float | None = None
    stable: bool | None = None
    stand_in: str | None = None
    """What the figures assume that is not so. None if they are exact."""
    undecided: str | None = None
    """Why a figure is missing."""


def figures_of(controller: Controller, task: Task, horizon: int) -> Figures:
    if task.has_signals:
        figures = figures_of(controller, task.without_signals, horizon=1)
        return figures._replace(expected_cost=math.nan, long_run_cost=None)
    task = task_for(controller, task)
    if isinstance(controller, Estimated):
        if not is_hopeless(task):
            return Figures(expected_cost=math.nan)
        assumed = stand_in(task, knows_age=False) if drops_late_packets(task) else None
        return unstable_figures(assumed)

    loop = closed_loop(task, controller.law)
    assumed = stand_in(task, knows_age=isinstance(controller, AgeAwareController))
    figures = Figures(expected_cost=loop.episode_cost(horizon), stand_in=assumed)
    if loop.time_varying:
        return figures
    # Each of these may be undecided, and those before it then still stand.
    try:
        figures = figures._replace(spectral_radius=loop.spectral_radius)
        figures = figures._replace(stable=loop.stable and not is_hopeless(task))
        if is_marginal(loop.spectral_radius) and not is_hopeless(task):
            return figures  # its long-run cost may be finite, or not
        long_run_cost = loop.long_run_cost() if figures.stable else math.inf
        return figures._replace(long_run_cost=long_run_cost)
    except UndecidedError as error:
        return figures._replace(undecided=str(error))


def is_marginal(radius: float) -> bool:
    return abs(radius - 1) <= 1 - STABLE_BELOW


def unstable_figures(assumed: str | None = None) -> Figures:
    """For a loop that cannot be stable, and whose radius is not known."""
    return Figures(expected_cost=math.inf, long_run_cost=math.inf, stable=False, stand_in=assumed)


def stand_in(task: Task, knows_age: bool) -> str | None:
    """What the theory has to assume, as the words after "if"."""
    assumed = []
    if not isinstance(task.plant, LinearPlant):
        assumed.append("the plant were linear")
    if knows_age and not isinstance(task.network, IndependentNetwork):
        assumed.append("the age were a Markov chain")
    elif not links_are_markov(task):
        assumed.append(INDEPENDENT_DELAYS)
    if drops_late_packets(task):
        assumed.append("the latest packets were lost")
    if knows_age and not age_is_visible(task):
        assumed.append("the age were known")
    return " and ".join(assumed) or None


def empty_share(network: Network, sequence_length: int) -> float:
    """The share of steps in which the actuator's buffer is used up."""
    return float(age_law(network, sequence_length)[-1])


def links_are_markov(task: Task) -> bool:
    return all(is_markov(network) for _, network in links_of(task).values())


def is_hopeless(task: Task) -> bool:
    """Whether the plant outgrows the outages of either link, whatever the controller."""
    return outgrows_outages(task) or hopeless_sensor(task) is not None


def outgrows_outages(task: Task) -> bool:
    persistence = outage_persistence(task.network, task.packets.reach)
    return is_markov(task.network) and outages_defeat_control(task, persistence)


def outage_note(task: Task) -> str:
    """For a plant that `outgrows_outages`."""
    persistence = outage_persistence(task.network, task.packets.reach)
    odds = (
        f"an outage goes on with probability {persistence:.4f} a step, and the plant allows "
        f"{bearable_loss(task):.4f}"
    )
    if task.packets.too_late(task.network):
        return f"With the latest packets counted as lost, no controller holds this plant: {odds}."
    with_longest_packets = outage_persistence(task.network, MAX_SEQUENCE_LENGTH)
    if not outages_defeat_control(task, with_longest_packets):
        return (
            f"Packets of {task.sequence_length} entries are too short for any controller, as most "
            f"come too late to act: {odds}. Longer packets can help."
        )
    if task.network.delay_law[MAX_SEQUENCE_LENGTH:].any():
        return f"Even packets of {MAX_SEQUENCE_LENGTH} entries are too short here: {odds}."
    return f"No controller can stabilise this loop: {odds}."


def loss_note(task: Task) -> str:
    loss = bearable_loss(task)
    if loss > 1 - 1e-9:
        return "The plant has no growing mode, so in theory it bears any packet loss below 100%."
    return (
        f"The plant bears a packet loss of at most {100 * loss:.4g}%, with independent losses, "
        "long packets and no input limit."
    )
