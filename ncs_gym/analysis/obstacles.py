"""Names what is in the way where no packet length holds a plant."""

import numpy as np

from ncs_gym.analysis.long_runs import long_runs, run_length, start_runs, without_input_limit
from ncs_gym.analysis.packet_length import Designer
from ncs_gym.checks import Array
from ncs_gym.controllers.vci import vci
from ncs_gym.evaluation.caveats import links_of
from ncs_gym.loop.task import Task
from ncs_gym.networks.models import LOST, transparent_network
from ncs_gym.survival.judge import fates_of
from ncs_gym.survival.sizes import usual_sizes
from ncs_gym.theory.true_age import sampled_ages

_GAPS = 24  # lengths of an outage that are tried, at most
_RUNS_A_GAP = 100
_LONGEST_GAP = 5000  # steps


def obstacles(design: Designer, task: Task, horizon: int) -> str:
    """A sentence for each reason why the controller loses the plant."""
    ages_by_link = [sampled_ages(network) for _, network in links_of(task).values()]
    longest_outage = sum(int(np.max(ages)) for ages in ages_by_link)
    typical_age = sum(int(np.median(ages)) for ages in ages_by_link)
    outage = f"the longest outage, {_span(longest_outage, task)} without a fresh packet"
    if task.sensor:
        outage += " (both links added)"

    causes = []
    longest_gap = min(longest_outage, _LONGEST_GAP)
    survived = survived_gap(task, longest_gap) if task.has_lqr else longest_gap
    if survived is None:
        causes.append("The plant fails even with no network, from this start and noise.")
    elif survived < longest_gap:
        causes.append(
            f"The obstacle is {outage}: the plant survives a gap of about {_span(survived, task)}."
        )
    unlimited = without_input_limit(task)
    if long_runs(design(unlimited), unlimited, horizon).holds:
        limits = ", ".join(
            f"{high:g}" if low == -high else f"{low:g} to {high:g}"
            for low, high in zip(*task.input_range, strict=True)
        )
        causes.append(f"The obstacle is the input limit of {limits}: without it, no run fails.")
    if causes:
        return " ".join(causes)
    return (
        f"The plant survives {outage}, on an otherwise perfect network. So it strays too far in "
        "outages, or the usual delay is too long: the newest packet is mostly "
        f"{_span(typical_age, task)} old."
    )


def _span(steps: int, task: Task) -> str:
    return f"{steps:,} steps ({1000 * steps * task.dt:,.6g} ms)"


def survived_gap(task: Task, longest: int) -> int | None:
    """The longest gap, up to `longest`, that VCI rides out on an otherwise perfect network."""
    gaps = np.unique(np.geomspace(1, longest + 1, _GAPS).round().astype(int)) - 1
    calm_steps = run_length(task) // 2  # before the gap, and again after it
    steps = 2 * calm_steps + longest
    perfect = task.changed(
        network=transparent_network(), sensor=None, sequence_length=task.sequence_length
    )
    interrupted = perfect.changed(network=_OneOutage(calm_steps, gaps))
    sizes = usual_sizes(task)
    rollout = start_runs(
        vci(perfect), interrupted, steps=steps, runs=len(gaps) * _RUNS_A_GAP, sizes=sizes
    )
    rollout.advance(steps)
    failed_gaps = fates_of(rollout, sizes).lost.reshape(-1, len(gaps)).any(axis=0)
    # A gap counts only if all shorter ones are survived too.
    survived = np.logical_and.accumulate(~failed_gaps)
    return int(gaps[survived][-1]) if survived.any() else None


class _OneOutage:
    """A network with no delay, and one outage after `calm_steps`.

    The runs take the lengths `gaps` in turn. A run's state counts the steps since its outage began.
    """

    delay_law = np.ones(1)

    def __init__(self, calm_steps: int, gaps: Array) -> None:
        self._calm_steps = calm_steps
        self._gaps = gaps

    def start(self, uniforms: Array) -> Array:
        return np.full(len(uniforms), -self._calm_steps)

    def step(self, state: Array, uniforms: Array) -> tuple[Array, Array]:
        gaps = np.resize(self._gaps, len(state))
        in_outage = (state >= 0) & (state < gaps)
        delays = np.where(in_outage, LOST, 0)
        return delays, state + 1
