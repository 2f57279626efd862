"""What a measured network means for a plant."""

import dataclasses
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ncs_gym import storage, wording
from ncs_gym.analysis.advice import Advice, advise
from ncs_gym.analysis.figures import assumptions, empty_share, loss_note
from ncs_gym.analysis.long_runs import Trial
from ncs_gym.analysis.packet_length import (
    NO_SWEEP,
    Designer,
    LengthSweep,
    sweep_for_advice,
    without_costs,
)
from ncs_gym.checks import FilePath, InputError, Settings, as_flag
from ncs_gym.controllers import make_controller
from ncs_gym.controllers.vci import vci
from ncs_gym.envs.registry import DEFAULT_ENV
from ncs_gym.evaluation.caveats import late_notes, links_of, measured_notes
from ncs_gym.loop.cases import episodes_differ
from ncs_gym.loop.task import Task
from ncs_gym.networks.models import IndependentNetwork
from ncs_gym.networks.packets import WHEN_EMPTY
from ncs_gym.networks.settings import read_measured, rounding_notes
from ncs_gym.notes import Note, joined, worded
from ncs_gym.reports.progress import Progress, no_progress
from ncs_gym.reports.tables import Table, number
from ncs_gym.theory.riccati import bearable_loss, outages_defeat_control
from ncs_gym.traces import Trace
from ncs_gym.user_envs.resolve import EnvLike
from ncs_gym.user_envs.scenario import Scenario

_FEW_PACKETS = 1000
_LISTED_DELAYS = 20
_ROUNDING_ERROR = 1e-12  # of a sum of probabilities


@dataclass(frozen=True)
class NetworkReport:
    """What `analyze_network` returns. Print it, or call `to_dict()` for JSON.

    Attributes:
        env: The env's id.
        settings: The keywords that it was made with.
        max_episode_steps: The length of an episode.
        read_as: What kind of file it was, and which column was read.
        packets: How many packets the file holds. None for a histogram of shares.
        lost: How many of them were lost.
        median_ms: The median latency as measured, so not halved.
        spacing_ms: The median time between packets, if the file tells.
        dt: The env's step, in seconds.
        one_way: False if the latencies were taken as round trips, and halved.
        delays: The probability of each delay in steps, among the packets that arrive.
        loss: The share of packets that never arrive.
        packet_length: VCI's exact figures for each length, if delays were independent. None with a
            sensor link, or if nothing holds the plant.
        recommended_length: The packet length for `controller`, on the network as measured. None if
            no length holds the plant.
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
        fields = dict(vars(self))
        if self.packet_length is not None:
            fields["packet_length"] = dataclasses.asdict(self.packet_length)
        if self.long_runs is not None:
            fields["long_runs"] = dataclasses.asdict(self.long_runs)
        return storage.record("network", **fields)

    def __str__(self) -> str:
        header = ["delay (steps)", "share of arrivals"]
        table = Table(self._title(), header, self._delay_rows(), self.notes)
        return f"{textwrap.fill(self.answer, width=100)}\n\n{table}"

    def _title(self) -> str:
        counts = "" if self.packets is None else f"{self.packets:,} packets, {self.lost:,} lost, "
        median = "none arrived" if self.median_ms is None else f"median {self.median_ms:.4g} ms"
        direction = "one-way" if self.one_way else "round trip"
        return f"Read as {self.read_as}: {counts}{median}, {direction}"

    def _delay_rows(self) -> list[list[str]]:
        shares = np.array(self.delays)
        delays = np.flatnonzero(shares).tolist()
        rows = [[str(delay), f"{shares[delay]:.2%}"] for delay in delays[:_LISTED_DELAYS]]
        rest = delays[_LISTED_DELAYS:]
        if rest:
            rows.append([f"{rest[0]} to {rest[-1]}", f"{shares[rest].sum():.2%}"])
        return rows


def analyze_network(
    network: Settings | FilePath,
    env: EnvLike = DEFAULT_ENV,
    *,
    settings: Settings | None = None,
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
    settings = settings or {}
    if "trace" not in network or "network" in settings:
        raise InputError("give the network as a measured file only. For any other, use analyze")
    trace, one_way = read_measured(network)
    both_ways = as_flag("both_ways", both_ways)
    if both_ways and "sensor_network" in settings:
        raise InputError("both_ways puts the measured network on the sensor link: leave one out")
    links = ["network", "sensor_network"] if both_ways else ["network"]
    measured = {link: {**network, "trace": trace} for link in links}
    scenario = Scenario.of(env, {**settings, **measured})
    task = scenario.task
    if episodes_differ(task):
        raise InputError(
            "a packet length is found for one plant and one network: leave out vary and one_of. "
            "Then check that length with them, by analyze and evaluate"
        )

    notes = _conversion_notes(trace, task, one_way=one_way, both_ways=both_ways)
    notes.append(loss_note(task))
    controller = "vci" if isinstance(task.network, IndependentNetwork) else "vci-markov"
    lengths: dict[str, int | None] = dict.fromkeys(WHEN_EMPTY)
    if outages_defeat_control(task, trace.loss):
        sweep = None
        trial = None
        answer = (
            f"No controller can hold this plant on this network, whatever the packet length: "
            f"{trace.loss:.1%} of packets are lost, and the plant needs a loss below "
            f"{bearable_loss(task):.1%}."
        )
    else:
        sweep = sweep_for_advice(vci, task, scenario.horizon, progress)
        (other_kind,) = set(WHEN_EMPTY) - {task.when_empty}
        lengths[other_kind], note = _other_actuator(controller, scenario, when_empty=other_kind)
        notes.append(note)

        exact = not assumptions(task, knows_age=False) and not task.has_signals
        advice = advise(_designer(controller), task, scenario.horizon, sweep=sweep, exact=exact)
        lengths[task.when_empty] = advice.length
        trial = advice.trial
        answer = f"{_advice_in_words(controller, advice, task)} {_theory_in_words(sweep)}"

    if sweep and task.has_signals:
        sweep = without_costs(sweep)
    length = lengths[task.when_empty]
    delay_law = task.network.delay_law
    arrival_share = float(delay_law.sum())
    return NetworkReport(
        **scenario.describe(),
        read_as=trace.source,
        packets=trace.packets,
        lost=trace.lost,
        median_ms=trace.median_ms,
        spacing_ms=trace.spacing_ms,
        dt=task.dt,
        one_way=one_way,
        delays=(delay_law / arrival_share).tolist() if arrival_share else [],
        loss=0.0 if arrival_share > 1 - _ROUNDING_ERROR else 1 - arrival_share,
        packet_length=None if task.sensor else sweep,
        long_runs=trial,
        trace_sha256=trace.sha256,
        recommended_length=length,
        notes=trace.notes + worded(notes),
        recommended_lengths=lengths,
        both_ways=both_ways,
        answer=answer,
        controller=controller,
        bearable_loss=bearable_loss(task),
        empty_share=None if length is None else empty_share(task.network, length),
    )


def _conversion_notes(trace: Trace, task: Task, *, one_way: bool, both_ways: bool) -> list[Note]:
    sentences = [wording.ONE_WAY() if one_way else wording.HALVED()]
    if both_ways:
        sentences.append(wording.BOTH_WAYS())
    elif task.sensor is None:
        sentences.append(wording.ONLY_WAY_OUT())
    notes = [joined([*sentences, wording.ROUNDED_UP(step_ms=1000 * task.dt)])]
    notes += measured_notes({"The network": task.measured["network"]}, task.dt)
    notes += rounding_notes(task.settings, task.dt)
    notes += late_notes(links_of(task))
    if trace.packets is not None and trace.packets < _FEW_PACKETS:
        notes.append(wording.FEW_PACKETS(packets=trace.packets))
    return notes


def _designer(controller: str) -> Designer:
    time_limit = None
    return lambda task: make_controller(controller, task, time_limit)


def _other_actuator(
    controller: str, scenario: Scenario, when_empty: str
) -> tuple[int | None, Note]:
    """The length for an actuator of another kind, and a note that gives it."""
    task = scenario.task.changed(when_empty=when_empty, warm_start=False)
    advice = advise(_designer(controller), task, scenario.horizon, sweep=NO_SWEEP, exact=False)

    opening = wording.HOLDING_ACTUATOR if when_empty == "hold" else wording.DEFAULTING_ACTUATOR
    finding = wording.GETS_NO_LENGTH(reason=advice.reason)
    if advice.length:
        finding = wording.NEEDS_LENGTH(length=advice.length)
    late = late_notes({"actuator": (task.packets, task.network)})
    return advice.length, joined([opening(), controller, finding, *late])


def _advice_in_words(controller: str, advice: Advice, task: Task) -> str:
    length, trial, reason = advice
    if length is None or trial is None:
        return f"On the measured network, {controller} gets no packet length. {reason}"
    return (
        f"Use a packet length of {length}. With it, the controller {controller} comes within 1% of "
        f"its best cost on this network: {number(trial.long_run_cost, digits=4)} a step in the "
        f"long run. In simulation, {trial}. The actuator's buffer is used up in "
        f"{empty_share(task.network, length):.2%} of steps."
    )


def _theory_in_words(sweep: LengthSweep) -> str:
    if not sweep.points:
        return "With a sensor link there is no exact theory."
    opening = "With independent delays and no limits, VCI would be stable"
    if sweep.shortest_stable is None:
        return f"{opening} with no length up to {len(sweep.points)}."
    return f"{opening} from a length of {sweep.shortest_stable}."
