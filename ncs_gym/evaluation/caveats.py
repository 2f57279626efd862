"""Finds the notes for a report, above all on where the theory stops describing the env."""

import math
import os
from collections.abc import Mapping

import numpy as np

from ncs_gym import wording
from ncs_gym.checks import Array, Settings
from ncs_gym.evaluation.rollouts import Outcome
from ncs_gym.loop.system_plant import is_transfer_function
from ncs_gym.loop.task import Task
from ncs_gym.loop.task_parts import NO_STATE_LIMIT
from ncs_gym.networks.mixture import MixedNetwork
from ncs_gym.networks.models import IndependentNetwork, Network
from ncs_gym.networks.packets import MAX_REACH, Packets
from ncs_gym.networks.settings import make_network
from ncs_gym.notes import Kind, Note, joined
from ncs_gym.plants.balance import correlations
from ncs_gym.plants.plant import LinearPlant
from ncs_gym.reports.tables import counted
from ncs_gym.survival.judge import Losses
from ncs_gym.survival.sizes import usual_sizes
from ncs_gym.survival.thresholds import THRESHOLDS
from ncs_gym.theory import NotStabilisableError, TooLargeError, cost_floor
from ncs_gym.theory.kalman import errors_are_exact
from ncs_gym.theory.riccati import bearable_loss, outages_defeat_control
from ncs_gym.theory.stationary import unweighed_pole
from ncs_gym.theory.true_age import is_markov, outage_persistence
from ncs_gym.traces import MAX_DELAY

_NOTABLE_CRASHES = 0.001  # a share of the episodes, as is the next
_NOTABLE_SATURATION = 0.01
_ENOUGH_EPISODES = 10
# A mean is unsure if one episode in so many carries more than this share of it.
_FEW_IN = 100
_MOST_OF_THE_MEAN = 0.5


def _reasons_for_no_floor(task: Task) -> list[Note]:
    reasons = []
    if not isinstance(task.plant, LinearPlant):
        reasons.append(wording.AS_NONLINEAR())
    if task.has_signals:
        reasons.append(wording.AS_SIGNALS())
    if task.variation:
        reasons.append(wording.AS_PLANTS_DIFFER())
    if task.sensor and isinstance(task.sensor.network, MixedNetwork):
        reasons.append(wording.AS_SENSORS_DIFFER())
    if not isinstance(task.network, IndependentNetwork):
        reasons.append(wording.AS_NOT_INDEPENDENT())
    if task.sensor and task.initial_spread.any() and not task.sensor.gives_the_state:
        reasons.append(wording.AS_UNIFORM_START())
    return reasons


def floor_if_it_holds(task: Task, horizon: int) -> tuple[float | None, list[Note]]:
    """The floor, or None; and what a reader must know about it."""
    hopeless = hopeless_sensor(task)
    if hopeless:
        return None, [hopeless]
    if not task.has_lqr:
        return None, []
    reasons = _reasons_for_no_floor(task)
    if reasons:
        return None, [wording.NO_FLOOR_AS(reasons=joined(reasons, " and "))]
    try:
        floor = cost_floor(task, horizon)
    except (TooLargeError, NotStabilisableError) as error:
        return None, [wording.FLOOR_FAILS(cause=str(error))]
    if floor > task.crash_cost:
        return None, [wording.CRASH_BEATS_FLOOR(floor=floor, crash_cost=task.crash_cost)]
    notes = []
    if task.sensor and not errors_are_exact(task.sensor):
        notes.append(wording.FLOOR_IS_SAMPLED())
    if task.sensor and not task.acknowledge:
        notes.append(wording.FLOOR_NEEDS_ACKNOWLEDGE())
    elif not age_is_visible(task):
        notes.append(wording.AGE_IS_HIDDEN())
    return floor, notes


def links_of(task: Task) -> dict[str, tuple[Packets, Network]]:
    """The packets and the network of each link, by where it leads."""
    links = {"actuator": (task.packets, task.network)}
    if task.sensor:
        links["controller"] = task.sensor.packets, task.sensor.network
    return links


def drops_late_packets(task: Task) -> bool:
    return any(packets.too_late(network) for packets, network in links_of(task).values())


def late_notes(links: Mapping[str, tuple[Packets, Network]]) -> list[Note]:
    notes = []
    for end, (packets, network) in links.items():
        share = packets.too_late(network)
        if share:
            notes.append(wording.TOO_LATE(percent=100 * share, end=end, longest=MAX_REACH - 1))
    return notes


def hopeless_sensor(task: Task) -> Note | None:
    """A note, if the plant outgrows the outages of the sensor's link."""
    if task.sensor is None or task.variation or not is_markov(task.sensor.network):
        return None
    persistence = outage_persistence(task.sensor.network, task.sensor.packets.reach)
    if not outages_defeat_control(task, persistence):
        return None
    late = task.sensor.packets.too_late(task.sensor.network)
    no = wording.NO_IF_LATE_ARE_LOST() if late else "No"
    return wording.HOPELESS_SENSOR(no=no, persistence=persistence, bearable=bearable_loss(task))


def age_is_visible(task: Task) -> bool:
    """Whether every input leaves a trace in some direction that gets no noise."""
    if task.network.delay_law.max() == 1:  # a fixed delay
        return True
    if task.acknowledge:
        return True
    # B, in units of each state's noise or, where there is none, of the inputs' effect on it.
    is_noisy = task.noise_cov.diagonal() > 0
    noise_sizes, noise_correlations = correlations(task.noise_cov)
    effects = np.abs(task.plant.B).max(axis=1)
    units = np.where(is_noisy, noise_sizes, np.where(effects, effects, 1))
    B = task.plant.B / units[:, None]
    B[is_noisy] /= np.abs(B[is_noisy]).max(initial=1e-300)
    variances, axes = np.linalg.eigh(noise_correlations)
    quiet_axes = axes[:, variances <= 1e-12]
    if not quiet_axes.size:
        return False
    return bool(np.linalg.matrix_rank(quiet_axes.T @ B, tol=1e-6) == task.inputs)


def weight_notes(task: Task) -> list[Note]:
    notes = []
    settings = task.settings
    is_linear = isinstance(task.plant, LinearPlant)
    q_is_ours = is_linear and is_transfer_function(settings.get("system")) and "Q" not in settings
    if q_is_ours and task.Q.diagonal()[task.outputs :].any():
        notes.append(wording.DEFAULT_Q(weights=[1] + [0] * (task.states - 1)))
    pole = unweighed_pole(task)
    if pole is not None:
        notes.append(wording.UNWEIGHED_MODE(pole=pole))
    return notes


def limit_notes(outcomes: Mapping[str, Outcome], task: Task, consequence: Kind) -> list[Note]:
    """One note on all policies that often crash or reach the input limit, if there are any."""
    sentences = []
    for name, outcome in outcomes.items():
        episodes = len(outcome.costs)
        events = []
        if outcome.failures > _NOTABLE_CRASHES * episodes:
            events.append(wording.CRASHES(count=outcome.failures))
        if outcome.saturations > _NOTABLE_SATURATION * episodes:
            events.append(wording.SATURATES(count=outcome.saturations))
        if events:
            both = joined(events, " and ")
            sentences.append(wording.MEETS_LIMITS(name=name, events=both, episodes=episodes))
    if not sentences:
        return []
    if task.has_default_state_limit and any(outcome.failures for outcome in outcomes.values()):
        sentences.append(wording.DEFAULT_STATE_LIMIT(limit=NO_STATE_LIMIT))
        sizes = usual_sizes(task)
        shares = np.where(np.isfinite(sizes), sizes, 0.0) / task.state_limit
        state = int(shares.argmax())
        if shares[state] > 1 / THRESHOLDS.far:
            sentences.append(wording.STATE_LIMIT_TOO_NEAR(state=state, size=sizes[state]))
    return [joined([*sentences, consequence()])]


def runaway_notes(losses: Mapping[str, Losses], episodes: int) -> list[Note]:
    return [
        wording.RUNS_AWAY(name=name, count=lost.runaways, episodes=episodes)
        for name, lost in losses.items()
        if lost.runaways
    ]


def settling_notes(losses: Mapping[str, Losses], task: Task) -> list[Note]:
    rest = "set-point" if task.tracking else "operating point"
    notes = []
    for name, (_, unsettled, judged, unjudged) in losses.items():
        if unjudged:
            notes.append(wording.SETTLING_UNKNOWN(name=name, cause=unjudged))
        if unsettled:
            notes.append(
                wording.DOES_NOT_SETTLE(name=name, count=unsettled, episodes=judged, rest=rest)
            )
    return notes


def unsound_mean_notes(name: str, costs: Array) -> list[Note]:
    episodes = len(costs)
    few = math.ceil(episodes / _FEW_IN)
    dearest = np.partition(costs, -few)[-few:].sum()
    if episodes < _ENOUGH_EPISODES or not dearest > _MOST_OF_THE_MEAN * costs.sum():
        return []
    share = dearest / costs.sum()
    median = np.median(costs)
    return [
        wording.FEW_CARRY_THE_MEAN(
            name=name, few=few, episodes=episodes, share=share, median=median
        )
    ]


def giving_up_notes(vci: Outcome) -> list[Note]:
    if not vci.overpaid:
        return []
    episodes = len(vci.costs)
    return [
        wording.GIVING_UP_PAYS(count=vci.overpaid, episodes=episodes, crash_cost=vci.crash_cost)
    ]


def measured_notes(measured: Mapping[str, Settings], dt: float | None) -> list[Note]:
    """How each trace became delays in steps. `measured` is as `Task.measured` gives it."""
    if dt is None:  # then there is no measured network
        return []
    return [_measured_note(name, setting, dt) for name, setting in measured.items()]


def _measured_note(name: str, setting: Settings, dt: float) -> Note:
    trace = setting["trace"]
    arrived_by = make_network(setting, dt).delay_law.cumsum()
    arriving = arrived_by[-1]
    delays = wording.NO_ARRIVALS()
    if arriving:
        median, usual = np.searchsorted(arrived_by / arriving, [0.5, 0.95])
        delays = wording.USUAL_DELAYS(median=counted(median, "step"), usual=usual)
    summary = wording.MEASURED(
        link=name,
        file=os.path.basename(trace.path),
        direction="one-way" if setting.get("one_way", trace.one_way) else "round trips, halved",
        sha256=trace.sha256,
        step_ms=1000 * dt,
        delays=delays,
        loss=max(1 - arriving, 0),
    )
    sentences = [summary]
    too_late = 1 - arriving - trace.loss
    if too_late > 1e-12:
        sentences.append(wording.BEYOND_LONGEST_DELAY(share=too_late, longest=MAX_DELAY))
    if setting.get("replay", True) is True:
        if trace.spacing_ms is None and trace.ordered:
            sentences.append(wording.NO_SPACING(step_ms=1000 * dt))
        if trace.spacing_ms is not None and abs(trace.spacing_ms / (1000 * dt) - 1) > 0.1:
            sentences.append(wording.OTHER_SPACING(spacing_ms=trace.spacing_ms))
    return joined(sentences)
