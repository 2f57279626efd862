"""Says where the exact theory stops describing the env."""

import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from ncs_gym.evaluation.rollouts import Outcome
from ncs_gym.loop.linear_task import NO_STATE_LIMIT
from ncs_gym.loop.task import Task
from ncs_gym.networks.link import MAX_REACH, Packets
from ncs_gym.networks.models import IndependentNetwork, Network
from ncs_gym.networks.settings import make_network
from ncs_gym.plants.balance import correlations
from ncs_gym.plants.plant import LinearPlant
from ncs_gym.theory import NotStabilisableError, TooLargeError, cost_floor
from ncs_gym.theory.kalman import errors_are_exact
from ncs_gym.theory.riccati import bearable_loss, outages_defeat_control
from ncs_gym.theory.stationary import unweighed_pole
from ncs_gym.theory.true_age import is_markov, outage_persistence
from ncs_gym.traces import MAX_DELAY, Trace

_NOTABLE_CRASHES, _NOTABLE_SATURATION = 0.001, 0.01  # shares of the episodes
_ENOUGH_EPISODES = 10
POOR_GUIDE = "The exact theory ignores crashes and the input limit, so it is a poor guide here."


def broken_assumption(task: Task) -> str | None:
    reasons = []
    if not isinstance(task.plant, LinearPlant):
        reasons.append("the plant is nonlinear")
    if not isinstance(task.network, IndependentNetwork):
        reasons.append("the delays are not independent")
    if task.sensor and task.initial_spread.any() and not task.sensor.gives_the_state:
        reasons.append("a filter that is not linear may estimate a uniform start better")
    return " and ".join(reasons) or None


def floor_if_it_holds(task: Task, horizon: int) -> tuple[float | None, list[str]]:
    """The floor, or None; and what a reader must know about it."""
    if note := hopeless_sensor(task):
        return None, [note]
    if reason := broken_assumption(task):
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
    return links | (
        {"controller": (task.sensor.packets, task.sensor.network)} if task.sensor else {}
    )


def drops_late_packets(task: Task) -> bool:
    return any(packets.too_late(network) for packets, network in links_of(task).values())


def late_notes(links: Mapping[str, tuple[Packets, Network]]) -> list[str]:
    return [
        f"{100 * share:.3g}% of the packets to the {end} are too late for this link, which takes "
        f"delays of up to {MAX_REACH - 1} steps, and count as lost. A real link would still "
        "deliver them, and may behave otherwise. A longer dt makes the delays fewer steps."
        for end, (packets, network) in links.items()
        if (share := packets.too_late(network))
    ]


def hopeless_sensor(task: Task) -> str | None:
    if task.sensor is None or not is_markov(task.sensor.network):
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
    # In units of each state's noise or, where there is none, of the inputs' effect on it.
    noisy, effects = task.noise_cov.diagonal() > 0, np.abs(task.plant.B).max(axis=1, keepdims=True)
    sizes, unit_form = correlations(task.noise_cov)
    inputs = task.plant.B / np.where(noisy[:, None], sizes[:, None], np.where(effects, effects, 1))
    inputs[noisy] /= np.abs(inputs[noisy]).max(initial=1e-300)
    variances, axes = np.linalg.eigh(unit_form)
    quiet = axes[:, variances <= 1e-12]
    seen = np.linalg.matrix_rank(quiet.T @ inputs, tol=1e-6) if quiet.size else 0
    return task.acknowledge or bool(seen == task.inputs)


def weight_notes(task: Task) -> list[str]:
    if (pole := unweighed_pole(task)) is None:
        return []
    return [
        f"Q does not see the unstable mode with eigenvalue {pole:.4g}. It costs nothing, so the "
        "optimal controllers and the floor let it go: give Q a weight on it."
    ]


def limit_notes(outcomes: Mapping[str, Outcome], task: Task, consequence: str) -> list[str]:
    notes = []
    for name, outcome in outcomes.items():
        episodes, events = len(outcome.costs), []
        if outcome.failures > _NOTABLE_CRASHES * episodes:
            events.append(f"crashes in {outcome.failures:,}")
        if outcome.saturations > _NOTABLE_SATURATION * episodes:
            events.append(f"reaches the input limit in {outcome.saturations:,}")
        if events:
            notes.append(f"{name} {' and '.join(events)} of {episodes:,} episodes.")
    crashes = any(outcome.failures for outcome in outcomes.values())
    if notes and crashes and (task.state_limit == NO_STATE_LIMIT).all():
        notes.append(f"A crash is a state beyond {NO_STATE_LIMIT:g}, the default state_limit.")
    return [" ".join([*notes, consequence])] if notes else []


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
        dearest, total = np.partition(costs, -few)[-few:].sum(), costs.sum()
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
        f"{len(vci.costs):,} "
        f"episodes, whose steps cost more than the crash_cost of {vci.crash_cost:g}. A policy may "
        "gain by giving up: compare the failure rates, or raise crash_cost."
    ]


def measured_notes(measured: Mapping[str, Mapping[str, Any]], dt: float | None) -> list[str]:
    """How each trace became delays in steps. `measured` is as `Task.measured` gives it."""
    notes = []
    for name, setting in measured.items():
        assert dt is not None
        trace, law = setting["trace"], make_network(setting, dt).delay_law
        arrived, delays = law.cumsum(), "no packet arrives"
        if arrived[-1]:
            median, usual = np.searchsorted(arrived / arrived[-1], [0.5, 0.95])
            steps = "1 step" if median == 1 else f"{median} steps"
            delays = f"the median delay is {steps}, 95% of arrivals take at most {usual}"
        way = "one-way" if setting.get("one_way", trace.one_way) else "round trips, halved"
        note = (
            f"{name} is {os.path.basename(trace.path)} ({way}; sha256 {trace.sha256[:12]}). At dt "
            f"= {1000 * dt:g} ms {delays}, and the loss is {max(1 - arrived[-1], 0):.2%}."
        )
        if (late := 1 - arrived[-1] - trace.loss) > 1e-12:
            note += f" That includes {late:.2%} which take over {MAX_DELAY:,} steps."
        if setting.get("replay", True) is True:
            note += _spacing_note(trace, 1000 * dt)
        notes.append(note)
    return notes


def _spacing_note(trace: Trace, step_ms: float) -> str:
    if trace.spacing_ms is None and trace.ordered:
        return f" The file does not tell its spacing; a replay sends a packet every {step_ms:g} ms."
    if trace.spacing_ms is None or abs(trace.spacing_ms / step_ms - 1) <= 0.1:
        return ""
    return (
        f" The trace's spacing of {trace.spacing_ms:.4g} ms does not match dt. A replay uses one "
        "sample a step, so its bursts have the wrong length in time."
    )
