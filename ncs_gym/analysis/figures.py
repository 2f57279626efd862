"""One controller's exact figures, and how far they can be trusted."""

import math
from typing import NamedTuple

from ncs_gym import wording
from ncs_gym.controllers import Controller
from ncs_gym.controllers.age_filter import AgeAwareController
from ncs_gym.controllers.base import task_for
from ncs_gym.controllers.estimator import Estimated
from ncs_gym.evaluation.caveats import age_is_visible, drops_late_packets, hopeless_sensor, links_of
from ncs_gym.loop.task import Task
from ncs_gym.networks.models import IndependentNetwork, Network
from ncs_gym.networks.packets import MAX_SEQUENCE_LENGTH
from ncs_gym.notes import Note
from ncs_gym.plants.plant import LinearPlant
from ncs_gym.theory import UndecidedError, age_law, closed_loop
from ncs_gym.theory.moments import STABLE_BELOW
from ncs_gym.theory.riccati import bearable_loss, outages_defeat_control
from ncs_gym.theory.true_age import is_markov, outage_persistence


class Figures(NamedTuple):
    expected_cost: float
    long_run_cost: float | None = None
    spectral_radius: float | None = None
    stable: bool | None = None
    assumed: tuple[Note, ...] = ()
    """What the figures assume that is not so. It is empty if they are exact."""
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
        assumed = assumptions(task, knows_age=False) if drops_late_packets(task) else ()
        return unstable_figures(assumed)

    loop = closed_loop(task, controller.law)
    assumed = assumptions(task, knows_age=isinstance(controller, AgeAwareController))
    figures = Figures(expected_cost=loop.episode_cost(horizon), assumed=assumed)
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


def unstable_figures(assumed: tuple[Note, ...] = ()) -> Figures:
    """The figures of a loop that cannot be stable, and whose radius is not known."""
    return Figures(expected_cost=math.inf, long_run_cost=math.inf, stable=False, assumed=assumed)


def assumptions(task: Task, knows_age: bool) -> tuple[Note, ...]:
    """What the theory has to assume of this task, though it is not so."""
    assumed = []
    if not isinstance(task.plant, LinearPlant):
        assumed.append(wording.IF_LINEAR())
    if knows_age and not isinstance(task.network, IndependentNetwork):
        assumed.append(wording.IF_AGE_IS_MARKOV())
    elif not links_are_markov(task):
        assumed.append(wording.IF_INDEPENDENT())
    if drops_late_packets(task):
        assumed.append(wording.IF_LATE_ARE_LOST())
    if knows_age and not age_is_visible(task):
        assumed.append(wording.IF_AGE_IS_KNOWN())
    return tuple(assumed)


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


def outage_note(task: Task) -> Note:
    """Why no controller holds a plant that `outgrows_outages`."""
    persistence = outage_persistence(task.network, task.packets.reach)
    odds = wording.ODDS(persistence=persistence, bearable=bearable_loss(task))
    if task.packets.too_late(task.network):
        return wording.HOPELESS_IF_LATE_ARE_LOST(odds=odds)
    with_longest_packets = outage_persistence(task.network, MAX_SEQUENCE_LENGTH)
    if not outages_defeat_control(task, with_longest_packets):
        return wording.PACKETS_TOO_SHORT(length=task.sequence_length, odds=odds)
    if task.network.delay_law[MAX_SEQUENCE_LENGTH:].any():
        return wording.LONGEST_PACKETS_TOO_SHORT(length=MAX_SEQUENCE_LENGTH, odds=odds)
    return wording.HOPELESS(odds=odds)


def loss_note(task: Task) -> Note:
    loss = bearable_loss(task)
    return wording.BEARS_ANY_LOSS() if loss > 1 - 1e-9 else wording.BEARS_LOSS(percent=100 * loss)
