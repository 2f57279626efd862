"""What a measured network means for a plant."""

import dataclasses
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ncs_gym import storage
from ncs_gym.analysis.packet_length import (
    NEAR_BEST,
    LengthSweep,
    longest_swept,
    sweep_lengths,
    with_length,
)
from ncs_gym.checks import InputError
from ncs_gym.controllers.vci import VirtualControlInputs
from ncs_gym.envs.registry import DEFAULT_ENV
from ncs_gym.evaluation.progress import Progress, no_progress
from ncs_gym.evaluation.rollouts import Outcome, run_paired
from ncs_gym.evaluation.scenario import Scenario
from ncs_gym.evaluation.tables import Table, number
from ncs_gym.system.network import MAX_DELAY, IndependentNetwork
from ncs_gym.system.network_settings import read_measured
from ncs_gym.system.plant import spectral_radius
from ncs_gym.system.task import Task
from ncs_gym.theory.riccati import outages_defeat_control
from ncs_gym.traces import Trace

_CHECK_EPISODES = 1000
_EXTRA_ENTRIES = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24)
_FEW_PACKETS = 1000
_LISTED_DELAYS = 20


@dataclass(frozen=True)
class NetworkReport:
    env: str
    settings: dict[str, Any]
    max_episode_steps: int
    read_as: str
    packets: int | None
    lost: int | None
    median_ms: float | None
    """As measured: not halved."""
    spacing_ms: float | None
    dt: float
    one_way: bool
    delays: list[float]
    """P(delay = i) among the packets that arrive."""
    loss: float
    packet_length: LengthSweep | None
    """For VCI, with independent delays. None if no controller can hold the plant."""
    recommended_length: int | None
    """For VCI, on the network as measured. None if no length holds the plant."""
    notes: list[str]
    answer: str

    def to_dict(self) -> dict[str, Any]:
        sweep = self.packet_length and dataclasses.asdict(self.packet_length)
        return storage.record("network", **{**vars(self), "packet_length": sweep})

    def __str__(self) -> str:
        shares = np.array(self.delays)
        seen = np.flatnonzero(shares).tolist()
        rows = [[str(delay), f"{shares[delay]:.2%}"] for delay in seen[:_LISTED_DELAYS]]
        if rest := seen[_LISTED_DELAYS:]:
            rows.append([f"{rest[0]} to {rest[-1]}", f"{shares[rest].sum():.2%}"])
        counted = "" if self.packets is None else f"{self.packets:,} packets, {self.lost:,} lost, "
        median = "none arrived" if self.median_ms is None else f"median {self.median_ms:.4g} ms"
        title = f"Read as {self.read_as}: {counted}{median}"
        header = ["delay (steps)", "share of arrivals"]
        return str(Table(title, header, rows, [*self.notes, self.answer]))


def analyze_network(
    network: Mapping[str, Any] | str | os.PathLike[str],
    env: Any = DEFAULT_ENV,
    *,
    settings: Mapping[str, Any] | None = None,
    progress: Progress = no_progress,
) -> NetworkReport:
    """Which packet length the env's plant needs on a measured network.

    `network` is a file, or the env keyword for one: {"trace": path, …}.
    """
    if not isinstance(network, Mapping):
        network = {"trace": network}
    if "trace" not in network or "network" in (settings or {}):
        raise InputError("give the network as a measured file only. For any other, use analyze")
    trace, one_way = read_measured(network)
    scenario = Scenario.of(env, {**(settings or {}), "network": {**network, "trace": trace}})
    task = scenario.task
    arrival = float(task.network.delay_law.sum())
    loss, sweep, length = 0.0 if arrival > 1 - 1e-12 else 1 - arrival, None, None
    if outages_defeat_control(task, loss):
        most = 1 / spectral_radius(task.plant.A) ** 2
        answer = (
            f"No controller can hold this plant on this network, whatever the packet length: "
            f"{loss:.1%} of packets are lost, and the plant needs a loss below {most:.1%}."
        )
    else:
        sweep = sweep_lengths(VirtualControlInputs, task, scenario.horizon, progress)
        length, answer = _answer(sweep, scenario)
    return NetworkReport(
        **scenario.describe(),
        read_as=trace.source,
        packets=trace.packets,
        lost=trace.lost,
        median_ms=trace.median_ms,
        spacing_ms=trace.spacing_ms,
        dt=task.dt,
        one_way=one_way,
        delays=(task.network.delay_law / arrival).tolist() if arrival else [],
        loss=loss,
        packet_length=sweep,
        recommended_length=length,
        notes=trace.notes + _conversion_notes(trace, task, one_way, loss),
        answer=answer,
    )


def _conversion_notes(trace: Trace, task: Task, one_way: bool, loss: float) -> list[str]:
    step_ms = 1000 * task.dt
    direction = (
        "Latencies are taken as one-way."
        if one_way
        else "Latencies are taken as round trips and halved (--one-way if they are not); "
        "every loss counts against the way out."
    )
    notes = [f"{direction} They are rounded up to steps of {step_ms:g} ms. The loss is {loss:.2%}."]
    if (trace.latencies_ms > MAX_DELAY * step_ms * (1 if one_way else 2)).any():
        notes.append(f"Delays past {MAX_DELAY:,} steps count as lost.")
    if trace.spacing_ms is None and trace.ordered:
        notes.append(
            f"The file does not tell its spacing; a replay sends a packet every {step_ms:g} ms."
        )
    elif trace.spacing_ms is not None and abs(trace.spacing_ms / step_ms - 1) > 0.1:
        notes.append(
            f"The trace's spacing of {trace.spacing_ms:.4g} ms does not match dt = {step_ms:g} ms. "
            "A replay uses one sample a step, so its bursts have the wrong length in time."
        )
    if trace.packets is not None and trace.packets < _FEW_PACKETS:
        notes.append(f"With only {trace.packets} packets, rare delays and losses may be missing.")
    return notes


def _answer(sweep: LengthSweep, scenario: Scenario) -> tuple[int | None, str]:
    tried, advice = len(sweep.points), "A longer dt makes each entry cover more time."
    if (enough := sweep.shortest_near_best) is None:
        return None, (
            f"VCI cannot hold this plant on this network with any packet length up to {tried}. "
            f"{advice}"
        )
    outcomes = _simulate_from(enough, scenario)
    costs = {length: float(outcome.costs.mean()) for length, outcome in outcomes.items()}
    length = min(
        length for length, cost in costs.items() if cost <= NEAR_BEST * min(costs.values())
    )
    crashes = outcomes[length].failures
    theory = (
        f"With independent delays, VCI would be stable from a length of {sweep.shortest_stable}, "
        f"and within 1% of its best cost ({number(sweep.best_cost)}) from {enough}. "
    )
    simulated = (
        f"Simulated on the measured network with a length of {length}, it costs "
        f"{number(costs[length])} and crashes in {crashes:,} of {_CHECK_EPISODES:,} episodes."
    )
    if crashes > _CHECK_EPISODES / 2:
        return None, f"{theory}{simulated} No packet length tried holds the plant. {advice}"
    return length, f"{theory}{simulated} Use a packet length of {length}."


def _simulate_from(shortest: int, scenario: Scenario) -> dict[int, Outcome]:
    """Real delays come in runs, which need longer packets than independent ones of the same law."""
    outcomes: dict[int, Outcome] = {}
    independent = isinstance(scenario.task.network, IndependentNetwork)
    for length in (shortest + more for more in ((0,) if independent else _EXTRA_ENTRIES)):
        if length > longest_swept(scenario.task):
            break
        task = with_length(scenario.task, length)
        vci = {"vci": VirtualControlInputs(task)}
        outcomes[length] = run_paired(vci, task, scenario.horizon, _CHECK_EPISODES, 0)["vci"]
        latest = [outcome.costs.mean() for outcome in outcomes.values()][-3:]
        if (
            len(latest) == 3
            and not outcomes[length].failures
            and np.ptp(latest) <= 1e-3 * latest[0]
        ):
            break
    return outcomes
