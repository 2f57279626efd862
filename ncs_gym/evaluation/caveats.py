"""The notes under a report: where the theory stops describing the env, and what else to know."""

import math
import os
from collections.abc import Mapping

import numpy as np

from ncs_gym.checks import Settings
from ncs_gym.evaluation.rollouts import Outcome
from ncs_gym.loop.runaway import FAR, usual_sizes
from ncs_gym.loop.system_plant import is_transfer_function
from ncs_gym.loop.task import NO_STATE_LIMIT, Task
from ncs_gym.networks.mixture import MixedNetwork
from ncs_gym.networks.models import IndependentNetwork, Network
from ncs_gym.networks.packets import MAX_REACH, Packets
from ncs_gym.networks.settings import make_network
from ncs_gym.plants.balance import correlations
from ncs_gym.plants.plant import LinearPlant
from ncs_gym.reports.tables import counted
from ncs_gym.theory import NotStabilisableError, TooLargeError, cost_floor
from ncs_gym.theory.kalman import errors_are_exact
from ncs_gym.theory.riccati import bearable_loss, outages_defeat_control
from ncs_gym.theory.stationary import unweighed_pole
from ncs_gym.theory.true_age import is_markov, outage_persistence
from ncs_gym.traces import MAX_DELAY, Trace

_NOTABLE_CRASHES = 0.001  # a share of the episodes, as is the next
_NOTABLE_SATURATION = 0.01
_ENOUGH_EPISODES = 10
POOR_GUIDE = "The exact theory ignores crashes and the input limit, so it is a poor guide here."
_HOW_TO_TRAIN = (
    "If it is a learned policy, see the tutorial docs/tutorials/train.md for settings and numbers "
    "of steps that hold a plant over a network. Stock settings seldom do."
)


def broken_assumption(task: Task) -> str | None:
    reasons = []
    if not isinstance(task.plant, LinearPlant):
        reasons.append("the plant is nonlinear")
    if task.has_signals:
        reasons.append("the task has set-points or loads")
    if task.variation:
        reasons.append("the plant differs between episodes")
    if task.sensor and isinstance(task.sensor.network, MixedNetwork):
        reasons.append("the sensor's network differs between episodes")
    if not isinstance(task.network, IndependentNetwork):
        reasons.append("the delays are not independent")
    if task.sensor and task.initial_spread.any() and not task.sensor.gives_the_state:
        reasons.append("a filter that is not linear may estimate a uniform start better")
    return " and ".join(reasons) or None


def floor_if_it_holds(task: Task, horizon: int) -> tuple[float | None, list[str]]:
    """The floor, or None; and what a reader must know about it."""
    hopeless = hopeless_sensor(task)
    if hopeless:
        return None, [hopeless]
    if not task.has_lqr:
        return None, []
    reason = broken_assumption(task)
    if reason:
        return None, [f"There is no floor, as {reason}."]
    try:
        floor = cost_floor(task, horizon)
    except (TooLargeError, NotStabilisableError) as error:
        return None, [f"There is no floor: {error}."]
    if floor > task.crash_cost:
        return None, [
            f"There is no floor: a whole episode costs at least {floor:.4g}, so a policy may do "
            f"better by crashing early, for {task.crash_cost:g}. Raise crash_cost."
        ]
    notes = []
    if task.sensor and not errors_are_exact(task.sensor):
        notes.append(
            "The floor is an estimate, from sampled arrivals of the measurements. Where rare long "
            "outages matter, the true one is higher."
        )
    if task.sensor and not task.acknowledge:
        notes.append("Without acknowledge=True no policy reaches the floor. It is still a bound.")
    elif not age_is_visible(task):
        notes.append(
            "The noise hides which input acted. The floor assumes that a policy knows it, as with "
            "acknowledge=True, so it is still a bound but may be out of reach. In analyze, the "
            "costs of optimal and vci-filter assume the same."
        )
    return floor, notes


def links_of(task: Task) -> dict[str, tuple[Packets, Network]]:
    """By where each leads."""
    links = {"actuator": (task.packets, task.network)}
    if task.sensor:
        links["controller"] = task.sensor.packets, task.sensor.network
    return links


def drops_late_packets(task: Task) -> bool:
    return any(packets.too_late(network) for packets, network in links_of(task).values())


def late_notes(links: Mapping[str, tuple[Packets, Network]]) -> list[str]:
    notes = []
    for end, (packets, network) in links.items():
        share = packets.too_late(network)
        if share:
            notes.append(
                f"{100 * share:.3g}% of the packets to the {end} are too late for this link, which "
                f"takes delays of up to {MAX_REACH - 1} steps, and count as lost. A real link "
                "would still deliver them, and may behave otherwise. A longer dt makes the delays "
                "fewer steps."
            )
    return notes


def hopeless_sensor(task: Task) -> str | None:
    if task.sensor is None or task.variation or not is_markov(task.sensor.network):
        return None
    persistence = outage_persistence(task.sensor.network, task.sensor.packets.reach)
    if not outages_defeat_control(task, persistence):
        return None
    late = task.sensor.packets.too_late(task.sensor.network)
    opening = "With its latest packets counted as lost, no" if late else "No"
    return (
        f"{opening} controller can hold this plant, as no estimate's error stays bounded: an "
        f"outage of the sensor link goes on with probability {persistence:.4f} a step, and the "
        f"plant allows {bearable_loss(task):.4f}."
    )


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


def weight_notes(task: Task) -> list[str]:
    return _default_weight_notes(task) + _unweighed_mode_notes(task)


def _default_weight_notes(task: Task) -> list[str]:
    settings = task.settings
    is_linear = isinstance(task.plant, LinearPlant)
    is_our_choice = (
        is_linear and is_transfer_function(settings.get("system")) and "Q" not in settings
    )
    if not is_our_choice or not task.Q.diagonal()[task.outputs :].any():
        return []
    return [
        "The default Q weighs the output's derivatives as much as the output. For the output "
        f"alone, pass Q={[1] + [0] * (task.states - 1)}."
    ]


def _unweighed_mode_notes(task: Task) -> list[str]:
    pole = unweighed_pole(task)
    if pole is None:
        return []
    return [
        f"Q does not see the unstable mode with eigenvalue {pole:.4g}. It costs nothing, so the "
        "optimal controllers and the floor let it go: give Q a weight on it."
    ]


def limit_notes(outcomes: Mapping[str, Outcome], task: Task, consequence: str) -> list[str]:
    notes = []
    for name, outcome in outcomes.items():
        episodes = len(outcome.costs)
        events = []
        if outcome.failures > _NOTABLE_CRASHES * episodes:
            events.append(f"crashes in {outcome.failures:,}")
        if outcome.saturations > _NOTABLE_SATURATION * episodes:
            events.append(f"reaches the input limit in {outcome.saturations:,}")
        if events:
            notes.append(f"{name} {' and '.join(events)} of {episodes:,} episodes.")
    crashes = any(outcome.failures for outcome in outcomes.values())
    if notes and crashes and task.has_default_state_limit:
        notes.append(_default_limit_note(task))
    return [" ".join([*notes, consequence])] if notes else []


def agent_crash_notes(outcomes: Mapping[str, Outcome], task: Task) -> list[str]:
    """For users' agents that `mostly_crashes` is true of."""
    return limit_notes(outcomes, task, _HOW_TO_TRAIN)


def mostly_crashes(outcome: Outcome) -> bool:
    return outcome.failures > len(outcome.costs) / 2


def _default_limit_note(task: Task) -> str:
    note = f"A crash is a state beyond {NO_STATE_LIMIT:g}, the default state_limit."
    sizes = usual_sizes(task)
    shares = np.where(np.isfinite(sizes), sizes, 0.0) / task.state_limit
    state = int(shares.argmax())
    if shares[state] > 1 / FAR:
        note += (
            f" But x[{state}] has a usual size of {sizes[state]:.3g}, so a healthy run may pass "
            "that, and the long runs do not count it: raise state_limit."
        )
    return note


def runaway_notes(outcomes: Mapping[str, Outcome]) -> list[str]:
    return [
        f"{name} is running away in {outcome.runaways:,} of {len(outcome.costs):,} episodes. They "
        "end before a crash, so they are not among the failures, and longer ones would cost more."
        for name, outcome in outcomes.items()
        if outcome.runaways
    ]


def unsound_mean_notes(outcomes: Mapping[str, Outcome]) -> list[str]:
    notes = runaway_notes(outcomes)
    for name, outcome in outcomes.items():
        costs = outcome.costs
        few = math.ceil(len(costs) / 100)
        dearest = np.partition(costs, -few)[-few:].sum()
        total = costs.sum()
        if len(costs) >= _ENOUGH_EPISODES and dearest > total / 2:
            notes.append(
                f"The costliest {few:,} of {name}'s {len(costs):,} episodes carry "
                f"{dearest / total:.0%} of its mean, so that mean and its interval are unsure. The "
                f"median is {np.median(costs):.4g}."
            )
    return notes


def giving_up_notes(vci: Outcome) -> list[str]:
    if not vci.overpaid:
        return []
    return [
        f"Crashing would be cheaper than going on in {vci.overpaid:,} of VCI's "
        f"{len(vci.costs):,} episodes, whose steps cost more than the crash_cost of "
        f"{vci.crash_cost:g}. A policy may gain by giving up: compare the failure rates, or "
        "raise crash_cost."
    ]


def measured_notes(measured: Mapping[str, Settings], dt: float | None) -> list[str]:
    """How each trace became delays in steps. `measured` is as `Task.measured` gives it."""
    if dt is None:  # then there is no measured network
        return []
    return [_measured_note(name, setting, dt) for name, setting in measured.items()]


def _measured_note(name: str, setting: Settings, dt: float) -> str:
    trace = setting["trace"]
    arrived_by = make_network(setting, dt).delay_law.cumsum()
    arriving = arrived_by[-1]
    delays = "no packet arrives"
    if arriving:
        median, usual = np.searchsorted(arrived_by / arriving, [0.5, 0.95])
        delays = (
            f"the median delay is {counted(median, 'step')}, 95% of arrivals take at most {usual}"
        )
    direction = "one-way" if setting.get("one_way", trace.one_way) else "round trips, halved"
    note = (
        f"{name} is {os.path.basename(trace.path)} ({direction}; sha256 {trace.sha256[:12]}). At "
        f"dt = {1000 * dt:g} ms {delays}, and the loss is {max(1 - arriving, 0):.2%}."
    )
    too_late = 1 - arriving - trace.loss
    if too_late > 1e-12:
        note += f" That includes {too_late:.2%} which take over {MAX_DELAY:,} steps."
    if setting.get("replay", True) is True:
        note += _spacing_note(trace, 1000 * dt)
    return note


def _spacing_note(trace: Trace, step_ms: float) -> str:
    if trace.spacing_ms is None and trace.ordered:
        return f" The file does not tell its spacing; a replay sends a packet every {step_ms:g} ms."
    if trace.spacing_ms is None or abs(trace.spacing_ms / step_ms - 1) <= 0.1:
        return ""
    return (
        f" The trace's spacing of {trace.spacing_ms:.4g} ms does not match dt. A replay uses one "
        "sample a step, so its bursts have the wrong length in time."
    )
