"""What a measured network means for a plant."""

import dataclasses
import os
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ncs_gym import storage
from ncs_gym.analysis.advice import advise
from ncs_gym.analysis.figures import loss_note, stand_in
from ncs_gym.analysis.long_runs import Trial
from ncs_gym.analysis.packet_length import NO_SWEEP, LengthSweep, sweep_for_advice
from ncs_gym.checks import InputError, as_flag
from ncs_gym.controllers import Controller, make_controller
from ncs_gym.controllers.vci import vci
from ncs_gym.envs.registry import DEFAULT_ENV
from ncs_gym.evaluation.caveats import late_notes, links_of, measured_notes
from ncs_gym.loop.task import Task
from ncs_gym.networks.link import WHEN_EMPTY
from ncs_gym.networks.models import IndependentNetwork
from ncs_gym.networks.settings import read_measured
from ncs_gym.reports.progress import Progress, no_progress
from ncs_gym.reports.tables import Table, number
from ncs_gym.theory import age_law
from ncs_gym.theory.riccati import bearable_loss, outages_defeat_control
from ncs_gym.traces import Trace
from ncs_gym.user_envs.scenario import Scenario

_FEW_PACKETS = 1000
_LISTED_DELAYS = 20


@dataclass(frozen=True)
class NetworkReport:
    """What `analyze_network` returns. Print it, or call `to_dict()` for JSON.

    Attributes:
        env: The env's id.
        settings: The keywords that it was made with.
        max_episode_steps: The length of an episode.
        read_as: What kind of file it was, and which column was read.
        packets: How many the file holds. None for a histogram of shares.
        lost: How many of them were lost.
        median_ms: The median latency as measured, so not halved.
        spacing_ms: The median time between packets, if the file tells.
        dt: The env's step, in seconds.
        one_way: False if the latencies were taken as round trips, and halved.
        delays: The probability of each delay in steps, among the packets that arrive.
        loss: The share of packets that never arrive.
        packet_length: VCI's exact figures for each length, if delays were independent. None with a
            sensor link, or if nothing holds the plant.
        recommended_length: For `controller`, on the network as measured. None if no length holds
            the plant.
        notes: Sentences on what the figures do and do not show.
        answer: The advice, in words.
        recommended_lengths: The length for each kind of actuator, by its `when_empty`.
        both_ways: Whether the measurements crossed the network too.
        controller: The name of the reference controller that suits the network.
        bearable_loss: The share of independent losses beyond which no controller holds the plant.
        empty_share: The share of steps with an empty buffer, at the recommended length.
        long_runs: Simulations at that length or, if there is none, at the longest that was tried.
        trace_sha256: The checksum of the measurements.

    Examples:
        >>> rows = [f"{n},{20 + n % 7}" for n in range(1000)]
        >>> _ = Path("log.csv").write_text("\\n".join(["seq,rtt_ms", *rows]))
        >>> report = ncs_gym.analyze_network("log.csv")
        >>> report.packets, report.lost, report.median_ms
        (1000, 0, 23.0)
    """

    env: str
    settings: dict[str, Any]
    max_episode_steps: int
    read_as: str
    packets: int | None
    lost: int | None
    median_ms: float | None
    spacing_ms: float | None
    dt: float
    one_way: bool
    delays: list[float]
    loss: float
    packet_length: LengthSweep | None
    recommended_length: int | None
    notes: list[str]
    answer: str
    recommended_lengths: dict[str, int | None] = dataclasses.field(default_factory=dict)
    both_ways: bool = False
    controller: str = "vci"
    bearable_loss: float | None = None
    empty_share: float | None = None
    long_runs: Trial | None = None
    trace_sha256: str = ""

    def to_dict(self) -> dict[str, Any]:
        sweep = self.packet_length and dataclasses.asdict(self.packet_length)
        runs = self.long_runs and dataclasses.asdict(self.long_runs)
        return storage.record(
            "network", **{**vars(self), "packet_length": sweep, "long_runs": runs}
        )

    def __str__(self) -> str:
        shares = np.array(self.delays)
        seen = np.flatnonzero(shares).tolist()
        rows = [[str(delay), f"{shares[delay]:.2%}"] for delay in seen[:_LISTED_DELAYS]]
        if rest := seen[_LISTED_DELAYS:]:
            rows.append([f"{rest[0]} to {rest[-1]}", f"{shares[rest].sum():.2%}"])
        counted = "" if self.packets is None else f"{self.packets:,} packets, {self.lost:,} lost, "
        median = "none arrived" if self.median_ms is None else f"median {self.median_ms:.4g} ms"
        title = f"Read as {self.read_as}: {counted}{median}"
        title += ", one-way" if self.one_way else ", round trip"
        header = ["delay (steps)", "share of arrivals"]
        return f"{textwrap.fill(self.answer, 100)}\n\n{Table(title, header, rows, self.notes)}"


def analyze_network(
    network: Mapping[str, Any] | str | os.PathLike[str],
    env: Any = DEFAULT_ENV,
    *,
    settings: Mapping[str, Any] | None = None,
    both_ways: bool = False,
    progress: Progress = no_progress,
) -> NetworkReport:
    """Find the packet length that a plant needs on a measured network.

    Args:
        network: A latency log, or a dict {"trace": path, …} with keywords of `read_trace` and
            "one_way".
        env: The id of one of ncs-gym's envs, or an env made from it.
        settings: Keywords of the env, such as {"network": "B"}.
        both_ways: Whether the measurements cross the network too.
        progress: Called as progress(done, total) while the work goes on.

    Returns:
        A report to print. Its `answer` gives the length, or says why none will do.

    Raises:
        InputError: If the file cannot be read beyond doubt, or the env has no `dt`.

    Examples:
        >>> rows = [f"{n},{20 + n % 7}" for n in range(1000)]
        >>> _ = Path("log.csv").write_text("\\n".join(["seq,rtt_ms", *rows]))
        >>> ncs_gym.analyze_network("log.csv").recommended_length
        3
    """
    if not isinstance(network, Mapping):
        network = {"trace": network}
    if "trace" not in network or "network" in (settings or {}):
        raise InputError("give the network as a measured file only. For any other, use analyze")
    trace, one_way = read_measured(network)
    if as_flag("both_ways", both_ways) and "sensor_network" in (settings or {}):
        raise InputError("both_ways puts the measured network on the sensor link: leave one out")
    links = ["network", "sensor_network"][: 1 + both_ways]
    measured = {link: {**network, "trace": trace} for link in links}
    scenario = Scenario.of(env, {**(settings or {}), **measured})
    task = scenario.task
    arrival = float(task.network.delay_law.sum())
    loss, sweep = 0.0 if arrival > 1 - 1e-12 else 1 - arrival, None
    lengths: dict[str, int | None] = dict.fromkeys(WHEN_EMPTY)
    notes = trace.notes + _conversion_notes(trace, task, one_way, both_ways) + [loss_note(task)]
    trial = None
    controller = "vci" if isinstance(task.network, IndependentNetwork) else "vci-markov"
    if outages_defeat_control(task, trace.loss):
        answer = (
            f"No controller can hold this plant on this network, whatever the packet length: "
            f"{trace.loss:.1%} of packets are lost, and the plant needs a loss below "
            f"{bearable_loss(task):.1%}."
        )
    else:
        sweep = sweep_for_advice(vci, task, scenario.horizon, progress)
        (other,) = set(WHEN_EMPTY) - {task.when_empty}
        lengths[other], remark = _other_actuator(controller, task, other, scenario.horizon)
        lengths[task.when_empty], trial, answer = _answer(controller, sweep, task, scenario.horizon)
        notes.append(remark)
    length = lengths[task.when_empty]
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
        packet_length=None if task.sensor else sweep,
        long_runs=trial,
        trace_sha256=trace.sha256,
        recommended_length=length,
        notes=notes,
        recommended_lengths=lengths,
        both_ways=both_ways,
        answer=answer,
        controller=controller,
        bearable_loss=bearable_loss(task),
        empty_share=length and float(age_law(task.network, length)[-1]),
    )


def _conversion_notes(trace: Trace, task: Task, one_way: bool, both_ways: bool) -> list[str]:
    step_ms = 1000 * task.dt
    direction = (
        "Latencies are taken as one-way."
        if one_way
        else "Latencies are taken as round trips and halved (--one-way if they are not)."
    )
    if both_ways:
        direction += " Each link gets that delay, and every loss."
    elif task.sensor is None:
        direction += (
            " Every loss counts against the way out, and measurements come at once "
            "(--both-ways if they do not)."
        )
    notes = [f"{direction} They are rounded up to steps of {step_ms:g} ms."]
    notes += measured_notes({"The network": task.measured["network"]}, task.dt)
    notes += late_notes(links_of(task))
    if trace.packets is not None and trace.packets < _FEW_PACKETS:
        notes.append(f"With only {trace.packets} packets, rare delays and losses may be missing.")
    return notes


def _design(name: str) -> Callable[[Task], Controller]:
    return lambda task: make_controller(name, task, None)


def _other_actuator(name: str, task: Task, when_empty: str, horizon: int) -> tuple[int | None, str]:
    kind = "holds its last input" if when_empty == "hold" else "falls back on the default input"
    opening = f'With an actuator that {kind} (when_empty="{when_empty}"), {name}'
    other = dataclasses.replace(task, when_empty=when_empty, warm_start=False)
    length, _, reason = advise(_design(name), other, horizon, NO_SWEEP, exact=False)
    remark = f"needs a length of {length}." if length else f"gets no length. {reason}"
    late = late_notes({"actuator": (other.packets, other.network)})
    return length, " ".join([opening, remark, *late])


def _answer(
    name: str, sweep: LengthSweep, task: Task, horizon: int
) -> tuple[int | None, Trial | None, str]:
    theory = "With independent delays and no limits, VCI would be stable "
    if not sweep.points:
        theory = "With a sensor link there is no exact theory."
    elif sweep.shortest_stable is None:
        theory += f"with no length up to {len(sweep.points)}."
    else:
        theory += f"from a length of {sweep.shortest_stable}."
    exact = stand_in(task, knows_age=False) is None
    length, trial, reason = advise(_design(name), task, horizon, sweep, exact)
    if length is None or trial is None:
        return (
            None,
            trial,
            f"On the measured network, {name} gets no packet length. {reason} {theory}",
        )
    answer = (
        f"Use a packet length of {length}. With it, the controller {name} comes within 1% of its "
        f"best cost on this network: {number(trial.long_run_cost, 4)} a step in the long run. In "
        f"simulation, {trial}. The actuator's buffer is used up in "
        f"{age_law(task.network, length)[-1]:.2%} of steps. {theory}"
    )
    return length, trial, answer
