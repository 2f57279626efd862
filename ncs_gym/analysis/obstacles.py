"""Names what is in the way where no packet length holds a plant."""

import dataclasses
from collections.abc import Callable

import numpy as np

from ncs_gym.analysis.long_runs import begin, long_runs, lost, run_length, without_input_limit
from ncs_gym.checks import Array
from ncs_gym.controllers import Controller
from ncs_gym.controllers.vci import vci
from ncs_gym.loop.runaway import usual_sizes
from ncs_gym.loop.task import Task
from ncs_gym.networks.models import LOST, transparent_network
from ncs_gym.theory.true_age import sampled_ages

_GAPS, _RUNS_A_GAP, _LONGEST_GAP = 24, 100, 5000


def obstacles(design: Callable[[Task], Controller], task: Task, horizon: int) -> str:
    links = [task.network, *([task.sensor.network] if task.sensor else [])]
    ages, causes = [sampled_ages(network) for network in links], []
    longest, typical = (sum(int(measure(own)) for own in ages) for measure in (np.max, np.median))
    survived = survived_gap(task, min(longest, _LONGEST_GAP))
    outage = f"the longest outage, {_span(longest, task)} without a fresh packet"
    outage += " (both links added)" if task.sensor else ""
    if survived is None:
        causes.append("The plant fails even with no network, from this start and noise.")
    elif survived < min(longest, _LONGEST_GAP):
        causes.append(
            f"The obstacle is {outage}: the plant survives a gap of about {_span(survived, task)}."
        )
    unlimited = without_input_limit(task)
    if long_runs(design(unlimited), unlimited, horizon).holds:
        limit = ", ".join(f"{limit:g}" for limit in task.max_input)
        causes.append(f"The obstacle is the input limit of {limit}: without it, no run fails.")
    return " ".join(causes) or (
        f"The plant survives {outage}, on an otherwise perfect network. So it strays too far in "
        "outages, or the usual delay is too long: the newest packet is mostly "
        f"{_span(typical, task)} old."
    )


def _span(steps: int, task: Task) -> str:
    return f"{steps:,} steps ({1000 * steps * task.dt:,.6g} ms)"


def survived_gap(task: Task, longest: int) -> int | None:
    """The longest gap, up to `longest`, that VCI rides out on an otherwise perfect network."""
    gaps = np.unique(np.geomspace(1, longest + 1, _GAPS).round().astype(int)) - 1
    calm = run_length(task) // 2
    perfect = dataclasses.replace(task, network=transparent_network(), sensor=None)
    broken = perfect.on_network(_OneOutage(calm, gaps))
    steps = 2 * calm + longest
    sizes = usual_sizes(task)
    rollout = begin(vci(perfect), broken, steps, len(gaps) * _RUNS_A_GAP, sizes)
    failed = lost(rollout.advance(steps), sizes)
    held = np.logical_and.accumulate(~failed.reshape(-1, len(gaps)).any(axis=0))
    return int(gaps[held][-1]) if held.any() else None


class _OneOutage:
    """No delay, and after `calm` steps one outage. The runs take the lengths `gaps` in turn."""

    delay_law = np.ones(1)

    def __init__(self, calm: int, gaps: Array) -> None:
        self._calm, self._gaps = calm, gaps

    def start(self, uniforms: Array) -> Array:
        return np.full(len(uniforms), -self._calm)

    def step(self, state: Array, uniforms: Array) -> tuple[Array, Array]:
        return np.where(
            (state >= 0) & (state < np.resize(self._gaps, len(state))), LOST, 0
        ), state + 1
